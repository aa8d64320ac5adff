"""All-at-once inversion from Python."""

import dataclasses
from dataclasses import replace

import numpy as np
import pytest

import aem
from helpers.strata import LAYERING, borehole, model_error, strata_survey
from helpers.synthetic import BIRD, SMOOTH, TEMPEST, THREE_LAYERS, bird_survey, edited, observe

LOGS = [borehole(210, 170, "west"), borehole(760, 420, "east", seed=1)]


def together(survey, logs=(), solver=None, **options):
    return aem.invert(survey, **LAYERING, method=aem.AllAtOnce(**options), logs=logs, solver=solver)


@pytest.fixture(scope="module")
def small():
    return strata_survey(lines=2, along=10)


@pytest.mark.parametrize("seed", [0, 1])
def test_it_fits_the_data_with_a_better_model_than_sample_by_sample(seed):
    survey = strata_survey(seed=seed)
    each_alone, result = aem.invert(survey, **LAYERING), together(survey, LOGS)
    assert 0.9 < result.overall_misfit < 1.1
    assert model_error(result) < 0.7 * model_error(each_alone)
    assert result.overall_misfit == pytest.approx(
        np.average(result.misfit, weights=result.data_count)
    )
    assert result.attrs["method"] == "aao"
    assert (
        result.log_name.values.tolist() == ["west", "east"] and (result.log_difference < 0.1).all()
    )
    ratios = result.history_misfit.values[1:] / result.history_misfit.values[:-1]
    assert (
        np.median(ratios[:8]) == pytest.approx(0.7, abs=0.04)
        and 0.6 < ratios.min() <= ratios.max() <= 1
    )


@pytest.mark.parametrize("norm", ["huber", "l1"])
def test_a_few_wild_soundings_do_not_stall_a_robust_misfit(norm):
    survey = strata_survey(corrupted=0.02)
    result = together(survey, LOGS, aem.Solver(norm=norm))
    assert np.median(result.misfit) < 1.1 and (result.status == 0).all()
    assert np.count_nonzero(result.misfit > 5) == 4
    assert model_error(result) < 0.7 * model_error(aem.invert(strata_survey(), **LAYERING))


def test_a_few_wild_soundings_do_not_spoil_the_default_misfit():
    result = together(strata_survey(corrupted=0.02), LOGS)
    assert np.median(result.misfit) < 1.2
    assert model_error(result) < 0.7 * model_error(aem.invert(strata_survey(), **LAYERING))


def test_a_fixed_trade_off_stays_and_the_stopping_rules_hold(small):
    limited = together(small, trade_off=0.5, solver=aem.Solver(max_iterations=3))
    assert (limited.history_trade_off == 0.5).all() and (limited.iterations == 3).all()
    assert (limited.status == 2).all()
    assert (together(small, trade_off=1e3).status == 1).all()
    assert 4 < together(small, solver=aem.Solver(target_misfit=5)).overall_misfit <= 5


def test_more_lateral_weight_is_smoother(small):
    loose, tight = (
        together(small, lateral_weight=weight, solver=aem.Solver(target_misfit=1.3))
        for weight in (0, 1e3)
    )
    assert np.log10(tight.conductivity[:, -3]).std() < np.log10(loose.conductivity[:, -3]).std()
    assert (loose.model_norm_lateral == 0).all() and (tight.alpha_lateral == 1e3).all()


def test_threads_do_not_change_the_answer(small):
    first, second = (
        aem.invert(small, **LAYERING, method=aem.AllAtOnce(), logs=LOGS[:1], threads=n)
        for n in (1, 2)
    )
    np.testing.assert_allclose(first.conductivity, second.conductivity, rtol=1e-6)


def test_null_data_and_bad_soundings_keep_their_rows(small):
    low, high = small.observations
    values = [moment.secondary["z"].copy() for moment in (low, high)]
    values[0][[3, 7]] = values[1][7] = values[1][11, -4:] = np.nan
    observations = [
        edited(moment, secondary={"z": z}) for moment, z in zip((low, high), values, strict=True)
    ]
    with pytest.warns(aem.AemWarning, match="1 of 20 soundings were not inverted"):
        result = together(replace(small, observations=observations))
    assert result.status[7] == 3 and np.isnan(result.conductivity[7]).all()
    assert result.data_count[3] == len(high.system.times)
    np.testing.assert_array_equal(result.x, small.x)
    assert result.overall_misfit < 1.2 and np.nanmax(result.misfit) < 2


def test_isolated_coincident_and_unplaced_soundings_are_inverted(small):
    x, y = small.x.copy(), small.y.copy()
    x[1], y[1], x[5], x[6] = x[0], y[0], 6e5, np.nan
    with (
        pytest.warns(aem.AemWarning, match="1 soundings have a null position"),
        pytest.warns(aem.AemWarning, match="1 sounding lies far"),
    ):
        result = together(replace(small, x=x, y=y))
    assert np.isfinite(result.conductivity).all() and result.overall_misfit < 1.2
    assert (result.model_norm_lateral[5:7] == 0).all() and result.model_norm_lateral[0] > 0
    with pytest.warns(aem.AemWarning, match="20 of 20 soundings have no neighbour within 5 m"):
        assert together(small, radius=5).overall_misfit < 1.2
    assert together(strata_survey(1, 1)).overall_misfit < 1.2


