from dataclasses import replace

import numpy as np
import pytest
import xarray

import aem
from helpers.synthetic import (
    BIRD,
    FRAME,
    HIGH,
    LOW,
    SMOOTH,
    TEMPEST,
    THREE_LAYERS,
    bird_survey,
    earths,
    edited,
    helicopter_survey,
    observe,
)

FITTED, STALLED, ITERATION_LIMIT = 0, 1, 2  # a result's status
TIGHT = aem.Solver(target_misfit=1e-6, min_improvement=0.1)


def conductance(result):
    return (result.conductivity * result.thickness)[:, :-1].sum("layer").to_numpy()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"regularisation": aem.Regularisation(derivative=1)},
        {"solver": aem.Solver(search="nested")},
        {"solver": aem.Solver(norm="l1", target_misfit=0.8)},
    ],
)
def test_a_smooth_model_fits_the_noise_and_finds_the_conductor(options):
    result, truth = aem.invert(helicopter_survey(8), **SMOOTH, **options), earths(8)
    target = options.get("solver", aem.Solver()).target_misfit
    assert (result.status == FITTED).all()
    assert (result.misfit <= target).all() and (result.misfit > 0.8 * target).all()
    peak = result.depth_top.to_numpy()[range(8), result.conductivity.to_numpy().argmax(axis=1)]
    assert (truth.thickness[:, 0] < peak).all() and (peak < truth.thickness.sum(axis=1)).all()
    np.testing.assert_allclose(
        conductance(result), 1.2 * truth.conductivity[:, 1] * truth.thickness[:, 1], rtol=0.25
    )


@pytest.mark.parametrize("norm", ["l1", "l2"])
def test_the_misfit_and_prediction_are_those_of_the_model(norm):
    survey = helicopter_survey(3)
    result = aem.invert(survey, **SMOOTH, solver=aem.Solver(norm=norm))
    earth = aem.Earth(result.conductivity, result.thickness[:, :-1])
    again = np.hstack(
        [aem.forward(system, earth, survey.geometry).secondary[:, 2] for system in (LOW, HIGH)]
    )
    np.testing.assert_allclose(result.predicted, again, rtol=1e-4)
    residual = np.abs((result.observed - result.predicted) / result.noise)
    np.testing.assert_allclose(result.misfit, (residual ** int(norm[1])).mean("datum"))


@pytest.mark.parametrize("search", ["linearised", "nested"])
def test_each_iteration_lowers_the_misfit_to_about_seven_tenths(search, monkeypatch):
    monkeypatch.setattr("aem.inversion.search.minimise._LONGEST_STRIDE", 1)
    survey = helicopter_survey(3)
    misfits = [
        aem.invert(survey, **SMOOTH, solver=aem.Solver(max_iterations=n, search=search))
        for n in range(7, 10)
    ]
    assert (misfits[0].status == ITERATION_LIMIT).all() and (misfits[0].iterations == 7).all()
    np.testing.assert_allclose(misfits[1].misfit / misfits[0].misfit, 0.7, atol=0.06)
    np.testing.assert_allclose(misfits[2].misfit / misfits[1].misfit, 0.7, atol=0.06)


def test_steps_that_span_several_iterations_keep_to_the_schedule():
    start, later = (
        aem.invert(helicopter_survey(3), **SMOOTH, solver=aem.Solver(max_iterations=n))
        for n in (0, 9)
    )
    assert (later.iterations == 9).all() and (later.evaluations < 9).all()
    np.testing.assert_allclose((later.misfit / start.misfit) ** (1 / 9), 0.7, atol=0.03)


def test_small_improvements_stop_a_sounding_only_after_the_tenth_iteration():
    result = aem.invert(helicopter_survey(2), **SMOOTH, solver=aem.Solver(min_improvement=90))
    assert (result.iterations == 11).all() and (result.status == STALLED).all()


def test_a_three_layer_earth_is_recovered():
    geometry = aem.Geometry(**FRAME)
    survey = aem.Survey(
        [observe(system, THREE_LAYERS, geometry) for system in (LOW, HIGH)], geometry
    )
    result = aem.invert(
        survey, conductivity=aem.Prior(0.03, 2), thickness=aem.Prior([10, 50], 1), solver=TIGHT
    )
    np.testing.assert_allclose(result.conductivity[0], THREE_LAYERS.conductivity, rtol=0.01)
    np.testing.assert_allclose(result.thickness[0, :2], THREE_LAYERS.thickness, rtol=0.01)


