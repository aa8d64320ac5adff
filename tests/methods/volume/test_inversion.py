"""3D inversion: the workflow, and jobs."""

import subprocess

import discretize
import numpy as np
import pytest
import xarray
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLStructuredGridReader

import aem
from helpers.checkpoints import saves
from helpers.examples import example
from helpers.projects import AEM, Project, command, mpiexec
from helpers.synthetic import LOW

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
def test_a_stopped_job_resumes_on_two_ranks(finished, project):
    job = spread_out(project)
    with saves(stop_after=lambda saved: saved[-1].name == "state"):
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
def test_a_tile_resumes_within_itself(finished, project, ranks):
    job = spread_out(project)
    with saves(stop_after=lambda saved: saved[-1].stage.startswith("tile")) as saved:
        assert command("invert", job, "--threads", 1).exit_code == 130
    assert (project.result.with_suffix(".checkpoint") / "tile-so-far-0000000.block").exists()
    kept = saved[-1].variables["history"].data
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
