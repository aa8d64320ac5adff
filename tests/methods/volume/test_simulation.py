"""The 3D forward model and its sensitivities."""

import sys

import discretize
import numpy as np
import pytest

import aem
from aem.volume import design_mesh, forward
from helpers.synthetic import TEMPEST
from helpers.volumes import (
    cubic_mesh,
    layers_on,
    simpeg_step_off,
    small_mesh,
    sphere_step_off,
    step_off,
    with_block,
)

HALFSPACE, LAYERS = aem.Earth(0.03), aem.Earth([0.02, 0.3, 0.005], [20, 30])
STEP_OFF, SHORT = step_off(np.geomspace(1e-4, 1e-2, 21)), step_off(np.geomspace(1e-4, 1e-3, 6))
OFFSET = aem.Geometry(40, txrx_dx=-20, txrx_dz=2)


def error(system, earth, geometry, cell_size, **options):
    """From the 1D model, (component, window)."""
    ground = options.get("elevation", 0.0)
    mesh = design_mesh(system, x=7, y=3, cell_size=cell_size, conductivity=0.03, elevation=ground)
    response = forward(
        system, mesh, layers_on(mesh, earth, ground), x=7, y=3, geometry=geometry, **options
    )
    exact = aem.forward(system, earth, geometry)
    np.testing.assert_array_equal(response.primary, exact.primary)
    with np.errstate(all="ignore"):
        return np.abs(response.secondary / exact.secondary - 1)


@pytest.mark.slow
def test_a_step_off_matches_the_layered_model_better_as_the_mesh_is_refined():
    worst = [error(STEP_OFF, HALFSPACE, aem.Geometry(50), size)[2].max() for size in (100, 50, 25)]
    assert worst[0] > worst[1] > worst[2] and worst[1] < 0.05
    assert error(STEP_OFF, LAYERS, aem.Geometry(50), 25)[2].max() < 0.05


@pytest.mark.parametrize("earth", [HALFSPACE, LAYERS], ids=["halfspace", "layers"])
@pytest.mark.slow
def test_a_real_system_matches_the_layered_model(shared, earth):
    system = aem.read_system(shared / "data/menindee-skytem/high-moment.stm")
    geometry = aem.Geometry(35, txrx_dx=-12.6, txrx_dz=2.2)
    assert error(system, earth, geometry, 25)[[0, 2]].max() < 0.05


@pytest.mark.slow
def test_b_fields_of_a_tilted_bird_on_any_heading_over_raised_ground():
    geometry = aem.Geometry(120, 3, 4, 5, -108, 30, -52, 2, 5, 3)
    assert error(TEMPEST, HALFSPACE, geometry, 50, heading=200, elevation=312.5).max() < 0.05


@pytest.mark.slow
def test_a_slope_answers_as_a_halfspace_under_tilted_coils():
    # X is due to the slope alone.
    angle, across, x = np.radians(15), np.linspace(-200, 200, 9), np.array([-50, 0, 50.0])

    def ground(east):
        return 300 + np.tan(angle) * east

    mesh = design_mesh(
        SHORT, x=across, y=0, cell_size=50, conductivity=0.03, elevation=ground(across)
    )
    cells = layers_on(mesh, HALFSPACE, ground(mesh.cell_centers[:, 0]))
    response = forward(SHORT, mesh, cells, x=x, y=0, elevation=ground(x), geometry=aem.Geometry(60))
    tilted = aem.Geometry(60 * np.cos(angle), tx_pitch=15, rx_pitch=15)
    exact = aem.forward(SHORT, HALFSPACE, tilted).secondary
    assert np.abs(response.secondary[:, 2] / exact[2] - 1).max() < 0.05
    assert np.abs(response.secondary[:, 0] / exact[0] - 1).max() < 0.1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_over_a_block_it_agrees_with_simpeg():
    # SimPEG needs fine cells at the coils too. Its time steps put X out by a tenth, so two lengths
    # of them are extrapolated.
    mesh, geometry = small_mesh(20, 120, 1.7, air=14, ground=10), aem.Geometry(70, txrx_dx=-40)
    cells, places = with_block(mesh), np.array([[0, 0, 70.0], [80, 0, 70]])
    response = forward(SHORT, mesh, cells, x=[0, 80], y=0, geometry=geometry).secondary[:, [0, 2]]
    long, short = (
        simpeg_step_off(mesh, cells, SHORT.times, places, np.array([-40, 0, 0]), steps)
        for steps in (20, 40)
    )
    in_x, in_z = np.abs(response / (2 * short - long) - 1).max(axis=(0, 2))
    assert in_x < 0.05 and in_z < 0.015
    assert (response[:, 1] / aem.forward(SHORT, aem.Earth(0.02), geometry).secondary[2]).max() > 1.3


@pytest.fixture(scope="module")
def linearised():
    mesh = small_mesh()
    cells = with_block(mesh)

    def respond(model, geometry=OFFSET, x=10, **options):
        return forward(SHORT, mesh, model, x=x, y=5, geometry=geometry, tolerance=1e-7, **options)

    direction = cells * np.random.default_rng(0).normal(size=len(cells)) * (cells > 1e-8)
    return respond, cells, direction, respond(cells, derivatives=["conductivity"])


