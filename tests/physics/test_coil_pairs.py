"""Frequency-domain systems, against empymod and GeoBIPy."""

from dataclasses import replace

import empymod
import numpy as np
import pytest

import aem
from helpers import oracle
from helpers.birds import RESOLVE

BIRD = aem.FrequencySystem(
    [400, 3300, 14e3, 130e3],
    [7.9, 9, 21.4, 6.3],
    ["coplanar", "coaxial", "vertical-coplanar", "coplanar"],
)


def by_empymod(earth, geometry):
    fields, turn = [], oracle.axes(geometry, "tx")
    for frequency, separation, axis in zip(
        BIRD.frequencies, BIRD.separations, (2, 0, 1, 2), strict=True
    ):
        x, y, z = turn[:, axis] * [1, 1, -1]
        angles = np.degrees([np.arctan2(y, x), np.arcsin(z)])
        ends = (
            ([0, 0, geometry.tx_height] + side * separation * turn[:, 0]) * [1, 1, -1]
            for side in (-0.5, 0.5)
        )
        resistivity = np.r_[2e14, 1 / np.ravel(oracle.conductivities(np.ones(1), earth))]
        field = empymod.bipole(
            *([*end, *angles] for end in ends),
            np.r_[0, np.cumsum(earth.thickness)],
            resistivity,
            frequency,
            epermH=0 * resistivity,
            epermV=0 * resistivity,
            msrc="b",
            mrec=True,
            xdirect=None,
            htarg={"dlf": "key_401_2009"},
            verb=0,
        )
        fields.append(-1e6 * field * 4 * np.pi * separation**3 / (2 if axis == 0 else 1))
    return np.array(fields)


@pytest.mark.parametrize("seed", range(12))
def test_random_earths_match_empymod_at_any_height_and_attitude(seed):
    random = np.random.default_rng(seed)
    earth = aem.Earth(10 ** random.uniform(-3.5, 0.5, 4), 10 ** random.uniform(0, 1.7, 3))
    height = (30, 80, 4, 0.3)[seed % 4]
    geometry = aem.Geometry(height, *random.normal(0, 6, 3) * (height > 1))
    actual = aem.forward(BIRD, earth, geometry).secondary
    assert np.abs(actual / by_empymod(earth, geometry) - 1).max() < 1e-4


@pytest.mark.parametrize(
    ("name", "conductivity"),
    [
        ("glacial", [0.01, 0.1, 1 / 30]),
        ("saline_clay", [0.01, 0.1, 1]),
        ("resistive_dolomites", [0.02, 0.002, 0.02]),
    ],
)
def test_resolve_matches_geobipy_to_8_khz(shared, name, conductivity):
    folder = shared / "data/resolve-geobipy"
    rows = np.loadtxt(folder / f"resolve_{name}_clean.csv", delimiter=",", skiprows=1)
    first, second = np.linspace(5, 0.1, 79), np.linspace(7.5, 50, 79)
    earth = aem.Earth(conductivity, np.column_stack([first, second - first]))
    assert aem.read_system(folder / "FdemSystem2.stm") == RESOLVE
    actual = aem.forward(RESOLVE, earth, aem.Geometry(30)).secondary
    error = np.abs(actual / (rows[:, 6:12] + 1j * rows[:, 12:]) - 1)
    assert error[:, :4].max() < 1e-3 and 0.01 < error[:, 5].max() < 0.04


def test_derivatives_match_differences_and_take_the_calibration():
    system = replace(BIRD, gain=1.1, phase=[1, 2, 3, 4], in_phase_bias=5, quadrature_bias=-3)
    layers = {"conductivity": np.array([0.02, 0.2, 0.005]), "thickness": np.array([6.0, 15])}
    pose = {"tx_height": 28.0, "tx_roll": 5.0, "tx_pitch": -4.0, "tx_yaw": 9.0}

    def respond(name=None, change=0.0, of=system):
        given = {k: v + change if k == name else v for k, v in (layers | pose).items()}
        earth = aem.Earth(*(given[key] for key in layers))
        return aem.forward(of, earth, aem.Geometry(*(given[key] for key in pose)), list(given))

    actual = respond()
    factor = 1.1 * np.exp(1j * np.radians([1, 2, 3, 4]))
    np.testing.assert_allclose(actual.secondary, factor * respond(of=BIRD).secondary + 5 - 3j)
    assert (actual.primary == 1e6).all()
    for name, value in (layers | pose).items():
        change = 1e-5 * value
        expected = (respond(name, change).secondary - respond(name, -change).secondary) / 2
        error = np.dot(actual.derivatives[name], change) - expected
        assert np.abs(error / actual.secondary).max() < 1e-10, name


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([], 8), "one for each coil pair"),
        (([900, 0], 8), "frequency of coil pair 2 is 0"),
        (([900], [8, 8]), "separations has the shape"),
        (([900], 0), "separation of coil pair 1"),
        (([900], 8, "hcp"), "an orientation"),
        (([900, 5500, 7200], 8, ["coplanar", "coaxial"]), "2 orientations"),
    ],
)
def test_a_wrong_system_is_refused(arguments, words):
    with pytest.raises(aem.InputError, match=words):
        aem.FrequencySystem(*arguments)


@pytest.mark.parametrize("pose", [{"txrx_dx": -8}, {"rx_pitch": 3}])
def test_a_receiver_of_its_own_is_refused(pose):
    with pytest.raises(aem.InputError, match="means nothing to a frequency-domain"):
        aem.forward(BIRD, aem.Earth(0.1), aem.Geometry(30, **pose))
