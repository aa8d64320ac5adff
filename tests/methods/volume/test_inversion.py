"""3D inversion: its parts, the workflow, and jobs."""

import subprocess
from unittest import mock

import discretize
import numpy as np
import pytest
import xarray
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLStructuredGridReader

import aem
from aem.inversion.parameters import Unknowns
from aem.inversion.problem import build_problem
from aem.jobs.checkpoint import Checkpoint
from aem.methods.volume.mesh import Meshes
from aem.methods.volume.refinement import Misfits, Stage, State, descend
from aem.methods.volume.soundings import Soundings
from aem.spatial.lines import FlightLines
from helpers.examples import example
from helpers.projects import AEM, Project, command, mpiexec
from helpers.synthetic import BIRD, LOW, TEMPEST, THREE_LAYERS, observe

X, Y = (axis.ravel() for axis in np.meshgrid(20.0 * np.arange(41), 100.0 * np.arange(9)))
REFINEMENT = """
[refinement]
cell_sizes = [240, 120]
tiles = [2, 1]
depth = 100
soundings = 5
tile_soundings = 4
test_soundings = 3
[solver]
max_iterations = 2
target_misfit = 0.01
[output]
table = "inversion.output.dat"
"""
CHANGES = (
    ("[input]", 'method = "3d"\n[input]\nelevation = "DTM"'),
    ("depth = 140", "depth = 140\nconductivity = 0.02"),
)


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


@pytest.mark.slow
def test_the_example_places_a_block_better_than_stitched_1d(tmp_path):
    script = example("buried_block")
    models = script.invert(script.fly(spacing=100), cell_sizes=[70], depth=140)
    result = models["result"]
    ours, stitched = (script.placement(models[name]) for name in ("3D", "Stitched 1D"))
    assert ours[0] > 1.5 * stitched[0] and ours[1] < 0.7 * stitched[1]
    assert result.overall_misfit < 1.5 and result.history_misfit_before[0] > 10
    assert "plate_dip" not in result  # though one that dips fits far better than the host alone
    kept = result.history_step_length > 0
    assert ((result.history_misfit_after < result.history_misfit_before) == kept).all()
    script.draw(models).savefig(tmp_path / "figure.png")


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


def spread_out(project):
    """Flown high, so that a few large cells can model it."""
    project.write(Height=project.fields["Height"] + 120)
    z = aem.forward(LOW, aem.Earth(0.04), aem.Geometry(project.fields["Height"])).secondary[:, 2]
    project.write(
        Easting=5e5 + 100.0 * np.arange(12), DTM=200 + 2.0 * np.arange(12), EMZ=-z, ZNoise=-0.05 * z
    )
    central = ('"tempest"', '"helicopter-low"'), ("= -108", "= 0"), ("= -52", "= 0")
    return project.toml(*CHANGES, *central, more=REFINEMENT)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("volume"))
    outcome = command("invert", spread_out(project), "--threads", 1)
    assert outcome.exit_code == 0, outcome.output
    return project, outcome.output, aem.open_result(project.result)


def test_a_job_writes_its_table_and_the_model_in_every_format(finished):
    project, output, result = finished
    assert "PhiD before" in output and result.attrs["method"] == "3d"
    assert set(result.history_tile.values) == {0, 1, 2} and result.history_cell_size[0] == 240
    assert result.overall_misfit < 1 < result.history_misfit_before[0]
    mesh = discretize.TensorMesh.read_UBC(project.result.with_suffix(".msh"))
    np.testing.assert_allclose(mesh.nodes_z, result.level_edge, atol=1e-6)
    values = result.conductivity.values.ravel()
    cells = mesh.read_model_UBC(project.result.with_suffix(".mod"))
    np.testing.assert_allclose(cells, np.nan_to_num(values, nan=1e-8), rtol=1e-6)
    reader = vtkXMLStructuredGridReader()
    reader.SetFileName(str(project.result.with_suffix(".vts")))
    reader.Update()
    np.testing.assert_allclose(vtk_to_numpy(reader.GetOutput().GetPoints().GetData()), mesh.nodes)
    np.testing.assert_allclose(
        vtk_to_numpy(reader.GetOutput().GetCellData().GetArray("conductivity")), values, rtol=1e-6
    )
    columns = aem.read_models(project.result.with_suffix(".dat"))
    np.testing.assert_allclose(
        columns.conductivity, aem.read_models(project.result).conductivity, rtol=1e-6
    )
    assert project.result.with_suffix(".png").exists()
    assert (
        command(
            "products", project.result, "--output", project.folder, "--only", "sections"
        ).exit_code
        == 0
    )


