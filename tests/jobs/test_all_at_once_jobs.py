"""All-at-once jobs: selection, logs, control files, resuming and ranks."""

import subprocess
import sys
import tomllib

import numpy as np
import pytest
import xarray

import aem
from helpers.checkpoints import iterations, saves
from helpers.manual import ROOT
from helpers.projects import AEM, Project, command, mpiexec

ELEVATION = ('y = "Northing"', 'y = "Northing"\nelevation = "DTM"')
AAO = ("[input]", 'method = "aao"\n[input]')
LOG = "Bore: B1\nEasting: 500100\nNorthing: 6400050\nElevation: 202\nDepth(m) Conductivity(mS/m)\n"
LOG += "".join(f"{depth} {200 if 20 < depth < 50 else 10}\n" for depth in range(1, 60))
WITH_LOG = '[[log]]\nfile = "bore.con"\n'
EXACT = "[all_at_once]\ntolerance = 1e-9\nradius = 300\n[solver]\nmax_iterations = 4\n" + WITH_LOG

CON = """Control Begin
  Options Begin
    CorrelationRadius = 120
    InverseDistancePower = 1.5
    MaximumIterations = 3
    AlphaVertical = 0.2
    AlphaHorizontal = 30
    AlphaConductivityLogs = 0.4
    AlphaReferenceModel = 0.5
    VerticalSmoothnessMethod = Minimise1stDerivatives
  Options End
  ConductivityLogs Begin
    Use = yes
    Directory = .
    MaximumDistance = 80
    PercentError = 15
  ConductivityLogs End
  EMSystem Begin
    SystemFile = tempest.stm
    ZComponent Begin
      Use = yes
      Secondary = -EMZ
      Noise = ZNoise
    ZComponent End
  EMSystem End
  Earth Begin
    NumberOfLayers = 4
    ReferenceModel Begin
      Conductivity = 0.02
      Thickness = 10 20 30
    ReferenceModel End
    StdDevReferenceModel Begin
      Conductivity = 2
    StdDevReferenceModel End
  Earth End
  Input Begin
    DataFile = survey.dat
    IncludeLines = 1005 : 1025
    Columns Begin
      LineNumber = Column 1
      Easting = Column 2
      Northing = Column 3
      GroundElevation = Column 4
    Columns End
    Geometry Begin
      TX_Height Begin
        Reference = Column 5
      TX_Height End
      TXRX_DX = -108
      TXRX_DZ = -52
    Geometry End
  Input End
  Output Begin
    DataFile = output/inversion.output.dat
    Noise = yes
  Output End
Control End
"""


def three_lines(project):
    project.fly(48)
    line, step = np.divmod(np.arange(48), 16)
    project.write(Line=1010.0 + 10 * line, Easting=5e5 + 25.0 * step, Northing=6.4e6 + 100.0 * line)
    project.file("bore.con", LOG)
    return project


@pytest.fixture
def project(project):
    return three_lines(project)


def choosing(project, keys):
    return project.toml(("[input]", f"[input]\n{keys}"), more="[solver]\nmax_iterations = 0\n")


def test_lines_and_polygons_choose_records(project):
    project.file("area.txt", "500010 6399990\n500060 6399990\n500060 6400110\n500010 6400110\n")
    for keys, records in {
        "lines = [1030, 1010]\nsubsample = 8": [0, 8, 32, 40],
        'lines = ["1015:1025"]': list(range(16, 32)),
        'polygon = "area.txt"': [1, 2, 17, 18],
        'polygon = "area.txt"\nlines = [1020]': [17, 18],
    }.items():
        result = project.run(choosing(project, keys))
        assert result.record.values.tolist() == records
        np.testing.assert_array_equal(result.x, project.fields["Easting"][records])
    assert command("convert", project.data, project.folder / "survey.nc").exit_code == 0
    job = project.toml(('"survey.dat"', '"survey.nc"\npolygon = "area.txt"'))
    np.testing.assert_array_equal(project.run(job).x, project.fields["Easting"][[1, 2, 17, 18]])
    with pytest.warns(aem.AemWarning, match="no sounding on line 7"):
        project.run(choosing(project, "lines = [7, 1010]"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("lines = [5]", "line 2: input.lines: no sounding is chosen; .* line from 1010 to 1030"),
        ('lines = ["1-5"]', "'1-5' is not a line"),
        ('polygon = "none.txt"', "input.polygon.*none.txt"),
    ],
)
def test_a_bad_choice_is_refused(project, keys, message):
    with pytest.raises(aem.InputError, match=message):
        project.run(choosing(project, keys))


def test_a_control_file_means_what_python_does(project):
    result = project.run(project.file("job.con", CON))
    rows = {name: values[:32] for name, values in project.fields.items()}
    data = aem.Observations(
        aem.read_system(project.folder / "tempest.stm"), {"z": -rows["EMZ"]}, {"z": rows["ZNoise"]}
    )
    geometry = aem.Geometry(rows["Height"], txrx_dx=-108, txrx_dz=-52)
    expected = aem.invert(
        aem.Survey([data], geometry, x=rows["Easting"], y=rows["Northing"], elevation=rows["DTM"]),
        conductivity=aem.Prior(0.02, std=2),
        thickness=[10, 20, 30],
        regularisation=aem.Regularisation(
            conductivity=0.5, smoothness=0.2, derivative=1, form="plain"
        ),
        solver=aem.Solver(max_iterations=3),
        method=aem.AllAtOnce(
            radius=120,
            power=1.5,
            lateral_weight=30,
            log_weight=0.4,
            log_radius=80,
            log_error=15,
            trade_off=1,
            tolerance=1e-3,
        ),
        logs=aem.read_logs(project.folder / "bore.con"),
    )
    np.testing.assert_allclose(result.conductivity, expected.conductivity, rtol=1e-4)
    assert result.log_name.values.tolist() == ["B1"]

    assert (
        command("convert", project.folder / "job.con", project.folder / "job.toml").exit_code == 0
    )
    again = project.run(project.folder / "job.toml")
    np.testing.assert_array_equal(again.conductivity, result.conductivity)
    assert tomllib.loads((project.folder / "job.toml").read_text("utf-8"))["method"] == "aao"


