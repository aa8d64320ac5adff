"""A job's [processing]: before every method, resumed, on ranks, checked, written and reported."""

import subprocess
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest
import xarray

import aem
from helpers.couplings import with_couplings
from helpers.flights import flight
from helpers.projects import AEM, command, mpiexec

JOB = """[input]
file = "survey.csv"
line = "line"
fiducial = "fid"
x = "x"
y = "y"
elevation = "y"
[[system]]
builtin = "helicopter-low"
z = { data = "-LM * 1e12", additive_noise = 0.3, multiplicative_noise = 3 }
[[system]]
builtin = "helicopter-high"
z = { data = "-HM * 1e12", additive_noise = 0.003, multiplicative_noise = 3 }
[geometry]
tx_height = "height"
[earth]
layers = 12
depth = 400
[processing]
cull = true
"""
THINNED = "stack = [20, 120]\nspacing = 100\n"


def write_survey(folder, count=400, more=""):
    survey, _ = with_couplings(flight(count, 10)[0], 0)
    arrays = {
        k: -1e-12 * one.secondary["z"]
        for k, one in zip(("LM", "HM"), survey.observations, strict=True)
    }
    names = ["line", "fid", "x", "y", "height", "plm"]
    names += [f"{name}[{gate}]" for name, one in arrays.items() for gate in range(one.shape[1])]
    places = (
        survey.line,
        survey.fiducial,
        survey.x,
        survey.y,
        survey.geometry.tx_height,
        1 + 9 * (survey.x == 50),
    )
    np.savetxt(
        folder / "survey.csv",
        np.column_stack([*places, *arrays.values()]),
        "%.17g",
        ",",
        header=",".join(names),
        comments="",
    )
    (folder / "job.toml").write_text(JOB + more)
    return folder / "job.toml"


def test_a_job_does_what_python_does_and_leaves_its_input(tmp_path, monkeypatch):
    monkeypatch.setattr("aem.processing.plan._LONGEST", 150)
    monkeypatch.setattr("aem.processing.plan._PIECE", 100)
    job = write_survey(tmp_path, more=THINNED)
    before = (tmp_path / "survey.csv").read_bytes()
    result, table = aem.run(job), aem.read_table(tmp_path / "survey.csv")
    parts = [
        aem.Observations(aem.builtin_system(name), {"z": z}, {"z": aem.noise_model(z, floor, 3)})
        for name, z, floor in (
            ("helicopter-low", -1e12 * table["LM"], 0.3),
            ("helicopter-high", -1e12 * table["HM"], 0.003),
        )
    ]
    survey = aem.Survey(
        parts, aem.Geometry(table["height"], txrx_dx=-13, txrx_dz=2), x=table["x"], y=0
    )
    done = aem.process(survey, aem.Processing(cull=True, stack=(20, 120), spacing=100))
    np.testing.assert_array_equal(result.record, done.record)
    np.testing.assert_allclose(
        result.observed, np.hstack([one.secondary["z"] for one in done.observations])
    )
    assert result.culled.any() and (tmp_path / "survey.csv").read_bytes() == before
    assert "stack = [20.0, 120.0]" in result.attrs["job"]


@pytest.mark.parametrize("method", ["sbs", "aao", "lpc", "three-pass"])
def test_it_comes_before_every_method(tmp_path, method):
    job = write_survey(tmp_path, more="spacing = 50\nmax_height = 43.9\n")
    outcome = command("invert", job, "--method", method)
    assert outcome.exit_code == 0 and "a ringing coupling" in outcome.output, outcome.output
    assert "could not be" not in outcome.output and "whole soundings" in outcome.output
    result = aem.open_result(tmp_path / "output")
    np.testing.assert_array_equal(result.culled > 0, result.observed.isnull())
    assert result.misfit.quantile(0.9) < 3 and result.sizes["sounding"] == 81


def test_a_posterior_has_it_too(tmp_path):
    job = write_survey(tmp_path, more="spacing = 900\n")
    result = aem.run(job, method=aem.MonteCarlo(max_layers=3, chains=2, max_evaluations=500))
    assert result.culled.any() and result.observed.isnull().any()