def test_a_displaced_and_pitched_bird_is_recovered_from_total_field_data():
    # The percentage noise and the priors are those of the Billabong Creek report.
    actual = BIRD | {"txrx_dx": -111.0, "txrx_dz": -49.0, "rx_pitch": 3.0}
    data = observe(
        TEMPEST, earths(4), aem.Geometry(**actual), "xz", 0.005, total=True, seed=2, percent=1.4
    )
    priors = {
        "txrx_dx": aem.Prior(-108, 2),
        "txrx_dz": aem.Prior(-52, 2),
        "rx_pitch": aem.Prior(0, 4),
    }
    result = aem.invert(aem.Survey([data], aem.Geometry(**BIRD)), **SMOOTH, geometry=priors)
    assert (result.misfit <= 1).all()
    np.testing.assert_allclose(result.inverted_txrx_dx, -111, atol=0.3)
    np.testing.assert_allclose(result.inverted_txrx_dz, -49, atol=0.7)
    np.testing.assert_allclose(result.inverted_rx_pitch, 3, atol=0.7)
    np.testing.assert_allclose(
        result.predicted,
        result.predicted_primary.to_numpy() + result.predicted_secondary.to_numpy(),
    )


@pytest.mark.parametrize("name", aem.Geometry.__dataclass_fields__)
def test_any_one_geometry_element_is_recovered(name):
    nominal = dict(
        zip(aem.Geometry.__dataclass_fields__, [120, 8, -9, 5, -108, 9, -52, 2, 3, -4], strict=True)
    )
    actual = aem.Geometry(**nominal | {name: nominal[name] + 2})
    survey = aem.Survey(
        [observe(TEMPEST, THREE_LAYERS, actual, "xyz", total=True)], aem.Geometry(**nominal)
    )
    known = {"conductivity": THREE_LAYERS.conductivity, "thickness": THREE_LAYERS.thickness}
    result = aem.invert(survey, **known, geometry={name: aem.Prior(nominal[name], 2)}, solver=TIGHT)
    # A loop's yaw does not move its axis, so nothing can tell it and it stays at its reference.
    assert result[f"inverted_{name}"].item() == pytest.approx(
        nominal[name] + 2 * (name != "tx_yaw"), abs=0.02
    )


def test_geometry_is_held_for_the_first_iterations():
    data = observe(
        TEMPEST, THREE_LAYERS, aem.Geometry(**BIRD | {"txrx_dx": -110}), "xz", total=True
    )
    survey, priors = aem.Survey([data], aem.Geometry(**BIRD)), {"txrx_dx": aem.Prior(-108, 1)}
    held, freed = (
        aem.invert(
            survey, **SMOOTH, geometry=priors, solver=aem.Solver(hold_geometry=3, max_iterations=n)
        )
        for n in (3, 4)
    )
    assert held.inverted_txrx_dx.item() == -108 != freed.inverted_txrx_dx.item()


def test_the_amplitude_is_blind_to_the_receivers_pitch():
    results = []
    for pitch in (0, 6):
        data = observe(
            TEMPEST, THREE_LAYERS, aem.Geometry(**BIRD, rx_pitch=pitch), "xz", amplitude=True
        )
        data = edited(data, noise={"x": 0.01, "z": 0.01})
        results.append(aem.invert(aem.Survey([data], aem.Geometry(**BIRD)), **SMOOTH))
    np.testing.assert_allclose(results[0].conductivity, results[1].conductivity, rtol=1e-6)
    np.testing.assert_allclose(results[1].observed, np.hypot(*data.secondary.values()))
    np.testing.assert_allclose(results[1].noise, 0.01)
    assert results[0].misfit.item() <= 1 and set(results[0].datum_component.values) == {"xz"}


def test_a_scale_factor_is_applied_or_recovered():
    geometry = aem.Geometry(**FRAME)
    low, high = (observe(system, THREE_LAYERS, geometry) for system in (LOW, HIGH))
    survey = aem.Survey([low, edited(high, secondary={"z": 1.15 * high.secondary["z"]})], geometry)
    layers = {
        "conductivity": aem.Prior(0.03, 2),
        "thickness": THREE_LAYERS.thickness,
        "solver": TIGHT,
    }
    solved = aem.invert(survey, **layers, scale_factors={(1, "z"): aem.Prior(1, 0.1)})
    assert solved.inverted_scale_factor_2_z.item() == pytest.approx(1.15, abs=2e-3)
    fixed = aem.invert(survey, **layers, scale_factors={(1, "z"): 1.15})
    np.testing.assert_allclose(fixed.conductivity[0], THREE_LAYERS.conductivity, rtol=0.01)


def test_the_l1_misfit_resists_an_outlier():
    geometry = aem.Geometry(**FRAME)
    data = observe(HIGH, aem.Earth(0.05), geometry)
    spiked = data.secondary["z"] * np.where(np.arange(22) == 9, 4, 1)
    survey = aem.Survey([edited(data, secondary={"z": spiked})], geometry)
    l1, l2 = (
        aem.invert(
            survey, conductivity=aem.Prior(0.01), solver=aem.Solver(norm=n, min_improvement=0.01)
        )
        for n in ("l1", "l2")
    )
    assert abs(l1.conductivity.item() - 0.05) < 2e-4 < 2e-3 < abs(l2.conductivity.item() - 0.05)


