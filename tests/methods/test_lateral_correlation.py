"""The three steps of lateral correlation, from Python."""

from dataclasses import replace

import numpy as np
import pytest
import xarray

import aem
from helpers.examples import example
from helpers.strata import LAYERING, borehole, model_error, roughness, strata_survey
from helpers.synthetic import edited


def lpc(survey, logs=(), previous=None, **options):
    method = aem.LateralCorrelation(**options)
    return aem.invert(survey, **LAYERING, method=method, logs=logs, previous=previous)


@pytest.fixture(scope="module")
def small():
    return strata_survey(lines=2, along=15)


def test_it_fits_as_well_as_single_inversions_with_a_smoother_and_truer_model():
    survey = strata_survey(seed=5)
    greedy = aem.Solver(stop="target")  # whose single models have the streaks to be removed
    single = aem.invert(survey, **LAYERING, solver=greedy)
    result = aem.invert(survey, **LAYERING, solver=greedy, method="lpc")
    np.testing.assert_array_equal(result.single_conductivity, single.conductivity)
    assert result.misfit.mean() < 1.03 * single.misfit.mean() < result.correlated_misfit.mean()
    assert roughness(result) < 0.6 * roughness(single) and model_error(result) < model_error(single)
    assert ((result.status == 0) == (result.misfit <= 1)).all() and result.attrs["method"] == "lpc"
    single, result = aem.invert(survey, **LAYERING), lpc(survey)
    assert roughness(result) < 0.7 * roughness(single) and model_error(result) < model_error(single)
    assert model_error(lpc(survey, [borehole(210, 170), borehole(760, 420)])) < model_error(result)


def test_the_steps_alone_make_the_whole(small):
    whole, first = lpc(small), lpc(small, last_step=1)
    second = lpc(small, previous=first, last_step=2)
    np.testing.assert_allclose(second.conductivity, whole.correlated_conductivity)
    np.testing.assert_array_equal(second.misfit, whole.correlated_misfit)
    for previous in (first, second, aem.correlate(first)):
        xarray.testing.assert_identical(lpc(small, previous=previous), whole)
    with pytest.warns(aem.AemWarning, match="correlated already"):
        lpc(small, previous=second, lateral_std=0.2)
    for previous, options, message in (
        (first, {"last_step": 1}, "has done step 1 already"),
        (first.drop_vars("covariance"), {}, "has no covariance"),
        (first.assign(thickness=2 * first.thickness), {}, "other soundings, layers or unknowns"),
        (first.isel(sounding=slice(9)), {}, "other soundings, layers or unknowns"),
    ):
        with pytest.raises(aem.InputError, match=message):
            lpc(small, previous=previous, **options)


def test_the_example_redoes_the_papers_findings(tmp_path):
    script = example("lateral_correlation")
    results = script.invert(script.fly())
    tops = results["single"].depth_top[0].values

    def under(ground, depths, name, key="correlated_conductivity"):
        """The geometric mean at those depths, which are all in sand."""
        values = results[name][key].values[ground][:, np.searchsorted(tops, depths) - 1]
        return 10 ** np.log10(values).mean()

    valley, crests = script.GROUND < 39, script.GROUND > 69
    for ground, depths in ((valley, np.arange(5, 12)), (crests, np.arange(3, 9))):
        assert under(ground, depths, "layers") > 5 * script.SAND
        assert under(ground, depths, "horizontal") < 2 * script.SAND
        final = [under(ground, depths, name, "conductivity") for name in ("layers", "horizontal")]
        assert final[0] > final[1]
    for name in ("layers", "horizontal"):
        assert results[name].misfit.mean() < 1.05 * results["single"].misfit.mean()
    script.draw(results).savefig(tmp_path / "figure.png")