def test_geometry_is_solved_for_with_two_components():
    pitch = np.linspace(-2, 2, 12)
    data = observe(
        TEMPEST, THREE_LAYERS, aem.Geometry(**BIRD, rx_pitch=pitch), "xz", 0.005, True, seed=0
    )
    survey = aem.Survey(
        [data], aem.Geometry(**BIRD), x=1e3 + 15 * np.arange(12), y=1e3, elevation=0
    )
    result = aem.invert(
        survey, **LAYERING, geometry={"rx_pitch": aem.Prior(0, std=2)}, method=aem.AllAtOnce()
    )
    assert result.overall_misfit <= 1
    np.testing.assert_allclose(result.inverted_rx_pitch, pitch, atol=0.15)


def test_thicknesses_and_bounds_are_honoured(small):
    conductivity = aem.Prior([0.02, 0.1, 0.02, 0.05], max=0.22)
    result = aem.invert(
        small, conductivity=conductivity, thickness=aem.Prior([30, 30, 30]), method=aem.AllAtOnce()
    )
    assert result.overall_misfit < 1.5 and result.conductivity.max() == pytest.approx(0.22)
    assert np.corrcoef(result.thickness[:, 0], small.elevation)[0, 1] > 0.9


def test_logs_that_are_too_far_away_are_named(small):
    with pytest.warns(aem.AemWarning, match=r"too far away .* east \(59\d m\)"):
        result = together(small, LOGS)
    assert result.log_segments[0] > 10 and result.log_segments[1] == 0


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"x": 142.3 + 2e-4 * np.arange(20), "y": -32.3}, {}, "look like degrees"),
        ({"x": np.nan}, {}, "needs each sounding's position"),
        ({}, {"memory_limit": 0.01}, r"needs about 0\.3 GB .* choose fewer lines"),
        ({}, {"radius": -1}, "radius is -1"),
        ({}, {"log_error": 100}, "below 100"),
        ({}, {"backend": "scipy", "petsc_options": "-ksp_monitor"}, "need PETSc"),
    ],
)
def test_what_cannot_work_is_refused(small, changes, options, message):
    with pytest.raises(aem.InputError, match=message):
        together(replace(small, **changes), **options)


@pytest.mark.parametrize(
    ("variable", "value"),
    [("MPI_LOCALNRANKS", "9000"), ("SLURM_STEP_TASKS_PER_NODE", "9000(x2),3")],
)
def test_ranks_on_one_machine_share_its_memory(small, monkeypatch, variable, value):
    monkeypatch.setenv(variable, value)
    with pytest.raises(aem.InputError, match="free for each of 9000 ranks here"):
        together(small)


def test_logs_are_refused_without_the_method(small):
    with pytest.raises(aem.InputError, match="logs serve only"):
        aem.invert(small, **LAYERING, logs=LOGS)


def bird_line(conductivity):
    return aem.invert(
        bird_survey(), **SMOOTH | {"conductivity": conductivity}, method=aem.AllAtOnce()
    )


@pytest.mark.parametrize("reference", [1e-3, 1e-4])
def test_a_far_too_resistive_reference_is_left_behind(reference):
    assert bird_line(aem.Prior(reference, 3)).overall_misfit < 1.5


def test_layers_pinned_to_a_bound_leave_the_others_to_fit():
    result = bird_line(aem.Prior(0.02, min=0.008, max=0.25))
    assert result.conductivity.min() == pytest.approx(0.008) and result.conductivity.max() < 0.2501
    assert result.overall_misfit < 0.01 * result.history_misfit[0]


@pytest.mark.parametrize("stated", [1.0, 0.6])
def test_a_large_survey_takes_half_the_iterations_to_as_good_a_model(monkeypatch, stated):
    survey = strata_survey(seed=4)
    parts = [
        dataclasses.replace(moment, noise={"z": stated * moment.noise["z"]})
        for moment in survey.observations
    ]
    survey = dataclasses.replace(survey, observations=parts)
    monkeypatch.setattr("aem.methods.all_at_once.inversion._LARGE", 0)
    monkeypatch.setattr("aem.methods.all_at_once.iteration._FLOOR_SAMPLE", 100)
    quick, papers = (
        together(survey, LOGS, aem.Solver(short_cuts=short_cuts)) for short_cuts in (True, False)
    )
    assert quick.iterations[0] <= papers.iterations[0] / 2
    assert quick.overall_misfit.item() == pytest.approx(papers.overall_misfit.item(), rel=0.1)
    assert model_error(quick) < 1.03 * model_error(papers)
