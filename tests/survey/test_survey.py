import numpy as np
import pytest

import aem
from helpers.synthetic import TEMPEST

DATA = np.ones((4, 15))


def test_the_noise_model_adds_in_quadrature_by_window():
    np.testing.assert_allclose(aem.noise_model([[-200, 50]], [8, 12], [3, 10]), [[10, 13]])
    with pytest.raises(aem.InputError, match="negative"):
        aem.noise_model([1], -1, 3)


def test_masked_data_are_null():
    data = aem.Observations(TEMPEST, {"Z": np.ma.masked_equal(np.eye(4, 15), 1)}, {"z": 1})
    assert np.isnan(data.secondary["z"]).sum() == 4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (({"z": DATA[:, 1:]}, {"z": 1}), "15 windows"),
        (({"z": DATA}, {"x": 1}), "noise has"),
        (({"w": DATA}, {"w": 1}), "x, y, z"),
        ((DATA, 1), "name its components"),
        (({"z": DATA}, {"z": np.ones(4)}), "does not fit"),
        (({"z": DATA}, {"z": 1}, None, True), "both the x and the z"),
    ],
)
def test_inconsistent_observations_are_refused(arguments, words):
    with pytest.raises(aem.InputError, match=words):
        aem.Observations(TEMPEST, *arguments)


def test_a_survey_has_one_number_of_soundings():
    four, two = (aem.Observations(TEMPEST, {"z": DATA[:count]}, {"z": 1}) for count in (4, 2))
    with pytest.raises(aem.InputError, match=r"\[4, 2\]"):
        aem.Survey([four, two], aem.Geometry(100))
    with pytest.raises(aem.InputError, match="tx_height"):
        aem.Survey([four], aem.Geometry([100, 110]))


def test_the_noise_model_is_recovered_from_high_altitude_and_repeat_lines():
    random, additive = np.random.default_rng(0), np.geomspace(0.03, 0.005, 12)
    repeats = []
    for x in (np.arange(0, 4000, 12.0), np.arange(3900, 200, -13.0), np.arange(-300, 3700, 12.5)):
        clean = np.outer(2 + np.sin(x / 900), np.geomspace(5, 0.003, 12))
        repeats.append((x, 0.5 * x, random.normal(clean, aem.noise_model(clean, additive, 2.5))))
    repeats[1][2][5] = np.nan
    found, percent = aem.estimate_noise(random.normal(0.1, additive, (2000, 12)), repeats)
    np.testing.assert_allclose(found, additive, rtol=0.06)
    assert percent == pytest.approx(2.5, rel=0.05)
    with pytest.raises(aem.InputError, match="two or more repeats"):
        aem.estimate_noise(np.ones((5, 12)), repeats[:1])
