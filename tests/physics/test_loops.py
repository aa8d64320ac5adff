"""Polygons, and loops on the ground, against answers found in other ways."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erf

import aem
from helpers import oracle
from helpers.ground import EARTH, SQUARE, walktem, wire_spectrum
from helpers.synthetic import ELEMENTS

MU0 = 4e-7 * np.pi
KITE = np.array([[22, 1], [3, 14], [-12, 2], [1, -9.0]])
SAMPLED = replace(walktem(np.geomspace(2e-5, 9e-4, 10)), sample_rate=250 * 2**15)


def random_earth(seed):
    random = np.random.default_rng(seed)
    return aem.Earth(10 ** random.uniform(-3, 0, 4), 10 ** random.uniform(0.3, 1.7, 3))


def gauss(count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def area_of(vertices):
    x, y = vertices.T
    return (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


@pytest.mark.parametrize("seed", range(4))
def test_a_tilted_polygon_is_a_sheet_of_dipoles(seed):
    random, earth = np.random.default_rng(seed), random_earth(seed)
    offset = [(0, 0, 0), (-13, 2, 2), (-110, 9, -10), (20, 1, 0)][seed]
    geometry = aem.Geometry(20, *random.normal(0, 8, 3), *offset, *random.normal(0, 8, 3))
    (nodes, weights), places, shares = gauss(8), [], []
    for first, second in zip(KITE, np.roll(KITE, -1, axis=0), strict=True):
        places += [u * (first + v * (second - first)) for u in nodes for v in nodes]
        shares += list(
            2
            * area_of(np.array([[0, 0], first, second]))
            * np.outer(nodes * weights, weights).ravel()
        )
    moved = np.array(places) @ oracle.axes(geometry, "tx")[:, :2].T
    offsets = dict(zip(("txrx_dx", "txrx_dy", "txrx_dz"), (offset - moved).T, strict=True))
    dipoles = replace(geometry, tx_height=20 + moved[:, 2], **offsets)
    each = aem.forward(replace(SAMPLED, loop_vertices=None), earth, dipoles).secondary
    for vertices in (KITE, KITE[::-1]):
        actual = aem.forward(replace(SAMPLED, loop_vertices=vertices), earth, geometry).secondary
        assert oracle.error(actual, np.tensordot(shares, each, 1) / area_of(KITE)) < 2e-4


@pytest.mark.slow
def test_the_wire_matches_empymod_inside_outside_and_near_it(monkeypatch):
    monkeypatch.delenv("NUMBA_DISABLE_JIT")  # so many wires are worth compiling it, elsewhere
    system = replace(SAMPLED, loop_vertices=KITE)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:

        def by_empymod(omega, earth, geometry, _):
            points = 61 if geometry.txrx_dx == 12 else 11  # which is 1.5 m from the wire
            return pool.submit(
                wire_spectrum, omega, earth, geometry, KITE, points
            ).result() / area_of(KITE)

        monkeypatch.setattr(oracle, "spectrum", by_empymod)
        for seed, (height, x, y) in enumerate([(0, 1, 2), (0, -40, 5), (0.5, 12, 6), (30, -13, 0)]):
            earth, geometry = random_earth(seed), aem.Geometry(height, txrx_dx=x, txrx_dy=y)
            actual = aem.forward(system, earth, geometry).secondary
            assert oracle.error(actual, oracle.secondary(system, earth, geometry)) < 1e-3


TIMES = np.geomspace(1e-5, 3e-3, 12)
STEP = aem.System(
    2, [[-0.12, 0], [-0.1, 1], [0, 1], [0, 0], [0.13, 0]], np.outer(TIMES, [0.996, 1.004])
)


@pytest.mark.parametrize(("size", "conductivity"), [(20, 0.01), (100, 1.0), (50, 0.001)])
def test_a_central_loop_and_a_dipole_match_the_closed_forms(size, conductivity):
    """Ward and Hohmann (1988), Eq. 4.98 and 4.70."""
    u = size * np.sqrt(MU0 * conductivity / (4 * TIMES))
    bell, earth = 2 / np.sqrt(np.pi) * u * np.exp(-(u**2)), aem.Earth(conductivity)
    loop = -(3 * erf(u) - bell * (3 + 2 * u**2)) / (np.pi * conductivity * size**5)
    dipole = (9 * erf(u) - bell * (9 + 6 * u**2 + 4 * u**4)) / (2 * np.pi * conductivity * size**5)
    actual = aem.forward(replace(STEP, loop_radius=size), earth, aem.Geometry(0)).secondary[2]
    np.testing.assert_allclose(actual, loop, rtol=3e-4)
    actual = aem.forward(STEP, earth, aem.Geometry(0, txrx_dx=size)).secondary[2]
    assert np.abs((actual - dipole) / loop).max() < 3e-4


@pytest.mark.parametrize("height", [0, 5])
def test_a_coincident_loop_gives_the_mean_field_within_it(height):
    (nodes, weights), earth = gauss(24), random_earth(5)
    within = aem.Geometry(height, txrx_dx=20 * nodes[:, None], txrx_dy=20 * nodes)
    mean = np.einsum(
        "i,j,ijk", weights, weights, aem.forward(SAMPLED, earth, within).secondary[..., 2, :]
    )
    actual = aem.forward(replace(SAMPLED, coincident=True), earth, aem.Geometry(height)).secondary
    np.testing.assert_allclose(actual[2], mean, rtol=1e-4)
    assert not actual[:2].any()


@pytest.mark.parametrize(
    ("name", "earth"), [("resistive", ([1 / 500, 1 / 20], [75])), ("conductive", ([0.1, 1], [30]))]
)
def test_walktem_matches_aarhusinv(shared, name, earth):
    table = aem.read_table(shared / "data/walktem/aarhusinv_responses.csv")
    for moment, start, top, end in (
        ("LM", 1.041e-3, 9.85e-4, 4e-6),
        ("HM", 8.333e-3, 8.033e-3, 5.6e-6),
    ):
        rows, pulse = (
            table["moment"] == moment,
            [[-start, 0], [-top, 1], [0, 1], [end, 0], [12 * start, 0]],
        )
        system = aem.System(
            0.5 / (13 * start),
            pulse,
            np.outer(table["time_s"][rows] + 1.8e-7, [0.99, 1.01]),
            loop_vertices=SQUARE,
            moment=1600,
            filters=[aem.LowPassFilter(450e3), aem.LowPassFilter(300e3)],
        )
        actual = -aem.forward(system, aem.Earth(*earth), aem.Geometry(0)).secondary[2]
        error = np.abs(actual / table[name][rows] - 1)
        # At the first gate over resistive ground, empymod is also 2.2% from AarhusInv.
        assert error[1:].max() < 0.02 and error[0] < 0.022


@pytest.mark.parametrize(
    ("changes", "pose", "elements"),
    [
        ({"loop_vertices": KITE}, [25, 4, -6, 20, -13, 3, 2, 5, -3, 8], ELEMENTS),
        ({"loop_vertices": KITE}, [0.6, 1, -0.5, 20, 5, 3, 0.2, 5, -3, 8], ELEMENTS),
        ({"loop_vertices": None}, [0.5, 4, -6, 20, -9, 3, 0.2, 5, -3, 8], ELEMENTS),
        ({"coincident": True}, [0.5] + [0] * 9, ELEMENTS[:1]),
    ],
)
def test_every_derivative_matches_differences(changes, pose, elements):
    system, earth = replace(SAMPLED, **changes), random_earth(6)
    actual = aem.forward(
        system, earth, aem.Geometry(*pose), ["conductivity", "thickness", *elements]
    )
    size = np.linalg.norm(actual.secondary, axis=0)
    for name, step in zip(elements, 1e-4 * np.eye(10), strict=False):
        up, down = (
            aem.forward(system, earth, aem.Geometry(*moved)).secondary
            for moved in (pose + step, pose - step)
        )
        assert np.abs((actual.derivatives[name] - (up - down) / 2e-4) / size).max() < 2e-5, name
    for name in ("conductivity", "thickness"):
        value = getattr(earth, name)
        up, down = (
            aem.forward(
                system, replace(earth, **{name: value * factor}), aem.Geometry(*pose)
            ).secondary
            for factor in (1.0001, 0.9999)
        )
        assert np.abs((actual.derivatives[name] @ value - (up - down) / 2e-4) / size).max() < 2e-5


def test_a_response_does_not_depend_on_the_soundings_before_it():
    earths = aem.Earth(np.geomspace(1e-4, 1, 9)[[0, 8, 1, 7, 0], None])
    heights = np.array([0, 0, 0, 30, 0])
    whole = aem.forward(SAMPLED, earths, aem.Geometry(heights), threads=1).secondary
    for row, (conductivity, height) in enumerate(zip(earths.conductivity, heights, strict=True)):
        alone = aem.forward(SAMPLED, aem.Earth(conductivity), aem.Geometry(height)).secondary
        np.testing.assert_array_equal(whole[row], alone)


@pytest.mark.parametrize(
    ("changes", "pose", "words"),
    [
        ({"loop_vertices": KITE[:2]}, {}, "2 vertices"),
        ({"loop_vertices": KITE[[0, 2, 1, 3]]}, {}, "sides cross"),
        ({"loop_vertices": [[0, 0], [1, 1], [2, 2]]}, {}, "no area"),
        ({"loop_vertices": [1, 2, 3]}, {}, r"rows of \(x, y\)"),
        ({"loop_vertices": None, "coincident": True}, {}, "needs a size"),
        ({"loop_vertices": None}, {}, "dipole on the ground"),
        ({"coincident": True}, {"txrx_dx": 5}, "is its own receiver"),
        ({}, {"tx_pitch": 3}, "reaches 1.0467"),
    ],
)
def test_what_cannot_be_modelled_is_refused(changes, pose, words):
    with pytest.raises(aem.InputError, match=words):
        aem.forward(replace(SAMPLED, **changes), EARTH, aem.Geometry(0, **pose))


def test_a_radius_beside_other_vertices_is_warned_of():
    with pytest.warns(aem.AemWarning, match="loop_radius has no effect"):
        walktem(loop_radius=10)