def test_the_taylor_remainder_is_of_second_order(linearised):
    respond, cells, direction, at = linearised
    slope = at.derivatives["conductivity"] @ direction
    remainders = [
        np.linalg.norm(
            (respond(cells + size * direction).secondary - at.secondary - size * slope)
            / at.secondary[2]
        )
        for size in (0.1, 0.03, 0.01)
    ]
    np.testing.assert_allclose(
        np.diff(np.log(remainders)) / np.diff(np.log([0.1, 0.03, 0.01])), 2, atol=0.1
    )


def test_the_adjoint_gives_the_change_in_a_weighted_sum(linearised):
    respond, cells, direction, at = linearised
    weights = np.random.default_rng(1).normal(size=(3, 6)) / at.secondary[2]
    gradient = np.tensordot(weights, at.derivatives["conductivity"], 2)
    ahead, behind = (respond(cells + size * direction).secondary for size in (1e-3, -1e-3))
    assert gradient @ direction == pytest.approx(
        np.sum(weights * (ahead - behind)) / 2e-3, rel=1e-3
    )
    swapped = respond(cells, aem.Geometry(42, txrx_dx=20, txrx_dz=-2), x=-10)
    np.testing.assert_allclose(swapped.secondary[2], at.secondary[2], rtol=1e-5)


@pytest.mark.parametrize("library", ["cholmod", "pardiso"])
def test_the_libraries_agree_with_our_solver(linearised, monkeypatch, library):
    respond, cells, _, at = linearised
    monkeypatch.setenv("AEM_SPARSE_SOLVER", library)
    np.testing.assert_allclose(respond(cells).secondary[2], at.secondary[2], rtol=1e-5)


def test_pardiso_says_how_to_install_it(linearised, monkeypatch):
    respond, cells, *_ = linearised
    monkeypatch.setenv("AEM_SPARSE_SOLVER", "pardiso")
    monkeypatch.setitem(sys.modules, "pypardiso", None)
    with pytest.raises(aem.InputError, match=r'python.* -m pip install "pypardiso>='):
        respond(cells)


def test_a_tree_mesh_serves():
    mesh = discretize.TreeMesh([[(20, 128)]] * 3, "CCC", diagonal_balance=True)
    mesh.refine_ball([[0, 0, 0]] * 3, [110, 250, 560], [7, 6, 5])
    response = forward(SHORT, mesh, layers_on(mesh, HALFSPACE), x=0, y=0, geometry=OFFSET)
    exact = aem.forward(SHORT, HALFSPACE, OFFSET)
    np.testing.assert_allclose(response.secondary[2], exact.secondary[2], rtol=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": 1e5}, "outside the mesh"),
        ({"elevation": -100}, "in the ground"),
        ({"conductivity": [0.1, 0.2]}, "one for each of the mesh's"),
        ({"derivatives": ["thickness"]}, "a derivative in 3D"),
        ({"integrator": "backward-euler", "tolerance": 0.1}, "serve only"),
        ({"y": [0, np.nan]}, "must be finite"),
    ],
)
def test_what_cannot_be_modelled_is_refused(changes, message):
    mesh = small_mesh()
    arguments = {"conductivity": with_block(mesh), "x": 0, "y": 0, "geometry": OFFSET}
    with pytest.raises(aem.InputError, match=message):
        forward(SHORT, mesh, **arguments | changes)


def test_a_mesh_too_large_is_refused_before_it_is_factorised():
    mesh = design_mesh(SHORT, x=[0, 1e4], y=[0, 1e4], cell_size=25, conductivity=0.03)
    with pytest.raises(aem.InputError, match="GB of memory"):
        forward(SHORT, mesh, np.full(mesh.n_cells, 1e-8), x=0, y=0, geometry=OFFSET)


@pytest.mark.slow
def test_x_and_z_converge_on_a_spheres_multipoles():
    x, geometry = np.array([-100, -40, 20, 80.0]), aem.Geometry(120, txrx_dx=-40)

    def modelled(cell):
        mesh = cubic_mesh(cell, 55, 800, 1.2)
        offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (60, 1, 3)) * mesh.h_gridded
        inside = np.mean(np.linalg.norm(mesh.cell_centers + offsets, axis=2) < 50, axis=0)
        return forward(SHORT, mesh, inside, x=x, y=0, geometry=geometry).secondary[:, [0, 2]]

    coils = np.array([[[at, 0, 120], [at - 40, 0, 120]] for at in x])
    exact = np.array([sphere_step_off(50, 1, *pair, SHORT.times) for pair in coils])
    coarse, fine = ((modelled(cell) - exact) / np.abs(exact).max(axis=0) for cell in (20, 10))
    assert (np.abs(fine).max(axis=(0, 2)) < np.abs(coarse).max(axis=(0, 2)) / 3).all()
    assert np.abs(4 * fine - coarse).max() / 3 < 0.05  # in the limit of small cells
