"""The sparse solver, the octree and the plate, each against something independent."""

import discretize
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import aem
from aem import _core
from aem.inversion.data_layout import Coil, DataLayout, DataSeries
from aem.methods.ranks import Ranks
from aem.methods.volume import gauss_newton
from aem.methods.volume.cholesky import SparseSystem
from aem.methods.volume.maxwell import Edges
from aem.methods.volume.mesh import MU0, Frame, Grid, Meshes, Tile
from aem.methods.volume.octree import SIDE, Octree, Stitched
from aem.methods.volume.plate import Plate
from aem.methods.volume.simulation import Simulation
from aem.methods.volume.soundings import place_coils
from aem.physics.geometry import stack_elements
from helpers.volumes import sheet_step_off, step_off

SYSTEM = step_off(np.geomspace(1e-4, 2e-3, 6))


def coils_at(x, height=40.0):
    layout = DataLayout((SYSTEM,), (DataSeries((Coil(0, "z"),), False),))
    poses = stack_elements(aem.Geometry(height + 0 * x))
    return place_coils(layout, np.column_stack([x, 0 * x + 7, 0 * x]), 90 + 0 * x, poses)


def random_tree(seed, halvings=2):
    random = np.random.default_rng(seed)
    tree = Octree.of(Grid(tuple(np.cumsum(random.uniform(5, 20, n)) - 40 for n in (5, 6, 7))))
    for _ in range(halvings):
        tree = tree.split(random.choice(np.flatnonzero(tree.sizes == tree.sizes.min()), 4))
    return tree


