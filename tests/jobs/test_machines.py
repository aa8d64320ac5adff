"""Batch queues, containers and other systems' paths."""

import ntpath
import os
import signal
import subprocess
import time
from pathlib import Path, PureWindowsPath

import pytest

import aem
from aem import _memory
from aem.formats.text import relative_path
from aem.methods.ranks import launched_world
from helpers.manual import ROOT


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_STEP_NUM_TASKS": "4"},
        {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "1", "PMI_SIZE": "4"},
    ],
)
def test_an_interactive_slurm_shell_is_one_process(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert launched_world() is None and _memory.ranks_here() == 1


def test_a_second_copy_that_srun_started_without_mpi_stops(monkeypatch):
    monkeypatch.setenv("SLURM_PROCID", "1")
    with pytest.raises(aem.InputError, match="--mpi"):
        launched_world()


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job", "slurm/memory.max"),
        ("7:memory:/slurm/job", "memory/slurm/job/memory.limit_in_bytes"),
        ("7:memory:/docker/0a1b", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_control_group_is_seen(tmp_path, line, file):
    for name, text in (("proc/self/cgroup", f"3:cpu:/\n{line}"), (f"sys/fs/cgroup/{file}", "4000")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(_memory._cgroup_limits(tmp_path)) == [4000]


def test_a_path_on_another_drive_stays_absolute(monkeypatch):
    monkeypatch.setattr(os.path, "relpath", ntpath.relpath)
    found = relative_path(Path("D:/logs/a.log"), Path("C:/survey"))
    assert PureWindowsPath(found).parts[-2:] == ("logs", "a.log") and ".." not in found.parts


@pytest.mark.skipif(os.name == "nt", reason="Slurm's scripts need a POSIX shell")
def test_the_slurm_script_asks_to_be_requeued_before_its_time_is_up(tmp_path):
    for name, body in (("srun", "touch started; sleep 2"), ("scontrol", 'echo "$@" > asked')):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    variables = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    with subprocess.Popen(["bash", ROOT / "examples/slurm.sh"], cwd=tmp_path, env=variables) as run:
        while run.poll() is None and not (tmp_path / "started").exists():
            time.sleep(0.01)
        run.send_signal(signal.SIGUSR1)
    assert (tmp_path / "asked").read_text() == "requeue 7\n"