@pytest.mark.slow
def test_a_stopped_job_resumes_on_two_ranks(finished, project, monkeypatch):
    job, save = spread_out(project), Checkpoint.save_state

    def save_and_stop(self, state):
        save(self, state)
        raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save_state", save_and_stop)
    assert command("invert", job, "--threads", 1).exit_code == 130
    run = subprocess.run(
        [*mpiexec(2), *AEM, "invert", job], capture_output=True, text=True, timeout=250
    )
    assert run.returncode == 0 and "Resuming after iteration 1" in run.stderr, run.stderr
    names = ["conductivity", "history_step_length", "used"]
    xarray.testing.assert_allclose(
        aem.open_result(project.result)[names], finished[2][names], rtol=0.03
    )


@pytest.mark.parametrize("ranks", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_a_tile_resumes_within_itself(finished, project, monkeypatch, ranks):
    job, save = spread_out(project), Checkpoint.save

    def save_and_stop(self, index, block, stage=""):
        save(self, index, block, stage)
        if stage.startswith("tile"):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_and_stop)
        assert command("invert", job, "--threads", 1).exit_code == 130
    kept = Checkpoint(project.result).load(0, "tile-so-far-")["history"].data
    subprocess.run(
        [*(mpiexec(ranks) if ranks else ()), *AEM, "invert", job], check=True, timeout=250
    )
    result = aem.open_result(project.result)
    assert len(kept) == 1 and kept[0, -1] in result.history_seconds  # it was not done again
    xarray.testing.assert_identical(result.conductivity, finished[2].conductivity)


@pytest.mark.slow
def test_it_starts_from_a_1d_result_and_takes_its_geometry(project):
    project.fly(12, txrx_dz=-50)
    solved = ("txrx_dz = -52", "txrx_dz = { value = -52, std = 2 }")
    layered = project.run(project.toml(solved), output=project.folder / "1d")
    more = "[refinement]\ncell_sizes = [60]\ndepth = 60\n[solver]\nmax_iterations = 0"
    assert (
        "does not solve for txrx_dz"
        in command("check", project.toml(solved, *CHANGES, more=more)).output
    )
    previous = ("line =", 'previous = "1d/inversion.output.nc"\nline =')
    result = project.run(project.toml(solved, previous, *CHANGES, more=more))
    column = aem.read_models(project.result).isel(sounding=6)
    peaks = [
        model.depth_top[model.conductivity.argmax("layer")]
        for model in (column, layered.isel(sounding=6))
    ]
    assert abs(peaks[0] - peaks[1]) < 20 and not result.sizes["iteration"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("[refinement]\nmemory_limit = 0.01", "GB of memory, and 0.0 GB is the limit"),
        ("[refinement]\ncell_sizes = [50, 100]", "positive, and fall"),
        ("[refinement]\ntiles = [9, 1]", "choose fewer"),
        ('[solver]\nnorm = "l1"', "fits squares"),
        ("[refinement]\nsmallest_cell = 1", "can be split only down to"),
        ("[refinement]\nplate = true", "too few soundings to fit a plate"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(project, more, message):
    outcome = command("invert", project.toml(*CHANGES, more=more))
    assert (
        outcome.exit_code == 2 and message in outcome.output and not project.result.parent.exists()
    )
