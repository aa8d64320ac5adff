"""The sparse solver, the octree, the plate and the refinement's rules, each on its own."""

from unittest import mock

import discretize
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import aem
from aem.inversion.data_layout import Coil, DataLayout, DataSeries
from aem.inversion.parameters import Unknowns
from aem.inversion.problem import build_problem
from aem.methods.ranks import Ranks
from aem.methods.volume import cholesky, gauss_newton
from aem.methods.volume.cholesky import SparseSystem
from aem.methods.volume.maxwell import Edges
from aem.methods.volume.mesh import Frame, Grid, Meshes, Tile
from aem.methods.volume.octree import SIDE, Octree, Stitched
from aem.methods.volume.plate import Plate
from aem.methods.volume.refinement import Misfits, Stage, State, descend
from aem.methods.volume.simulation import Simulation
from aem.methods.volume.soundings import Soundings, place_coils
from aem.physics.earth import MU0
from aem.physics.geometry import stack_elements
from aem.spatial.lines import FlightLines
from aem.volume import forward
from helpers.synthetic import BIRD, TEMPEST, THREE_LAYERS, observe
from helpers.volumes import (
    sheet_step_off,
    small_mesh,
    step_off,
    with_block,
)

SYSTEM = step_off(np.geomspace(1e-4, 2e-3, 6))
X, Y = (axis.ravel() for axis in np.meshgrid(20.0 * np.arange(41), 100.0 * np.arange(9)))
SHORT = step_off(np.geomspace(1e-4, 1e-3, 6))
OFFSET = aem.Geometry(40, txrx_dx=-20, txrx_dz=2)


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


def soundings(data):
    problem = build_problem(aem.Survey([data], aem.Geometry(**BIRD)), Unknowns(aem.Prior(0.01)))
    count = len(problem)
    return Soundings.of(problem, FlightLines(X[:count], Y[:count], Y[:count]))


def test_random_soundings_are_seeded_and_not_clustered():
    some = soundings(observe(TEMPEST, aem.Earth(np.full((len(X), 1), 0.1)), aem.Geometry(**BIRD)))
    first, again, other = (
        some.draw(np.arange(len(X)), 20, np.random.default_rng(n)) for n in (0, 0, 1)
    )
    assert (first == again).all() and len(np.intersect1d(first, other)) < 8
    gaps = np.hypot(X[first] - X[first, None], Y[first] - Y[first, None])
    assert np.sort(gaps)[:, 1].min() >= 100


def test_total_field_amplitudes_are_fitted_as_in_1d():
    data = observe(TEMPEST, THREE_LAYERS, aem.Geometry(**BIRD), "xz", total=True, amplitude=True)
    some = soundings(data)
    response = aem.forward(TEMPEST, THREE_LAYERS, aem.Geometry(**BIRD), ["conductivity"])
    fields = response.secondary[[0, 2]].reshape(1, -1)
    slopes = response.derivatives["conductivity"][[0, 2]].reshape(1, 30, 3)
    values, jacobian = some.as_fitted(fields, slopes)
    np.testing.assert_allclose(values, some.problem.observed)
    moved = some.as_fitted(fields + 1e-6 * slopes[..., 1])[0]
    np.testing.assert_allclose(jacobian[..., 1], (moved - values) / 1e-6, rtol=1e-4)


def test_a_model_is_carried_whole_and_tiles_join_without_seams():
    meshes = Meshes((X, Y, X / 20), [100.0, 50.0], 3000, 10, 200)
    coarse, fine, tiles = meshes.whole(0), meshes.whole(1), meshes.tiles((2, 3))
    model = np.random.default_rng(0).normal(-2, 0.5, coarse.shape)
    back = coarse.carried(fine.carried(model, coarse), fine)
    inner = np.ix_(*[(axis > 0) & (axis < 800) for axis in coarse.centres[1::-1]])
    np.testing.assert_allclose(back[:, *inner], model[:, *inner], atol=1e-9)
    weights = np.array(
        [tile.weight(*np.meshgrid(*fine.centres[:2]), meshes.overlap) for tile in tiles]
    )
    np.testing.assert_allclose(weights.sum(axis=0), 1)
    assert np.abs(np.diff(weights)).max() <= 0.25 and sum(
        tile.holds(X, Y) for tile in tiles
    ).tolist() == [1] * len(X)
    mixed = meshes.of_tile(tiles[0])
    assert mixed.width_at(np.array([0, 450, 700.0]), np.zeros(3)).tolist() == [50, 50, 100]
    assert np.abs(fine.ground[fine.column_of(X, Y)] - X / 20).max() < 7


class Scripted:
    """A stage whose updates reach the given misfits in turn, whole and early."""

    def __init__(self, monkeypatch, reached, **options):
        data = observe(TEMPEST, aem.Earth(np.full((len(X), 1), 0.1)), aem.Geometry(**BIRD))
        grid = Meshes((X, Y, 0 * X), [200.0], 3000, 40, 200).whole(0)
        rows, options = np.arange(len(X)), aem.volume.Refinement(test_soundings=60, **options)
        given = 1, 200.0, 200.0, 0.01, (-5, 1), options, aem.Solver()
        self.stage, reached = Stage(grid, soundings(data), rows, rows[:0], *given), iter(reached)
        linear = mock.Mock(solves=1, **{"step.return_value": 0.0, "trade_off.return_value": 1.0})
        monkeypatch.setattr(Stage, "simulation", lambda *_: None)
        monkeypatch.setattr(Stage, "estimate", lambda *_: Misfits(*next(reached)))
        monkeypatch.setattr(Stage, "linearise", lambda *_: linear)

    def states(self):
        model = np.full(len(self.stage.tree), -2.0)
        return list(descend(self.stage, State(0, model, model, 40)))


def test_a_tile_that_fits_all_but_its_early_windows_gets_more_work(monkeypatch):
    # The paper's south-west tile; and then one whose early windows need nothing.
    (state,) = Scripted(monkeypatch, [(0.74, 1.23), (0.75, 1.07)], closing_soundings=0).states()
    assert state.history[0].step_length == 1 and state.history[0].early_misfit == 1.07
    assert not Scripted(monkeypatch, [(0.74, 1.07)], closing_soundings=0).states()


def test_small_gains_bring_more_soundings_and_then_smaller_cells(monkeypatch):
    reached = [(9, 9), (5, 9), (4.9, 9), (4.8, 9), (4.7, 9), (4.6, 9), (4.6, 9), (1, 1)]
    last = Scripted(monkeypatch, reached).states()[-1]
    assert [row.soundings for row in last.history] == [40, 40, 50, 160, 170, 180]
    assert [row.cell_size for row in last.history] == [200] * 5 + [100]
    assert len(last.model) == len(last.cells) and set(last.cells[:, 3]) == {8, 16}


def test_backward_euler_agrees_and_factorises_once_a_step_length(monkeypatch):
    mesh, factorise, made = small_mesh(), cholesky.SparseSystem.factorise, []
    monkeypatch.setattr(
        cholesky.SparseSystem, "factorise", lambda *given: made.append(1) or factorise(*given)
    )
    stepped, krylov = (
        forward(
            SHORT, mesh, with_block(mesh), x=[-50, 0, 45], y=10, geometry=OFFSET, integrator=name
        ).secondary
        for name in ("backward-euler", "krylov")
    )
    assert len(made) == 3 + 1
    assert (np.abs(stepped - krylov) < 0.01 * np.linalg.norm(krylov, axis=1, keepdims=True)).all()
