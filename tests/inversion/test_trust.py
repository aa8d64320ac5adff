"""A section shows what the data know: when to stop, how deep to look, and how deep to model."""

from dataclasses import replace

import numpy as np
import pytest

import aem
from helpers.synthetic import FRAME, HIGH, LOW, THREE_LAYERS, edited, observe

GEOMETRY = aem.Geometry(**FRAME)
LAYERS = aem.layer_thicknesses(30, 400)
TARGET = aem.Solver(stop="target")


def repeated(count, earth=THREE_LAYERS, times_stated=1.0):
    """One earth, with a fresh draw of noise at each sounding."""
    random, observations = np.random.default_rng(0), []
    for system, floor in ((LOW, 0.3), (HIGH, 0.003)):
        clean = np.tile(aem.forward(system, earth, GEOMETRY).secondary[2], (count, 1))
        noise = aem.noise_model(clean, floor, 3)
        drawn = random.normal(clean, times_stated * noise)
        observations.append(aem.Observations(system, {"z": drawn}, {"z": noise}))
    return aem.Survey(observations, GEOMETRY)


def invert(survey, reference=0.01, thickness=LAYERS, **options):
    return aem.invert(survey, conductivity=aem.Prior(reference), thickness=thickness, **options)


def roughness(result):
    return np.abs(np.diff(np.log10(result.conductivity.values), 2)).sum(axis=1)


def test_a_sounding_that_misses_the_target_by_chance_is_smooth_and_no_failure():
    survey = repeated(150)
    result, greedy = invert(survey), invert(survey, solver=TARGET)
    missed = greedy.misfit.values > 1
    assert missed.mean() > 0.1 and np.mean(result.status == 0) > 0.97
    usual = np.median(roughness(result))
    assert np.median(roughness(greedy)[missed]) > 1.8 * usual
    assert np.median(roughness(result)[missed]) < 1.3 * usual
    assert (result.misfit[missed] < 1.4 * greedy.misfit[missed]).all()
    is_above = (result.misfit > 1) & (result.status == 0)
    assert set(result.reason[is_above].values) == {"fitted as well as the noise allows"}


@pytest.mark.parametrize("method", [None, aem.AllAtOnce()])
def test_understated_noise_is_reported_and_not_fitted(method):
    def inverted(times_stated):
        survey = replace(repeated(30, times_stated=times_stated), x=20.0 * np.arange(30) + 1e3)
        return invert(replace(survey, y=1e3, elevation=0), method=method)

    right, understated = inverted(1), inverted(3)
    assert (understated.status == 1).all() and 6 < understated.misfit.median() < 12
    assert np.median(roughness(understated)) < 1.3 * np.median(roughness(right))


@pytest.mark.parametrize(
    "earth", [THREE_LAYERS, aem.Earth([0.3, 0.02], [40]), aem.Earth([0.003, 0.05], [90])]
)
def test_above_the_depth_of_investigation_the_reference_does_not_matter(earth):
    survey = repeated(20, earth)
    low, high = (
        invert(survey, reference, aem.layer_thicknesses(36, 1000)) for reference in (0.001, 0.1)
    )
    moved = np.abs(np.log10(low.conductivity / high.conductivity)).values
    for result in (low, high):
        assert np.mean(moved[result.depth_top < result.doi] > 0.6) < 0.05
        assert (result.doi_conservative <= result.doi).all() and (
            result.doi < result.sensitivity_depth
        ).all()
    # Nor is it needlessly shallow: not far below it, the reference does matter.
    assert np.median(moved[low.depth_top > 1.6 * low.doi.median()]) > 0.6


def test_noise_and_conductive_cover_make_the_depth_of_investigation_shallower():
    def doi(cover, floor):
        data = observe(HIGH, aem.Earth([cover, 0.02], [40]), GEOMETRY, floor=floor)
        return invert(aem.Survey([data], GEOMETRY)).doi.item()

    assert doi(0.02, 1e-3) > 1.3 * max(doi(0.02, 0.1), doi(1.0, 1e-3))


def test_the_search_leaves_a_reference_that_is_far_too_conductive_at_once():
    survey = repeated(10, aem.Earth([0.02, 0.004], [30]))
    result = invert(survey, 0.1)
    seen = (result.depth_top > 80) & (result.depth_top < result.doi)
    assert result.misfit.median() < 1.2 and result.conductivity.values[seen].max() < 0.02
    assert result.iterations.mean() < invert(survey, 0.004).iterations.mean() + 5


def test_a_shallow_model_is_warned_of_and_an_automatic_one_reaches_below_the_data(recwarn):
    survey = repeated(10, aem.Earth([0.02, 0.002, 0.02], [30, 200]))
    with pytest.warns(aem.AemWarning, match='too shallow: at 100% .* thickness="auto"'):
        invert(survey, thickness=aem.layer_thicknesses(20, 80))
    result = invert(survey, thickness="auto")
    assert not recwarn.list and result.sizes["layer"] == 30
    assert 1 < result.depth_top[0, -1] / result.doi.median() < 2
    salty = invert(repeated(10, aem.Earth(2.0)), thickness="auto")
    assert salty.depth_top[0, -1] < result.depth_top[0, -1] / 2


def test_an_automatic_depth_needs_a_sound_sounding():
    data = repeated(2).observations[0]
    null = edited(data, secondary={"z": np.nan * data.secondary["z"]})
    with pytest.raises(aem.InputError, match="no sounding can be inverted"):
        invert(aem.Survey([null], GEOMETRY), thickness="auto")
