"""Runs that are stopped, resumed or shared among ranks, as real processes."""

import os
import resource
import signal
import subprocess
import sys
import time

import pytest
import xarray

import aem
from helpers.checkpoints import stop_before_discarding
from helpers.projects import AEM, Project, command, mpiexec

# The nested search makes for small, slow blocks, so that a short survey can be caught half done.
SLOW = '[solver]\nsearch = "nested"\n[output]\ntable = "inversion.output.dat"\n'
RECORDS = 125


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("unbroken"))
    project.fly(RECORDS)
    return project.run(project.toml(more=SLOW)), project.result.with_suffix(".dat").read_bytes()


@pytest.fixture
def job(project):
    project.fly(RECORDS)
    return project.toml(more=SLOW)


def blocks(project):
    return sorted(project.result.with_suffix(".checkpoint").glob("*.block"))


def start(project, arguments, count=2):
    """A run that has finished `count` blocks."""
    process = subprocess.Popen(
        [*map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        # A shell's background job would hand down its deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while len(blocks(project)) < count:
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.005)
    return process


def stop(project, job, how=signal.SIGKILL):
    process = start(project, [*AEM, "invert", job, "--threads", 1])
    process.send_signal(how)
    return process.communicate(timeout=60)[0], process.returncode


def assert_is_whole(project, unbroken):
    xarray.testing.assert_identical(aem.open_result(project.result), unbroken[0])
    assert project.result.with_suffix(".dat").read_bytes() == unbroken[1]
    assert sorted(path.suffix for path in project.result.parent.iterdir()) == [
        ".dat",
        ".dfn",
        ".nc",
    ]


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_resumes_to_the_identical_result(project, job, unbroken, how):
    output, status = stop(project, job, how)
    assert how == signal.SIGKILL or (
        status == 130 and "resume" in output and "Traceback" not in output
    )
    assert [path.suffix for path in project.result.parent.iterdir()] == [".checkpoint"]
    first = blocks(project)[0]
    first.write_bytes(first.read_bytes()[:-9] + bytes(9))  # as after a power cut
    kept = 25 * (len(blocks(project)) - 1)
    assert f"({kept} resumed" in command("invert", job).output
    assert_is_whole(project, unbroken)


@pytest.mark.parametrize("limit", [10_000, 100_000])
@pytest.mark.slow
def test_a_full_disk_loses_nothing_that_was_finished(project, job, unbroken, limit):
    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    full = subprocess.run(
        [*AEM, "invert", job], preexec_fn=fill_disk, capture_output=True, text=True, timeout=120
    )
    assert full.returncode == 1 and "resume" in full.stderr and "Traceback" not in full.stderr, (
        full.stderr
    )
    assert [path.suffix for path in project.result.parent.iterdir()] == [".checkpoint"]
    assert bool(blocks(project)) == (limit > 10_000)
    assert command("invert", job).exit_code == 0
    assert_is_whole(project, unbroken)


def test_a_changed_job_system_or_input_is_noticed(project, job):
    stop(project, job)
    finished, original = blocks(project), project.data.read_text()
    changes = {
        "the job changed": lambda: project.toml(("depth = 140", "depth = 150"), more=SLOW),
        "the data file changed": lambda: project.data.write_text(
            original.replace("1010", "1011", 1)
        ),
        "the header changed": lambda: project.file(
            "survey.hdr", (project.folder / "survey.hdr").read_text().replace("DTM", "DEM")
        ),
    }
    for words, change in changes.items():
        project.write()
        project.toml(more=SLOW)
        change()
        outcome = command("invert", job)
        assert outcome.exit_code == 2 and words in outcome.output and blocks(project) == finished
    assert "resumed" not in command("invert", job, "--overwrite").output


def test_a_finished_result_is_replaced_only_on_request_and_only_when_the_new_is_whole(project, job):
    project.run(project.toml())
    old = project.result.read_bytes()
    outcome = command("invert", project.toml(more=SLOW))
    assert outcome.exit_code == 2 and "--overwrite" in outcome.output
    process = start(project, [*AEM, "invert", job, "--overwrite", "--threads", 1])
    assert "another run" in command("invert", job, "--overwrite").output
    process.kill()
    process.communicate()
    assert command("invert", job).exit_code == 2 and project.result.read_bytes() == old
    assert (
        "resumed" in command("invert", job, "--overwrite").output
        and project.result.read_bytes() != old
    )


def test_a_run_stopped_while_its_files_take_their_names_still_resumes(project):
    with stop_before_discarding():
        assert command("invert", project.con()).exit_code == 130
    assert "12 resumed" in command("invert", project.con()).output
    assert command("invert", project.con()).exit_code == 2


@pytest.mark.parametrize(
    ("ranks", "threads"), [(2, 1), (3, 2), pytest.param(16, 1, marks=pytest.mark.slow)]
)
def test_ranks_write_the_serial_result(project, job, unbroken, ranks, threads):
    run = subprocess.run(
        [*mpiexec(ranks), *AEM, "invert", job, "--threads", str(threads)],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert run.returncode == 0 and run.stdout.count("Inverted 125 of 125") == 1, run.stderr
    assert_is_whole(project, unbroken)


IN_COPIES = """
import os, sys
from aem.cli import main
from aem.inversion import sounding_solver
first, minimise = os.getpid(), sounding_solver.minimise
def watched(objective):
    if os.getpid() != first:
        {}
    return minimise(objective)
sounding_solver.minimise = watched
main()
"""


def in_copies(job, statement):
    words = [sys.executable, "-c", IN_COPIES.format(statement), "invert", job, "--threads", "4"]
    return subprocess.run(words, capture_output=True, text=True, timeout=120)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux copies the process")
def test_copies_of_the_process_stand_in_for_many_threads(project, job, unbroken):
    killed = in_copies(job, "os.kill(os.getpid(), 9)")
    assert killed.returncode and "fewer threads" in killed.stderr and not project.result.exists()
    run = in_copies(job, "print('in a copy', file=sys.stderr, flush=True)")
    assert run.returncode == 0 and "in a copy" in run.stderr, run.stderr
    assert_is_whole(project, unbroken)


def test_bad_input_is_reported_once_by_many_ranks(project):
    job = project.toml(("-EMZ", "-EMQ"))
    run = subprocess.run(
        [*mpiexec(3), *AEM, "invert", job], capture_output=True, text=True, timeout=120
    )
    assert (
        run.returncode == 2
        and run.stderr.count("no field 'EMQ'") == 1
        and "Traceback" not in run.stderr
    )


@pytest.mark.parametrize(
    ("rank", "fault"), [(1, "1 / 0"), (0, "1 / 0"), (1, "os.kill(os.getpid(), 9)")]
)
def test_a_failing_rank_ends_the_job(project, job, rank, fault):
    script = f"""
import os
from aem.cli import main
from aem.inversion import sounding_solver
if os.environ["PMI_RANK"] == "{rank}":
    sounding_solver.minimise = lambda objective: {fault}
main()
"""
    run = subprocess.run(
        [*mpiexec(2), sys.executable, "-c", script, "invert", job], capture_output=True, timeout=120
    )
    assert run.returncode != 0 and not project.result.exists()


def test_ranks_that_cannot_reach_each_other_do_not_all_write(project):
    alone = subprocess.run(
        [*AEM, "invert", project.con()],
        env=os.environ | {"OMPI_COMM_WORLD_SIZE": "2"},
        capture_output=True,
        text=True,
    )
    assert alone.returncode == 2 and "each is alone" in alone.stderr