def test_bounds_hold_and_are_reached():
    prior = aem.Prior(0.02, min=0.012, max=0.1)
    greedy = aem.Solver(stop="target")
    result = aem.invert(helicopter_survey(4), **SMOOTH | {"conductivity": prior}, solver=greedy)
    np.testing.assert_allclose(result.conductivity.max("layer"), 0.1)
    np.testing.assert_allclose(result.conductivity.min("layer"), 0.012)


def test_a_null_datum_counts_as_if_the_window_were_not_there():
    geometry = aem.Geometry(**FRAME)
    data = observe(HIGH, earths(2), geometry, seed=3)
    gappy = np.where(np.arange(22) % 3 == 1, np.nan, data.secondary["z"])
    kept = np.isfinite(gappy[0])
    fewer = aem.Observations(
        replace(HIGH, windows=HIGH.windows[kept]),
        {"z": gappy[:, kept]},
        {"z": data.noise["z"][:, kept]},
    )
    result, expected = (
        aem.invert(aem.Survey([given], geometry), **SMOOTH)
        for given in (edited(data, secondary={"z": gappy}), fewer)
    )
    np.testing.assert_allclose(result.conductivity, expected.conductivity, rtol=5e-3)
    assert (result.data_count == kept.sum()).all() and np.isfinite(result.predicted).all()


def subset(survey, rows):
    parts = [
        edited(
            moment,
            secondary={"z": moment.secondary["z"][rows]},
            noise={"z": moment.noise["z"][rows]},
        )
        for moment in survey.observations
    ]
    return aem.Survey(parts, survey.geometry, record=survey.record[rows])


@pytest.mark.parametrize("search", ["linearised", "nested"])
def test_a_soundings_answer_does_not_depend_on_its_company_or_the_threads(search):
    survey, solver = (
        helicopter_survey(9),
        aem.Solver(search=search, target_misfit=0.3, max_iterations=30),
    )
    whole = aem.invert(survey, **SMOOTH, solver=solver, threads=1)
    for rows, threads in (([4], 1), ([8, 2, 5, 2], 3)):
        part = aem.invert(subset(survey, rows), **SMOOTH, solver=solver, threads=threads)
        xarray.testing.assert_identical(part, whole.isel(sounding=rows))


def test_priors_and_thicknesses_may_vary_by_sounding():
    survey = helicopter_survey(3)
    thickness, reference, std = (
        SMOOTH["thickness"] * [[1], [1.3], [0.8]],
        [[0.01], [0.05], [0.1]],
        [[1], [0.5], [2]],
    )
    whole = aem.invert(
        survey, conductivity=aem.Prior(reference, std), thickness=thickness, threads=1
    )
    for row in range(3):
        alone = aem.invert(
            subset(survey, [row]),
            conductivity=aem.Prior(reference[row], std[row]),
            thickness=thickness[row],
        )
        priors = {name: whole.attrs[name] for name in ("job", "settings")}
        xarray.testing.assert_identical(alone.assign_attrs(priors), whole.isel(sounding=[row]))


def test_swapping_the_moments_changes_no_digit():
    survey = helicopter_survey(4)
    swapped = aem.Survey(survey.observations[::-1], survey.geometry)
    result, expected = (aem.invert(given, **SMOOTH) for given in (swapped, survey))
    np.testing.assert_array_equal(result.conductivity, expected.conductivity)
    np.testing.assert_array_equal(np.roll(result.predicted, 18, axis=1), expected.predicted)


def test_a_second_receiver_keeps_its_distance_from_the_first():
    behind = replace(HIGH, receiver_position=(-25, 0, 0))
    data = [
        observe(LOW, THREE_LAYERS, aem.Geometry(**FRAME)),
        observe(behind, THREE_LAYERS, aem.Geometry(35, txrx_dx=-25), "x"),
    ]
    prior = aem.Prior(THREE_LAYERS.conductivity)
    result = aem.invert(
        aem.Survey(data, aem.Geometry(**FRAME)),
        conductivity=prior,
        thickness=THREE_LAYERS.thickness,
    )
    assert result.misfit.item() < 1e-4 and result.iterations.item() == 0


def test_svd_gives_choleskys_answer():
    result, expected = (
        aem.invert(helicopter_survey(3), **SMOOTH, solver=aem.Solver(factorisation=f))
        for f in ("svd", "cholesky")
    )
    np.testing.assert_allclose(result.conductivity, expected.conductivity, rtol=1e-6)