def test_the_command_reports_iterations_and_logs(project):
    job = project.toml(ELEVATION, more=EXACT)
    checked = command("check", job, "--method", "aao").output
    assert "Neighbours    within 300 m" in checked and "GB" in checked
    output = command("invert", job, "--method", "aao").output
    assert "Iteration 4: PhiD" in output and "Whole survey" in output and "Logs: 1 of 1" in output
    assert "no effect without --method aao" in command("invert", job, "--overwrite").output
    outcome = command("invert", job, "--overwrite", "-ksp_rtol", "0.1")
    assert outcome.exit_code == 2 and "serve only --method aao" in outcome.output


def interrupted(job, after):
    with saves(stop_after=lambda saved: iterations(saved) > after):
        assert command("invert", job).exit_code == 130


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    project = three_lines(Project(tmp_path_factory.mktemp("serial")))
    return project.run(project.toml(AAO, ELEVATION, more=EXACT))


@pytest.mark.parametrize("after", [0, 2, 4])
def test_a_stopped_run_resumes_to_the_identical_result(project, serial, after):
    interrupted(job := project.toml(AAO, ELEVATION, more=EXACT), after)
    project.file("bore.con", LOG.replace("202", "203"))
    assert "the logs changed" in command("invert", job).output
    project.file("bore.con", LOG)
    output = command("invert", job).output
    assert f"Resuming after iteration {after}" in output and f"Iteration {after}:" not in output
    xarray.testing.assert_identical(aem.open_result(project.result), serial)


def on_ranks(ranks, job, *options):
    pytest.importorskip("petsc4py", reason="PETSc is not installed; run 'make petsc'")
    arguments = [*mpiexec(ranks), *AEM, "invert", job, *options]
    return subprocess.run(arguments, capture_output=True, text=True, timeout=240)


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.slow
def test_petsc_agrees_with_scipy(project, serial, ranks):
    job = project.toml(AAO, ELEVATION, more=EXACT)
    if ranks == 3:
        interrupted(job, 2)
    run = on_ranks(ranks, job, "-ksp_view", "-ksp_max_it", "400")
    assert run.returncode == 0 and "PETSc did not use" not in run.stderr, run.stderr
    assert f"KSP Object: {ranks} MPI process" in run.stdout and "type: cg" in run.stdout
    assert "maximum iterations=400" in run.stdout
    result = aem.open_result(project.result)
    for name in ("conductivity", "misfit", "model_norm_lateral", "log_difference"):
        np.testing.assert_allclose(result[name], serial[name], rtol=1e-4)


@pytest.mark.parametrize("ranks", [0, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_sharp_model_resumes_while_it_is_being_sharpened(project, ranks):
    job = project.toml(AAO, ELEVATION, more=EXACT + '[regularisation]\nnorm = "sharp"\n')
    whole = project.run(job, output=project.folder / "whole")
    interrupted(job, 9)
    if ranks:
        assert on_ranks(ranks, job).returncode == 0
    else:
        assert "Resuming after iteration 9" in command("invert", job).output
    resumed = aem.open_result(project.result).conductivity
    np.testing.assert_allclose(resumed, whole.conductivity, rtol=1e-3 if ranks else 0)


STOPPING = f"""
import os, runpy, signal, sys
sys.path.insert(0, {str(ROOT / "tests")!r})
from helpers.checkpoints import iterations, saves
def die(saved):
    if iterations(saved) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
with saves(stop_after=die):
    runpy.run_module("aem", run_name="__main__")
"""


@pytest.mark.slow
def test_a_run_that_is_killed_on_ranks_resumes_on_ranks(project, serial):
    pytest.importorskip("petsc4py", reason="PETSc is not installed; run 'make petsc'")
    job = project.toml(AAO, ELEVATION, more=EXACT)
    killed = [*mpiexec(2), sys.executable, "-c", STOPPING, "invert", job]
    assert subprocess.run(killed, capture_output=True, timeout=240).returncode != 0
    assert "Resuming after iteration 2" in on_ranks(2, job).stderr
    np.testing.assert_allclose(
        aem.open_result(project.result).conductivity, serial.conductivity, rtol=1e-4
    )


@pytest.mark.slow
def test_more_ranks_than_soundings(project):
    run = on_ranks(
        3, project.toml(AAO, ELEVATION, ("[input]", "[input]\nlast_record = 2"), more=EXACT)
    )
    assert run.returncode == 0 and "Inverted 2 of 2" in run.stdout, run.stderr


@pytest.mark.slow
def test_mistakes_in_petscs_options_are_named(project):
    job = project.toml(AAO, ELEVATION, more="[solver]\nmax_iterations = 1\n")
    assert "did not use the option -ksp_rtoll" in on_ranks(1, job, "-ksp_rtoll", "1").stderr
    run = on_ranks(2, job, "--overwrite", "-ksp_type", "nonesuch")
    assert run.returncode != 0 and "PETSc cannot solve with the options" in run.stderr
