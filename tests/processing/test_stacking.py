"""Stacks are closer to the truth, by just as much as their errors say."""

import numpy as np
import pytest

import aem
from helpers.flights import flight, with_data

STACK = aem.Processing(stack=(30, 250))
RAW = {"floors": (1.0, 0.03)}


def errors(survey, truths):
    """Over their stated noise: (sounding, datum)."""
    pairs = zip(survey.observations, truths, strict=True)
    return np.hstack(
        [(data.secondary["z"] - true[survey.record]) / data.noise["z"] for data, true in pairs]
    )


def test_the_errors_of_a_10_hz_stack_are_right_at_every_gate():
    survey, truths = flight(12_000, 3, **RAW)
    done = aem.process(survey, STACK)
    scaled = errors(done, truths)
    assert scaled.std() == pytest.approx(1, abs=0.04) and np.abs(scaled.mean(axis=0)).max() < 0.3
    np.testing.assert_allclose(scaled.std(axis=0), 1, atol=0.2)
    gain = np.median(survey.observations[1].noise["z"] / done.observations[1].noise["z"], axis=0)
    assert gain[-1] == pytest.approx(np.sqrt(250 / 3), rel=0.05) and gain[0] < 0.6 * gain[-1]


def test_stacking_deepens_the_depth_of_investigation():
    survey, _ = flight(1500, 3, **RAW)
    steps = aem.Processing(spacing=60), aem.Processing(stack=(30, 250), spacing=60)
    earth = {"conductivity": aem.Prior(0.01), "thickness": aem.layer_thicknesses(30, 500)}
    raw, stacked = (aem.invert(aem.process(survey, step), **earth) for step in steps)
    assert stacked.doi.median() > 1.2 * raw.doi.median() and stacked.misfit.median() < 1.2
    assert np.diff(stacked.x) == pytest.approx(60, abs=3.1)


def test_noise_that_does_not_differ_between_soundings_is_not_stacked_away():
    survey, truths = flight(3000, 3, percent=1, **RAW)
    random, stated = np.random.default_rng(5), []
    for data, floor in zip(survey.observations, RAW["floors"], strict=True):
        z = data.secondary["z"] * random.normal(1, 0.03, len(data.system.times))  # calibration
        stated.append(
            aem.Observations(data.system, {"z": z}, {"z": aem.noise_model(z, floor, 3.2)})
        )
    done = aem.process(aem.Survey(stated, survey.geometry, x=survey.x, y=0), STACK)
    assert errors(done, truths).std() == pytest.approx(1, abs=0.25)


def test_spikes_gaps_and_the_ends_of_a_line_do_not_bias_it():
    survey, truths = flight(3000, 3, **RAW)
    random, rows = np.random.default_rng(1), np.arange(3000)[:, None]

    def damaged(_, z):
        spiked = z + (random.random(z.shape) < 0.02) * (5 * np.abs(z) + 10)
        return np.where(rows % 300 < 60, np.nan, spiked)

    scaled = errors(aem.process(with_data(survey, damaged), STACK), truths)
    assert np.isnan(scaled[:60]).all() and np.nanstd(scaled) == pytest.approx(1, abs=0.1)
    assert scaled[60::300].std() < 1.3 and np.nanmax(np.abs(scaled)) < 6


def test_the_sign_test_does_not_bias_a_stack():
    survey, truths = flight(3000, 3, **RAW)
    assert (survey.observations[1].secondary["z"][:, -1] > 0).mean() > 0.2
    scaled = errors(aem.process(survey, aem.Processing(stack=(30, 250), sign=True)), truths)
    assert abs(np.nanmean(scaled[:, -6])) < 0.5


def test_lines_are_stacked_apart_and_threads_change_nothing():
    survey = aem.datasets.demo_survey()
    one, two = (aem.process(survey, STACK, threads=count) for count in (1, 2))
    alone = aem.process(survey[151:302], STACK)
    for other, rows in ((two, slice(None)), (alone, slice(151, 302))):
        np.testing.assert_array_equal(
            one.observations[1].secondary["z"][rows], other.observations[1].secondary["z"]
        )
