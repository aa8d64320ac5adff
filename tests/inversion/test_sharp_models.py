"""The blocky and the sharp norm, in every layered method."""

from dataclasses import replace

import numpy as np
import pytest

import aem
from helpers.synthetic import FRAME, HIGH, LOW, SMOOTH, helicopter_survey, observe

DEPTHS = np.arange(1.0, 90)


@pytest.fixture(scope="module")
def fault():
    """A conductor that steps down by 20 m half way along a line; and its log conductivities."""
    top, geometry = np.repeat([15.0, 35.0], 15), aem.Geometry(**FRAME)
    earth = aem.Earth([0.01, 0.2, 0.005], np.column_stack([top, 0 * top + 25]))
    data = [observe(system, earth, geometry, floor=1e-3, seed=2) for system in (LOW, HIGH)]
    survey = aem.Survey(data, geometry, x=1e3 + 25.0 * np.arange(30), y=1e3, elevation=0)
    layer = (top[:, None] < DEPTHS).astype(int) + (top[:, None] + 25 < DEPTHS)
    return survey, np.log10([0.01, 0.2, 0.005])[layer]


def section(survey, norm, method):
    result = aem.invert(
        survey,
        conductivity=aem.Prior(0.02),
        thickness=aem.layer_thicknesses(30, 200),
        regularisation=aem.Regularisation(norm=norm),
        method=method,
    )
    assert result.misfit.median() < 1.1
    layer = np.searchsorted(result.depth_top[0].values, DEPTHS) - 1
    return np.log10(result.conductivity.values[:, layer])


@pytest.mark.parametrize("method", ["sbs", "aao", "lpc", "three-pass"])
@pytest.mark.slow
def test_blocky_ground_is_recovered_better_at_the_same_fit(fault, method):
    survey, truth = fault
    smooth, blocky, sharp = (
        np.abs(section(survey, norm, method) - truth).mean() for norm in ("l2", "l1", "sharp")
    )
    assert blocky < 0.95 * smooth and sharp < 0.85 * smooth


@pytest.mark.slow
def test_all_at_once_puts_more_of_the_lateral_change_at_the_fault(fault):
    def share_at_fault(norm):
        steps = np.abs(np.diff(section(fault[0], norm, "aao"), axis=0)).sum(axis=1)
        return steps[14] / steps.sum()

    assert share_at_fault("sharp") > 1.2 * share_at_fault("l2")


def test_a_sharp_model_depends_on_no_other_sounding():
    survey, sharp = helicopter_survey(5), aem.Regularisation(norm="sharp")
    alone = replace(
        survey.observations[0],
        secondary={"z": survey.observations[0].secondary["z"][3:4]},
        noise={"z": survey.observations[0].noise["z"][3:4]},
    )
    single, many = (
        aem.invert(aem.Survey([data], survey.geometry), **SMOOTH, regularisation=sharp)
        for data in (alone, survey.observations[0])
    )
    np.testing.assert_array_equal(single.conductivity[0], many.conductivity[3])


@pytest.mark.parametrize("thickness", [aem.Prior([10, 20, 30]), [20]])
def test_a_model_without_fixed_steps_is_refused(thickness):
    with pytest.raises(aem.InputError, match=r'norm = "sharp" serves only .* fixed'):
        aem.invert(
            helicopter_survey(1),
            conductivity=aem.Prior(0.01),
            thickness=thickness,
            regularisation=aem.Regularisation(norm="sharp"),
        )
