"""A method needs only to be registered; and any method shows progress and can be cancelled."""

import os
import subprocess
import threading
from concurrent.futures import CancelledError
from pathlib import Path

import numpy as np
import pytest
import xarray

import aem
from aem import methods
from aem.inversion.sounding_solver import SoundingSolver
from helpers.projects import AEM, command, mpiexec
from helpers.synthetic import SMOOTH, bird_survey

PLUGIN = Path(__file__).parent / "plugin"
NAMES = [one.name for one in methods.BUILT_IN if "regularisation" in one.accepts]


@pytest.fixture
def installed(monkeypatch):
    monkeypatch.syspath_prepend(PLUGIN)
    monkeypatch.setenv("PYTHONPATH", str(PLUGIN), prepend=os.pathsep)
    methods._from_other_packages.cache_clear()
    yield
    methods._from_other_packages.cache_clear()


@pytest.fixture
def job(project, installed):
    project.fly(4000)
    return project.toml(("[input]", 'method = "mean"\n[averaging]\nfactor = 2\n[input]'))


def assert_is_the_mean(project):
    result = aem.open_result(project.result)
    np.testing.assert_allclose(result["mean"], -2 * project.fields["EMZ"].mean(axis=1), rtol=1e-7)
    assert result.method == "mean" and "[averaging]\nfactor = 2.0" in result.job
    return result


def test_another_packages_method_runs_in_memory(installed):
    from tiny_method import Averaging

    result = aem.invert(bird_survey(), **SMOOTH, method=Averaging(factor=3))
    np.testing.assert_allclose(result["mean"], 3 * result.observed.mean("datum"))
    with pytest.raises(aem.InputError, match="factor is 0; it must be above 0"):
        Averaging(factor=0)


def test_it_is_checked_and_runs_from_the_command_line(project, job):
    checked = command("check", job, "--method", "mean").stdout
    assert "the mean of the data" in checked and "Factor        2" in checked
    assert command("invert", job).exit_code == 0
    assert_is_the_mean(project)
    wrong = project.file("wrong.toml", job.read_text().replace("factor", "facter"))
    assert (
        "line 3: averaging.facter: there is no such key; did you mean 'factor'"
        in command("check", wrong).stderr
    )


def test_it_resumes_after_a_kill(project, job):
    run = [*AEM, "invert", job, "--threads", "1"]
    assert subprocess.run(run, env=os.environ | {"KILL_AT_BLOCK": "5"}).returncode < 0
    assert "resumed from an earlier run" in command("invert", job).stdout
    assert len(np.unique(assert_is_the_mean(project).process)) == 2


def test_it_runs_on_two_ranks(project, job):
    subprocess.run([*mpiexec(2), *AEM, "invert", job], check=True, timeout=120)
    assert len(np.unique(assert_is_the_mean(project).process)) == 2


@pytest.mark.filterwarnings("ignore:.*second pass stays above")
@pytest.mark.parametrize("method", NAMES)
def test_progress_is_told_and_a_run_can_be_cancelled(method, monkeypatch):
    monkeypatch.setattr(SoundingSolver, "block_size", lambda *_: 4)
    told, stop, given = [], threading.Event(), SMOOTH | {"method": method, "threads": 1}
    aem.invert(bird_survey(), **given, progress=lambda *counts: told.append(counts))
    assert told[0] == (0, 20) and told[-1] == (20, 20) and len(told) > 5

    whole = len(told)
    told.clear()
    with pytest.raises(CancelledError):
        aem.invert(
            bird_survey(),
            **given,
            cancel=stop,
            progress=lambda done, _: (told.append(done), done and stop.set()),
        )
    assert len(told) < whole / 2


def test_a_cancelled_job_resumes_and_opens_lazily(project, monkeypatch):
    monkeypatch.setattr(SoundingSolver, "block_size", lambda *_: 2)
    stop, told = threading.Event(), []
    with pytest.raises(CancelledError):
        aem.run(
            project.toml(),
            threads=1,
            cancel=stop,
            progress=lambda done, _: done == 6 and stop.set(),
        )
    result = aem.run(project.toml(), progress=lambda done, _: told.append(done))
    assert told[0] == 6
    with aem.open_result(project.result, lazy=True) as lazy:
        assert not lazy.conductivity.variable._in_memory
        xarray.testing.assert_identical(lazy, result)
