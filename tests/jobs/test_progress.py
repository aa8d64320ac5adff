"""What long work says of its progress and its cost, and how it is shared among processes."""

import itertools
import subprocess
import sys
import time

import psutil
import pytest

import aem
from aem import _pool, _progress
from aem.formats.tables.reading import open_table
from aem.formats.tables.table import TableOptions
from helpers.projects import command

SHARED_WORK = """
import os, sys, time
from aem._pool import Processes

def task():
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(float(sys.argv[1]))
    return 1 / int(sys.argv[2])

print(sum(Processes(2).run([task] * 6, "tasks")))
"""


def test_a_log_gets_the_time_left_soon_and_then_seldom(monkeypatch):
    lines, now = [], 0
    monkeypatch.setattr(time, "monotonic", lambda: now)
    with _progress.shown_progress(lines.append) as progress:
        for now in range(601):
            progress.advance(10 * now, 6000)
    assert lines[0] == "30 of 6,000 soundings (0%); about 10 minutes left"
    assert 20 <= len(lines) <= 24 and lines[-1].endswith("seconds left")


def test_a_pass_through_a_file_is_shown_but_not_told_to_a_callback(monkeypatch):
    lines, heard, clock = [], [], iter(range(1000))
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    with _progress.shown_progress(lines.append) as progress:
        assert list(_progress.tracked("abcde", 45, "records read", 10)) == list("abcde")
        assert progress.unit == "soundings" and not progress.is_working
    assert lines[0] == "20 of 45 records read (44%); about 2 seconds left"
    with _progress.progress_for(lambda *news: heard.append(news)):
        assert len(list(_progress.tracked("abcde", 45, "records read", 10))) == 5
    assert not heard


def test_a_draft_shows_its_counting_and_its_trials(monkeypatch, tmp_path):
    clock, table = itertools.count(), aem.datasets.demo_folder() / "survey.dat"
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    systems = "helicopter-low", "helicopter-high"
    assert (
        " likely trials (" in command("init", table, *systems, "-o", tmp_path / "job.toml").output
    )
    (table := tmp_path / "long.csv").write_text("x,y\n" + f"{1:.47f},{2:.47f}\n" * 100_000)
    lines = []
    with _progress.shown_progress(lines.append):
        assert open_table(table, TableOptions()).count() == 100_000
    assert " of 10 MB counted (" in lines[0]


@pytest.mark.parametrize(
    "method", ["sbs", "aao", "lpc", "three-pass", "bunches", "mcmc", "amortised"]
)
def test_the_check_estimates_the_time_and_the_memory(method):
    said = command("check", aem.datasets.demo_folder() / "job.toml", "--method", method).output
    assert "\nTime          about " in said and "\nMemory        about " in said


def test_copies_do_the_work_and_pass_on_their_errors():
    good, bad = (
        subprocess.run(
            [sys.executable, "-c", SHARED_WORK, "0.05", one], capture_output=True, text=True
        )
        for one in "10"
    )
    *workers, total = good.stdout.split()
    assert len(set(workers)) == 2 and total == "6.0" and "ZeroDivisionError" in bad.stderr


def test_a_process_that_has_jax_is_not_copied(monkeypatch):
    monkeypatch.setattr("threading.active_count", lambda: 1)
    monkeypatch.delitem(sys.modules, "jax", raising=False)
    assert _pool.can_fork()
    monkeypatch.setitem(sys.modules, "jax", sys)
    assert not _pool.can_fork()


def test_copies_end_when_their_parent_is_killed():
    with subprocess.Popen(
        [sys.executable, "-c", SHARED_WORK, "60", "1"], stdout=subprocess.PIPE
    ) as parent:
        copies = [psutil.Process(int(parent.stdout.readline())) for _ in range(2)]
        parent.kill()
        try:
            assert parent.communicate(timeout=20)[0] == b""  # the pipe closes when all have ended
        except subprocess.TimeoutExpired:
            for one in copies:
                one.kill()
            raise