@pytest.mark.parametrize("instructions", _core.instruction_sets())
@pytest.mark.parametrize(("precision", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_the_solver_agrees_with_scipy(monkeypatch, instructions, precision, tolerance):
    monkeypatch.setattr("aem.methods.volume.cholesky.instruction_set", lambda: instructions)
    mesh, random = discretize.TensorMesh([12, 13, 11]), np.random.default_rng(0)
    matrix = sparse.csr_array(mesh.edge_curl.T @ mesh.edge_curl)
    diagonal, system = random.uniform(1, 9, mesh.n_edges), SparseSystem(matrix, mesh.edges)
    scale = random.uniform(1, 2, mesh.n_edges) * (mesh.edges[:, 2] < 0.6)
    sides = random.normal(size=(mesh.n_edges, 53)).astype(precision)
    one, three = (system.factorise(diagonal, precision, n).solve(sides, scale) for n in (1, 3))
    exact = spsolve((matrix + sparse.diags_array(diagonal)).tocsc(), scale[:, None] * sides)
    assert np.abs(one - scale[:, None] * exact).max() < tolerance * np.abs(exact).max()
    np.testing.assert_array_equal(one, three)
    with pytest.raises(aem.InputError, match="cannot be factorised"):
        system.factorise(-diagonal, precision, 2)


@pytest.mark.parametrize("seed", range(4))
def test_split_cells_fill_the_grid_and_are_balanced(seed):
    tree = random_tree(seed, 3)
    rows = np.arange(len(tree))
    np.testing.assert_allclose(tree.averaged(np.ones(len(tree))), 1)
    assert tree.fineness == 8 and (tree.find_at(tree.centres) == rows).all()
    assert (tree.sizes[tree.around(rows)] <= 2 * tree.sizes).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_gradient_has_no_curl_on_split_cells_and_a_uniform_curl_has_its_energy(seed, monkeypatch):
    monkeypatch.setattr(
        "aem.methods.volume.maxwell._dual_factors", lambda at: np.ones(SIDE * len(at))
    )
    tree = random_tree(seed)
    edges, volume = Edges.of(tree), tree.widths.prod(axis=1).sum()
    (x, y, z), tangents, matrix = edges.places.T[:3], edges.places.T[3:6], edges.stiffness._matrix
    gradient, turning = np.sum(tangents * [y * z, x * z, x * y], 0), np.sum(tangents * [z, x, y], 0)
    assert np.abs(matrix @ gradient).max() < 1e-9 * np.abs(matrix @ turning).max()
    assert turning @ matrix @ turning == pytest.approx(3 * volume / MU0)
    assert edges.mass_by_cell.sum() == pytest.approx(3 * volume)


def test_cells_split_at_the_surface_model_the_early_windows_better():
    x = np.array([-30.0, 0, 25, 50])
    grid = Meshes((np.array([-200, 200.0]), np.array([-99, 99.0]), np.zeros(2)), [100], 3e3, 8, 200)
    tree, errors = Octree.of(grid.whole(0)), []
    exact = aem.forward(SYSTEM, aem.Earth(0.1), aem.Geometry(40)).secondary[2]
    for _ in range(2):
        cells = np.where(tree.is_ground, 0.1, 1e-8)
        windows = Simulation(Edges.of(tree), cells, coils_at(x), np.float32, 2).respond(
            coils_at(x), 0.01
        )
        errors.append(np.abs(windows / exact - 1)[:, 0].max())
        tree = tree.split(
            np.flatnonzero((np.abs(tree.centres - [0, 0, -25]) < [200, 200, 35]).all(1))
        )
    assert errors[1] < min(errors[0] / 2, 0.06)


def test_the_update_solves_the_normal_equations():
    tree, random, options = random_tree(0), np.random.default_rng(1), aem.volume.Refinement()
    roughness, count = gauss_newton.Roughness(tree, options, 1), tree.is_ground.sum()
    rows = np.linalg.inv(roughness.solve(np.eye(count)).astype(float))
    np.testing.assert_allclose(
        rows.sum(1), 0.02 * (tree.sizes[tree.is_ground] / SIDE) ** 2, atol=2e-4
    )
    jacobian = random.normal(size=(5, 4, count)).astype(np.float32)
    residual, change = random.normal(0, 0.1, (5, 4)), random.normal(0, 0.01, count)
    flat, pull = jacobian.reshape(20, -1).astype(float), 3 * rows @ rows
    exact = np.linalg.solve(flat.T @ flat + pull, flat.T @ residual.ravel() - pull @ change)
    cooling = gauss_newton.Cooling(3, 5, 0, False)
    linear = gauss_newton.Linearisation(jacobian, residual, change, roughness, cooling, Ranks(), 2)
    np.testing.assert_allclose(linear.step(3, 3), np.tanh(exact), atol=2e-3 * np.abs(exact).max())
    assert np.abs(linear.step(3, np.abs(exact).max() / 2)).max() <= np.abs(exact).max() / 2


def test_a_turned_and_split_model_is_put_in_its_place_on_the_map():
    frame = Frame(30, 100, 50)
    meshes = Meshes((np.array([0, 400.0]), np.array([0, 200.0]), np.zeros(2)), [40], 3e3, 10, 120)
    grid, middle = meshes.whole(0), np.array([[310.0, 110, -55]])
    tree = Octree.of(grid).split(Octree.of(grid).find_at(middle))
    change = (np.arange(len(tree)) == tree.find_at(middle)).astype(float)
    stitched = Stitched(meshes, grid, np.zeros(grid.shape)).changed(Tile(), tree, change)
    np.testing.assert_allclose(stitched.on(tree), change, atol=1e-9)
    nodes, _, model = stitched.on_the_map(frame)
    x, y = 100 + 210 * np.cos(np.pi / 6) + 60 / 2, 50 - 210 / 2 + 60 * np.cos(np.pi / 6)
    cells = np.argwhere(model > 0.5).mean(axis=0)[::-1] + 0.5
    place = [np.interp(cell, np.arange(len(at)), at) for cell, at in zip(cells, nodes, strict=True)]
    np.testing.assert_allclose(place, [x, y, -55], atol=10)


@pytest.mark.parametrize("turn", [0, 30])
def test_a_sheet_keeps_its_conductance_in_a_result_of_larger_cells(monkeypatch, turn):
    monkeypatch.setattr("aem.methods.volume.octree._MOST_CELLS", 1)
    meshes = Meshes((np.array([0, 400.0]), np.array([0, 200.0]), np.zeros(2)), [40], 3e3, 10, 120)
    grid, points = meshes.whole(0), np.array([[205.0, y, -55] for y in range(5, 200, 10)])
    tree = Octree.of(grid).split(np.unique(Octree.of(grid).find_at(points)))
    change = 6.0 * np.isin(np.arange(len(tree)), tree.find_at(points))
    stitched = Stitched(meshes, grid, np.zeros(grid.shape)).changed(Tile(), tree, change)
    nodes, _, model = stitched.on_the_map(Frame(turn, 100, 50))
    conductance = np.einsum("kji,i,j,k", 10**model - 1, *map(np.diff, nodes))
    assert conductance == pytest.approx(tree.widths.prod(axis=1) @ (10**change - 1), rel=0.1)


@pytest.mark.parametrize(("patches", "tolerance"), [(None, [0.15, 0.1]), (24, [0.03, 0.01])])
def test_a_plate_answers_as_a_finer_net_of_currents(monkeypatch, patches, tolerance):
    """In the first window, in which neither net has converged, and in the others."""
    if patches:
        monkeypatch.setattr("aem.methods.volume.plate._PATCHES", patches)
    x, plate = np.linspace(-200, 200, 9), Plate(0, 0, -60, 90, 60, 300, 200, 30, 0.1)
    loops = np.column_stack([x, 7 + 0 * x, 40 + 0 * x])
    exact = sheet_step_off(np.array([0, 150, -60]), *plate.sides, 30, loops, SYSTEM.times, 10)
    error = np.abs(plate.response(coils_at(x)) - exact).max(axis=0) / np.abs(exact).max(axis=0)
    assert error[0] < tolerance[0] and error[1:].max() < tolerance[1]