def test_bad_unplaced_and_wild_soundings_keep_their_rows_and_spoil_no_others(small):
    values = [moment.secondary["z"].copy() for moment in small.observations]
    for decays in values:
        decays[7], decays[20, ::2] = np.nan, 5 * decays[20, ::2]
    data = [edited(o, secondary={"z": z}) for o, z in zip(small.observations, values, strict=True)]
    x = np.where(np.arange(30) == 3, np.nan, small.x)
    with pytest.warns(aem.AemWarning, match="null position|1 of 30 soundings were not inverted"):
        result = lpc(replace(small, observations=data, x=x))
    assert result.status[7] == 3 and np.isnan(result.correlated_conductivity[7]).all()
    np.testing.assert_allclose(result.correlated_conductivity[3], result.single_conductivity[3])
    others = result.drop_isel(sounding=[7, 20])
    assert result.misfit[20] > 20 and others.misfit.max() < 1.6
    assert model_error(others) < 1.05 * model_error(lpc(small))


def test_a_sounding_that_its_prior_strands_gets_its_single_model_back(small):
    second = lpc(small, last_step=2)
    second.correlated_conductivity[4] = 1e-7
    method, solver = aem.LateralCorrelation(), aem.Solver(max_iterations=8)
    result = aem.invert(small, **LAYERING, method=method, solver=solver, previous=second)
    np.testing.assert_allclose(result.conductivity[4], result.single_conductivity[4])
    assert result.misfit[4] == pytest.approx(result.single_misfit[4].item())


def test_thicknesses_geometry_and_bounds_are_honoured(small):
    unknowns = {
        "conductivity": aem.Prior([0.02, 0.1, 0.02, 0.05], max=0.22),
        "thickness": aem.Prior([30, 30, 30]),
        "geometry": {"tx_height": aem.Prior(small.geometry.tx_height, std=1)},
    }
    result = aem.invert(small, **unknowns, method=aem.LateralCorrelation())
    assert result.misfit.mean() < 1.1 * result.single_misfit.mean()
    assert result.conductivity.max() == pytest.approx(0.22)
    assert result.correlated_thickness[:, 2].std() < 0.5 * result.single_thickness[:, 2].std()
    assert 0 < np.std(result.inverted_tx_height - small.geometry.tx_height) < 1
    with pytest.raises(aem.InputError, match="correlated layer by layer"):
        aem.invert(small, **unknowns, method=aem.LateralCorrelation(direction="horizontal"))


def test_sample_by_sample_can_use_the_broadband_covariance(small):
    loose, tight = (
        aem.invert(
            small,
            **LAYERING,
            regularisation=aem.Regularisation(vertical="von-karman", smoothness=weight),
        )
        for weight in (0.1, None)
    )
    assert tight.misfit.median() <= 1 and (tight.alpha_smoothness == 10).all()
    steps = [np.abs(np.diff(np.log10(result.conductivity))).mean() for result in (loose, tight)]
    assert steps[1] < steps[0]
    with pytest.raises(aem.InputError, match="derivative and flat_ends serve only"):
        aem.Regularisation(vertical="von-karman", derivative=1)


def test_what_is_out_of_reach_is_named(small):
    with pytest.warns(aem.AemWarning, match="within 2000 m of a sounding: far"):
        lpc(small, [borehole(9000, 0, "far"), borehole(100, 0, "near")], last_step=2)
    with pytest.warns(aem.AemWarning, match="no neighbour within 5 m"):
        lpc(small, max_distance=5, last_step=2)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"x": 142.3 + 2e-4 * np.arange(30), "y": -32.3}, {}, "look like degrees"),
        ({"x": np.nan}, {}, "needs each sounding's position"),
        ({"line": np.nan}, {"extent": "line"}, "needs the line numbers"),
        ({}, {"growth": 1}, "growth is 1; it must be .* 1.1 and at most 4"),
        ({}, {"direction": "horizontl"}, "did you mean 'horizontal'"),
    ],
)
def test_what_cannot_work_is_refused(small, changes, options, message):
    with pytest.raises(aem.InputError, match=message):
        lpc(replace(small, **changes), **options)
