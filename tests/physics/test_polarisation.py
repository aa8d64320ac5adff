"""The response of chargeable ground, against answers found in other ways."""

from dataclasses import replace

import empymod
import numpy as np
import pytest

import aem
from helpers import oracle
from helpers.synthetic import HIGH, LOW, TEMPEST

HELICOPTER = aem.Geometry(35, tx_pitch=3, txrx_dx=-13, txrx_dz=2)
FLOWN = {
    "low": (replace(LOW, sample_rate=225 * 2**14), HELICOPTER),
    "high": (replace(HIGH, sample_rate=8e5), HELICOPTER),
    "tempest": (TEMPEST, aem.Geometry(120, txrx_dx=-110, txrx_dz=-45)),
    "far": (TEMPEST, aem.Geometry(20, txrx_dx=-110)),
}
LAYERS = {
    "conductivity": [0.02, 0.1, 0.003],
    "thickness": [10.0, 25.0],
    "chargeability": [0.3, 0.6, 0.1],
    "time_constant": [1e-4, 2e-3, 1e-2],
    "exponent": [0.4, 0.8, 0.6],
}


def error(actual, expected):
    """Over the decay's envelope: the longest vector from that window on."""
    envelope = np.maximum.accumulate(np.linalg.norm(expected, axis=0)[::-1])[::-1]
    return np.max(np.abs(actual - expected) / (envelope + 1e-5 * envelope[0]))


@pytest.mark.parametrize("name", FLOWN)
@pytest.mark.parametrize(
    ("most", "exponent"), [(0.3, 0.5), (0.6, 1), (0.95, 0.1), (0.95, 0.7), (0.95, 1)]
)
def test_random_earths_match_a_dense_quadrature(name, most, exponent):
    (system, geometry), random = (
        FLOWN[name],
        np.random.default_rng([len(name), int(100 * most * exponent)]),
    )
    count = random.integers(1, 5)
    earth = aem.Earth(
        10 ** random.uniform(-3.3, -0.5, count),
        10 ** random.uniform(0.5, 1.8, count - 1),
        chargeability=most * np.r_[1, random.random(count - 1) < 0.5],
        time_constant=10 ** random.uniform(-5, -2, count),
        exponent=exponent,
    )
    actual = aem.forward(system, earth, geometry).secondary
    assert error(actual, oracle.secondary(system, earth, geometry)) < 1e-3


@pytest.mark.parametrize(("m", "c"), [(0.5, 0.3), (0.95, 1.0)])
def test_it_matches_empymods_spectrum(m, c, monkeypatch):
    system, geometry = replace(FLOWN["high"][0], loop_radius=0), aem.Geometry(40, txrx_dx=-30)
    earth = aem.Earth([0.02, 0.003], [20], chargeability=[m, 0], time_constant=5e-4, exponent=c)

    def cole_cole(_, known):
        """In empymod's form, with the conductivity at infinite frequency and its own τ."""
        z = (2j * np.pi * known["freq"] * 5e-4 * (1 - m) ** (1 / c)) ** c
        eta = known["etaH"].copy()
        eta[:, 1] = 0.02 / (1 - m) * (1 - m / (1 + z))
        return eta, eta

    def spectrum(omega, *_):
        layers = {"res": [2e14, 50, 1 / 0.003], "func_eta": cole_cole}
        given = {
            "epermH": [0] * 3,
            "epermV": [0] * 3,
            "xdirect": None,
            "verb": 0,
            "htarg": {"dlf": "anderson_801_1982"},
        }
        z = empymod.dipole(
            [0, 0, -40], [-30, 0, -40], [0, 20], layers, omega / (2 * np.pi), ab=66, **given
        )
        return np.outer([0, 0, 1], z * 1j * omega * oracle.MU0**2)

    monkeypatch.setattr(oracle, "spectrum", spectrum)
    actual, expected = (
        aem.forward(system, earth, geometry).secondary,
        oracle.secondary(system, earth, geometry),
    )
    assert error(actual[2:], expected[2:]) < 1e-3 and (actual[2] > 0).any()


def test_derivatives_match_differences(instructions, monkeypatch):
    monkeypatch.setenv("AEM_INSTRUCTION_SET", instructions)
    response = aem.forward(HIGH, aem.Earth(**LAYERS), HELICOPTER, [*LAYERS, "tx_height"])
    size = np.abs(response.secondary).max(axis=0)
    for name, values in LAYERS.items():
        steps = 1e-5 * np.diag(values)
        up, down = (
            aem.forward(HIGH, aem.Earth(**LAYERS | {name: values + change}), HELICOPTER).secondary
            for change in (steps, -steps)
        )
        expected = np.moveaxis((up - down) / 2e-5, 0, -1)
        assert np.max(np.abs(response.derivatives[name] * values - expected) / size[:, None]) < 1e-4
    up, down = (
        aem.forward(HIGH, aem.Earth(**LAYERS), replace(HELICOPTER, tx_height=35 + change)).secondary
        for change in (1e-3, -1e-3)
    )
    assert np.max(np.abs(response.derivatives["tx_height"] - (up - down) / 2e-3) / size) < 1e-6


def test_a_layer_without_chargeability_is_exactly_plain():
    def secondary(**changes):
        return aem.forward(HIGH, aem.Earth(**LAYERS | changes), HELICOPTER).secondary

    np.testing.assert_array_equal(
        secondary(chargeability=[0.3, 0, 0.1]),
        secondary(
            chargeability=[0.3, 0, 0.1], time_constant=[1e-4, 0, 1e-2], exponent=[0.4, 0, 0.6]
        ),
    )
    plain = aem.forward(HIGH, aem.Earth(LAYERS["conductivity"], LAYERS["thickness"]), HELICOPTER)
    np.testing.assert_array_equal(secondary(chargeability=0), plain.secondary)
    np.testing.assert_array_equal(secondary(chargeability=[[0] * 3, [0.5] * 3])[0], plain.secondary)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"chargeability": 300}, r"chargeability\[0\] is 300.0; it must be a fraction"),
        ({"time_constant": [1, 0, 1]}, r"time_constant\[1\] is 0"),
        ({"exponent": 1.5}, "at most 1"),
        ({"exponent": None}, "needs its exponent too"),
        ({"chargeability": [0.1, 0.2]}, "one for each of the 3 layers"),
    ],
)
def test_a_wrong_earth_is_refused(changes, words):
    with pytest.raises(aem.InputError, match=words):
        aem.Earth(**LAYERS | changes)


def test_a_plain_earth_has_no_derivative_by_chargeability():
    with pytest.raises(aem.InputError, match="need an earth that has one"):
        aem.forward(HIGH, aem.Earth(0.1), HELICOPTER, ["chargeability"])
