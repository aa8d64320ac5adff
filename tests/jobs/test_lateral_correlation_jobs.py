"""Lateral correlation from job files: steps, other models, resuming and ranks."""

import subprocess

import numpy as np
import pytest
import xarray

import aem
from helpers.checkpoints import is_nth, saves
from helpers.projects import AEM, command, mpiexec
from helpers.strata import roughness

LPC = (("[input]", 'method = "lpc"\n[input]'), ("[[system]]", 'elevation = "DTM"\n[[system]]'))
PUBLISHED = {"fields": {"uncertainty": "RHO_I_STD"}, "uncertainty_units": "ln"}


def test_a_control_file_runs_with_the_method(project):
    checked = command("check", project.con(), "--method", "lpc").output
    assert "1 to 3" in checked and "horizontal, over the plane within 2000 m" in checked
    assert "of the single models" in command("invert", project.con(), "--method", "lpc").output
    table = aem.read_table(project.result.with_suffix(".dat"))
    result = aem.open_result(project.result)
    np.testing.assert_allclose(table["conductivity"], result.conductivity, rtol=1e-6)
    assert result.misfit.max() <= 1 and "[lateral_correlation]" in result.attrs["job"]


def test_each_step_runs_alone(project):
    whole = project.run(project.toml(*LPC))
    for step in (1, 2, 3):
        previous = f'previous = "{step - 1}/inversion.output.nc"\n' * (step > 1)
        job = project.toml(
            *LPC, ("line =", f"{previous}line ="), more=f"[lateral_correlation]\nlast_step = {step}"
        )
        result = aem.run(job, output=project.folder / str(step))
    xarray.testing.assert_equal(result, whole)
    with pytest.raises(aem.InputError, match="is an input"):
        project.run(job, output=project.folder / "2")


@pytest.mark.parametrize("stage", ["single-", "correlated-", ""])
def test_a_run_stopped_in_any_step_resumes_without_redoing_a_block(project, monkeypatch, stage):
    monkeypatch.setattr("aem.methods.lateral_correlation.correlation._TILE", 4)
    job = project.toml(*LPC)
    whole = project.run(job, output=project.folder / "whole")
    with saves(stop_after=is_nth(stage, 2)) as saved:
        assert command("invert", job, "--threads", 3).exit_code == 130
        assert command("invert", job, "--threads", 1).exit_code == 0
    assert len(saved) == len({save.name for save in saved}) == 3 + 4 + 3
    xarray.testing.assert_identical(aem.open_result(project.result), whole)


@pytest.mark.parametrize("method", ["lpc", "three-pass"])
def test_ranks_write_the_serial_result(project, method):
    project.fly(600)
    job = project.toml(*LPC, ("lpc", method))
    serial = project.run(job, output=project.folder / "serial")
    run = subprocess.run([*mpiexec(2), *AEM, "invert", job], capture_output=True, timeout=120)
    assert run.returncode == 0, run.stderr
    xarray.testing.assert_identical(aem.open_result(project.result), serial)


def test_logs_and_other_models_join_in(project):
    rough = "[regularisation]\nflatness = 0\n"  # which resolves the thin top layer
    plain = project.run(project.toml(*LPC, more=rough)).correlated_conductivity
    project.file("bore.csv", "Depth (m),Conductivity (S/m)\n1,0.5\n2,0.5\n3,0.5\n4,0.5\n5,0.5\n")
    project.file("ground.csv", "E,Northing,rho[0],rho[1],thk\n500050,6400010,2,100,6\n")
    for table in (
        '[[log]]\nfile = "bore.csv"\nx = 500050\ny = 6400010',
        '[[model]]\nfile = "ground.csv"\nstd = 0.05\nfields = { x = "E" }',
    ):
        result = project.run(project.toml(*LPC, more=rough + table))
        assert result.correlated_conductivity[4, 0] > 2 * plain[4, 0]
        project.file("again.toml", result.attrs["job"])
        assert "Nothing looks wrong" in command("check", project.folder / "again.toml").output
        assert "no effect without" in command("check", project.toml(more=table)).output
    outcome = command(
        "invert", project.toml(*LPC, more='[[model]]\nfile = "ground.csv"'), "--overwrite"
    )
    assert outcome.exit_code == 2 and "ground.csv has no conductivity_uncertainty" in outcome.output


def test_the_synthetic_line_is_fitted_and_smoother(shared, tmp_path):
    result = aem.run(shared / "data/synthetic-skytem/invert.con", method="lpc", output=tmp_path)
    assert result.misfit.mean() <= 1.2
    assert roughness(result) <= 0.7 * roughness(
        result.assign(conductivity=result.single_conductivity)
    )


def test_published_models_are_correlated(shared):
    published = aem.read_models(
        shared / "data/wisconsin-skytem/skytem_inverted_models.csv", **PUBLISHED
    )
    assert dict(published.sizes) == {"sounding": 2000, "layer": 40}
    assert published.conductivity[0, 0] == pytest.approx(1 / 270.3)
    result = aem.correlate(published)
    assert roughness(result) < 0.7 * roughness(published)
    moved = np.abs(np.log10(result.conductivity / published.conductivity)).values
    std = published.conductivity_uncertainty.values
    assert np.median(moved[std < 0.1]) < 0.5 * np.median(moved[std > 0.5])
