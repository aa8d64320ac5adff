"""Inversion for induced polarisation."""

from dataclasses import replace

import numpy as np
import pytest

import aem
from helpers.chargeable import (
    PRIOR,
    at_depths,
    conductivity_error,
    lens,
    random_earths,
    without_negatives,
)
from helpers.couplings import is_null, with_couplings
from helpers.flights import flight

pytestmark = pytest.mark.filterwarnings("ignore:the model is too shallow")
SOLVED = {**PRIOR, "polarisation": aem.Polarisation()}


@pytest.mark.parametrize("method", [None, aem.AllAtOnce(radius=100)])
@pytest.mark.slow
def test_a_lens_is_fitted_and_found_with_under_half_the_error_of_dropping_negatives(method):
    survey, earth = lens(seed=7, chargeability=0.6, time_constant=2e-3)
    result = aem.invert(survey, **SOLVED, method=method)
    control = aem.invert(without_negatives(survey), **PRIOR, method=method)
    true, recovered = earth.chargeability.max(axis=1), result.chargeability.values
    assert (survey.observations[1].secondary["z"][60] > 0).sum() > 3
    assert (result.misfit < 2).mean() >= 0.95
    assert conductivity_error(result, earth).mean() < conductivity_error(control, earth).mean() / 2
    assert not recovered[true == 0].any() and (recovered[true > 0.5].max(axis=1) > 0.3).all()
    profile = at_depths(recovered[true > 0.5], PRIOR["thickness"]).mean(axis=0)
    assert profile[1:6].mean() > 3 * profile[10:].mean()


@pytest.mark.slow
def test_ground_that_is_not_chargeable_gets_none_even_if_its_noise_is_understated():
    survey, _ = flight(200, 20)
    for factor in (1, 0.5):
        parts = [
            replace(moment, noise={"z": factor * moment.noise["z"]})
            for moment in survey.observations
        ]
        given = replace(survey, observations=parts)
        result = aem.invert(given, **SOLVED)
        assert (result.chargeability.max("layer") > 0).mean() <= 0.01
    # The noise of the two is the same unless a decay changes sign.
    same = (result.noise == (plain := aem.invert(given, **PRIOR)).noise).all("datum") & (
        result.phase.max("layer") == 0
    )
    assert same.sum() > 100
    np.testing.assert_array_equal(result.conductivity[same], plain.conductivity[same])


def test_random_chargeable_earths_are_fitted_untuned():
    survey, _ = random_earths(150, seed=11)
    result = aem.invert(survey, **SOLVED)
    assert (result.misfit < 2).mean() > 0.97
    polarisation = {name: result[name] for name in ("chargeability", "time_constant", "exponent")}
    earth = aem.Earth(result.conductivity, PRIOR["thickness"], **polarisation)
    again = [
        aem.forward(moment.system, earth, survey.geometry).secondary[:, 2]
        for moment in survey.observations
    ]
    assert np.max(np.abs(np.hstack(again) - result.predicted) / result.noise) < 0.1


def test_decays_that_are_negative_throughout_are_fitted():
    survey, _ = lens(
        40,
        conductivity=(1e-3, 1e-3, 2e-4, 2e-4),
        thickness=(0.5, 20, 70),
        chargeability=0.8,
        exponent=0.7,
        time_constant=3e-5,
    )
    middle = survey[15:25]
    assert all(
        (moment.secondary["z"] > -4 * moment.noise["z"]).all() for moment in middle.observations
    )
    assert (aem.invert(middle, **SOLVED).misfit < 2).all()


@pytest.mark.parametrize("method", [None, "aao"])
@pytest.mark.parametrize(
    "given",
    [
        {"regularisation": aem.Regularisation(norm="sharp")},
        {"thickness": aem.Prior([8, 20, 60], 0.5)},
    ],
)
def test_sharp_and_few_layer_models_with_a_fixed_exponent(given, method):
    survey = lens(60, chargeability=0.6)[0][np.r_[27:33]]
    held = aem.Polarisation(exponent=0.6, exponent_std=0, time_constant=5e-4)
    result = aem.invert(survey, **PRIOR | given, polarisation=held, method=method, covariance=True)
    assert result.misfit.median() < 1.5 and (result.chargeability.max("layer") > 0.3).all()
    np.testing.assert_allclose(result.exponent, 0.6)


@pytest.mark.parametrize("method", ["lpc", "three-pass", "bunches", "mcmc", "amortised", "3d"])
def test_other_methods_refuse_it_by_name(method):
    with pytest.raises(aem.InputError, match="cannot solve for polarisation"):
        aem.invert(lens(9)[0], **SOLVED, method=method)


def test_culling_spares_polarised_decays_but_not_couplings():
    survey, earth = lens(240, chargeability=0.6)
    survey, size = with_couplings(survey, 1, ["ringing"])
    tests = {"cull": True, "sign": True, "min_slope": -5, "test_from": 1e-4}
    is_strong = (earth.chargeability.max(axis=1) > 0.5) & (size.max(axis=1) < 0.5)
    lost, spared = (
        is_null(aem.process(survey, aem.Processing(**tests, keep_polarised=keep)))
        for keep in (None, True)
    )
    assert lost[is_strong].any(axis=1).all() and spared[is_strong].any(axis=1).mean() < 0.03
    assert spared[size > 10].mean() > 0.8