def test_every_instruction_set_inverts_alike(monkeypatch, instructions):
    survey = helicopter_survey(3)
    expected = aem.invert(survey, **SMOOTH)
    monkeypatch.setenv("AEM_INSTRUCTION_SET", instructions)
    result = aem.invert(survey, **SMOOTH)
    np.testing.assert_allclose(result.conductivity, expected.conductivity, rtol=1e-5)
    np.testing.assert_allclose(
        result.conductivity_uncertainty, expected.conductivity_uncertainty, rtol=1e-5
    )


def test_bad_soundings_keep_their_rows_and_spoil_no_other():
    survey = helicopter_survey(7)
    low, high = survey.observations
    values, noise = [moment.secondary["z"].copy() for moment in (low, high)], low.noise["z"].copy()
    values[0][1] = values[1][1] = np.nan
    values[0][2, 3], noise[3, 0], values[0][5] = np.inf, -1, 1e200
    observations = [
        edited(low, secondary={"z": values[0]}, noise={"z": noise}),
        edited(high, secondary={"z": values[1]}),
    ]
    geometry = aem.Geometry(**FRAME | {"tx_height": [35, 35, 35, 35, 0, 35, 35]})
    with pytest.warns(aem.AemWarning, match="5 of 7 soundings"):
        result = aem.invert(aem.Survey(observations, geometry), **SMOOTH)
    words = [
        "target",
        "all the data are null",
        "window 4 of system 1 Z is infinite",
        "negative",
        "tx_height",
        "absurdly large",
    ]
    assert all(word in reason for word, reason in zip(words, result.reason.values, strict=False))
    assert result.status.values.tolist() == [0, 3, 3, 3, 3, 3, 0]
    assert np.isnan(result.conductivity[1:6]).all() and np.isnan(result.misfit[1:6]).all()
    np.testing.assert_array_equal(
        result.conductivity[[0, 6]], aem.invert(survey, **SMOOTH).conductivity[[0, 6]]
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"conductivity": 0.1}, "nothing to solve"),
        ({"conductivity": aem.Prior([0.1, 0.2])}, r"\(2,\), which does not fit"),
        ({"geometry": {"tx_hieght": aem.Prior(30)}}, "did you mean 'tx_height'"),
        ({"geometry": {"tx_height": 30}}, "must be a Prior"),
        ({"scale_factors": {(0, "x"): 1.1}}, "scale factor"),
        ({"threads": 0}, "threads"),
    ],
)
def test_wrong_arguments_are_refused(arguments, words):
    with pytest.raises(aem.InputError, match=words):
        aem.invert(helicopter_survey(1), **SMOOTH | arguments)


@pytest.mark.parametrize("smoothness", [None, 1e5])
def test_a_reference_with_a_step_strands_no_sounding(smoothness):
    result = aem.invert(
        bird_survey(),
        conductivity=aem.Prior(np.repeat([0.5, 0.01], [15, 5]), 3),
        thickness=SMOOTH["thickness"],
        regularisation=aem.Regularisation(smoothness=smoothness),
    )
    assert result.misfit.max() <= 1


@pytest.mark.parametrize("stop", ["statistical", "target"])
def test_short_cuts_lead_to_the_same_models_and_report_the_exact_response(stop):
    survey = helicopter_survey(40)
    quick, exact = (
        aem.invert(survey, **SMOOTH, solver=aem.Solver(stop=stop, short_cuts=short_cuts))
        for short_cuts in (True, False)
    )
    assert 0 < np.median(np.abs(np.log10(quick.conductivity / exact.conductivity))) < 0.002
    assert np.mean(quick.status == exact.status) >= 0.95
    assert stop == "statistical" or (quick.misfit[quick.status == 0] <= 1).all()
    earth = aem.Earth(quick.conductivity, quick.thickness[:, :-1])
    fields = [
        aem.forward(moment.system, earth, survey.geometry).secondary[:, 2]
        for moment in survey.observations
    ]
    np.testing.assert_allclose(quick.predicted, np.hstack(fields), rtol=1e-4)
    squares = ((quick.observed - quick.predicted) / quick.noise) ** 2
    np.testing.assert_allclose(quick.misfit, squares.mean("datum"), rtol=1e-9)


def test_very_precise_data_are_inverted_without_the_rough_model():
    survey = helicopter_survey(2)
    precise = [
        replace(moment, noise={"z": 1e-3 * np.abs(moment.secondary["z"])})
        for moment in survey.observations
    ]
    quick, exact = (
        aem.invert(
            replace(survey, observations=precise),
            **SMOOTH,
            solver=aem.Solver(short_cuts=short_cuts),
        )
        for short_cuts in (True, False)
    )
    np.testing.assert_array_equal(quick.conductivity, exact.conductivity)