@pytest.mark.slow
def test_a_stopped_run_resumes_unless_its_edits_changed(tmp_path):
    job = write_survey(tmp_path, 4400, THINNED + 'edits = "edits.csv"\n')
    (tmp_path / "edits.csv").write_text("line,fiducial,use\n10,101,off\n")
    whole, cancel = aem.run(job, output=tmp_path / "whole"), threading.Event()
    with pytest.raises(CancelledError):
        aem.run(job, threads=1, cancel=cancel, progress=lambda done, _: done and cancel.set())
    assert len(list(tmp_path.glob("output/*.checkpoint/processing*.block"))) == 1
    (tmp_path / "edits.csv").write_text("line,fiducial,use\n10,102,off\n")
    assert "edits, maps or protected areas changed" in command("invert", job).output
    (tmp_path / "edits.csv").write_text("line,fiducial,use,note\n10,101,off,a fence\n")
    xarray.testing.assert_identical(aem.run(job), whole)
    assert whole.reason[1] == "culled: switched off in the edits file"


@pytest.mark.slow
def test_ranks_write_the_same(tmp_path):
    job = write_survey(tmp_path, 9000, THINNED)
    for words in (["invert", "-o", "ranks"], ["process", "-o", "ranks.csv"]):
        subprocess.run([*mpiexec(2), *AEM, words[0], job, *words[1:]], check=True, cwd=tmp_path)
    xarray.testing.assert_identical(aem.open_result(tmp_path / "ranks"), aem.run(job))
    command("process", job, "-o", tmp_path / "alone.csv")
    assert (tmp_path / "alone.csv").read_text() == (tmp_path / "ranks.csv").read_text()


@pytest.mark.parametrize("name", ["clean.dat", "clean.csv", "clean.nc"])
def test_the_cleaned_table_has_the_tables_own_signs_and_units(tmp_path, name):
    job = write_survey(tmp_path, more=THINNED)
    outcome = command("process", job, "-o", tmp_path / name)
    assert outcome.exit_code == 0 and "Wrote 41 soundings" in outcome.output
    table, result = aem.read_table(tmp_path / name), aem.run(job)
    np.testing.assert_allclose(-1e12 * table["HM"], result.observed[:, 18:], rtol=1e-6)
    kept = result.noise.where(result.culled == 0)[:, :18]
    np.testing.assert_allclose(1e12 * table["LM_processed_noise"], kept, rtol=1e-6)
    np.testing.assert_array_equal(table["HM_culled"], result.culled[:, 18:])
    np.testing.assert_array_equal(table["fid"], result.fiducial)
    assert command("process", job, "-o", tmp_path / name).exit_code == 2
    assert (
        "is an input"
        in command("process", job, "-o", tmp_path / "survey.csv", "--overwrite").output
    )
    assert not list(tmp_path.glob("*.checkpoint"))


@pytest.mark.slow
def test_the_check_and_the_report_say_what_is_culled(tmp_path):
    job = write_survey(tmp_path, more='max_monitor = "auto"\n')
    assert (
        "line 21: processing.max_monitor: this needs the monitor's field"
        in command("check", job).output
    )
    job.write_text(job.read_text().replace("[input]", '[input]\npowerline_monitor = "plm"'))
    said = command("check", job).output
    assert "a high power-line monitor" in said and "Nothing looks wrong" in said
    aem.products.write_report(aem.run(job), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "What was culled from line 10" in page and "a smooth coupling" in page
    assert "every sounding that was kept has a model" in page
    job.write_text(job.read_text() + "max_height = 12\n")
    assert (
        "most of the data are culled, 100% of them for flown too high"
        in command("check", job).output
    )


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("stack = [1, 2, 3]", "line 21: processing.stack: stack needs one number"),
        ('stack = "wide"', "line 21: processing.stack: "),
        ('edits = "none.csv"', "none.csv"),
        ("culled = true", "did you mean 'cull'"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, more, words):
    outcome = command("process", write_survey(tmp_path, 30, more))
    assert (
        outcome.exit_code == 2 and words in outcome.output and outcome.output.count("line 21") < 2
    )


def test_a_job_without_processing_has_nothing_to_write(project):
    assert "asks for no processing" in command("process", project.toml()).output
