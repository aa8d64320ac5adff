"""What many cores cannot share, the speed-up that this projects, and the traffic of 16 ranks.

All at once on ranks needs PETSc, and is left out without it.
"""

import argparse
import importlib.util
import json
import pickle
import resource
import sys
import tempfile
import time
from pathlib import Path

from common import MPIEXEC, heading, measure, row

# isort: split
import all_at_once
import first_release
import numpy as np

import aem
from aem import _core
from aem._progress import Progress
from aem.cli.terminal import keep_freed_memory
from aem.jobs.running.launch import launched_world
from aem.jobs.running.run import Request, run_job
from aem.methods import sharing

CORES, RANKS = 64, 16


def in_the_core(job: Path, output: Path) -> dict[str, float]:
    """The CPU time of one thread, and how much of it the core's kernels take without the lock."""
    inside = 0.0

    def timed(kernel):
        def run(*arguments):
            nonlocal inside
            start, found = time.thread_time(), kernel(*arguments)
            inside += time.thread_time() - start
            return found

        return run

    _core.Predictor.run = timed(_core.Predictor.run)
    _core.Chain.advance = timed(_core.Chain.advance)
    for name in ("regularised_steps", "covariances", "precision_steps", "correlate"):
        setattr(_core, name, timed(getattr(_core, name)))
    start = time.process_time()
    run_job(Request(job, None, 1, output, True), Progress())
    return {"whole": time.process_time() - start, "inside": inside}


def on_copies(job: Path, output: Path) -> dict[str, float]:
    """The first process's time alone, its CPU time while the others work, and theirs."""
    marks = []

    def mark(done: int = 0, total: int = 0) -> None:
        marks.append((done < total, time.perf_counter(), time.process_time()))

    mark()
    run_job(Request(job, None, 4, output, True), Progress(mark))
    mark()
    is_shared, wall, cpu = np.array(marks).T
    others = resource.getrusage(resource.RUSAGE_CHILDREN)
    return {
        "alone": np.diff(wall) @ (1 - is_shared[:-1]),
        "meanwhile": np.diff(cpu) @ is_shared[:-1],
        "shared": others.ru_utime + others.ru_stime,
    }


def on_ranks(job: Path, output: Path) -> dict[str, float] | None:
    """The messages that rank 0 sends and receives, and its memory."""
    world, sizes = launched_world(), []
    if world.rank:
        return sharing.serve(world, 1)

    def counted(name):
        def call(self, *arguments, **keywords):
            found = getattr(world, name)(*arguments, **keywords)
            message = found if name in ("recv", "gather", "allgather") else arguments[0]
            sizes.append(len(pickle.dumps(message)))
            return found

        return call

    # PETSc knows a communicator by the name of its class.
    names = ["send", "recv", "gather", "allgather", "reduce", "bcast"]
    names += ["Reduce", "Bcast", "Isend", "Irecv"]
    members = {name: counted(name) for name in names} | {"__module__": type(world).__module__}
    comm = type("Intracomm", (type(world),), members)(world)
    run_job(Request(job, None, 1, output, True), Progress(), comm)
    sharing.dismiss(world, None)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"count": len(sizes), "bytes": sum(sizes), "largest": max(sizes), "memory": memory}


PROBES = {one.__name__: one for one in (in_the_core, on_copies, on_ranks)}


def probed(name: str, job: Path, *launcher: object) -> dict[str, float]:
    command = [*launcher, sys.executable, __file__, "--probe", name, job, job.parent / name]
    # MPICH's shared-memory sums spin, which is very slow with more ranks than processors.
    return json.loads(measure(command, MPIR_CVAR_DEVICE_COLLECTIVES="none").output.splitlines()[-1])


def serial_share(jobs: dict[str, tuple[Path, int]]) -> None:
    heading(
        "job", "soundings", "outside the core", "shared, µs", "alone, µs", "meanwhile, µs",
        f"projected on {CORES} cores",
    )  # fmt: skip
    for name, (job, count) in jobs.items():
        one, many = probed("in_the_core", job), probed("on_copies", job)
        projected = many["alone"] + max(many["meanwhile"], many["shared"] / (CORES - 1))
        row(
            name,
            f"{count:,}",
            f"{1 - one['inside'] / one['whole']:.0%}",
            *(f"{1e6 * many[key] / count:,.0f}" for key in ("shared", "alone", "meanwhile")),
            f"{sum(many.values()) / projected:.0f} times",
        )


def traffic(jobs: dict[str, tuple[Path, int]]) -> None:
    heading(
        f"job on {RANKS} ranks", "messages", "kB a sounding", "largest, MB", "rank 0's peak MB",
        "from one rank, decades",
    )  # fmt: skip
    for name, (job, count) in jobs.items():
        if not (job.parent / "in_the_core").exists():
            probed("in_the_core", job)
        found = probed("on_ranks", job, MPIEXEC, "-n", RANKS)
        one, many = (
            np.log10(aem.open_result(job.parent / way).conductivity)
            for way in ("in_the_core", "on_ranks")
        )
        row(
            name,
            f"{found['count']:,}",
            f"{found['bytes'] / count / 1e3:.1f}",
            f"{found['largest'] / 1e6:.1f}",
            f"{found['memory']:.0f}",
            f"{abs(one - many).max().item():.1g}",
        )


def synthetic(folder: Path, method: str, count: int) -> tuple[Path, int]:
    (folder := folder / method).mkdir()
    job = all_at_once.make_survey(folder, count)
    text = job.read_text().replace('"aao"', f'"{method}"')
    job.write_text(text if method in ("aao", "lpc") else text.replace("log =", "# "))
    return job, count


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--soundings", type=int, default=20_480)
    parser.add_argument("--probe", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.probe:
        keep_freed_memory()
        if found := PROBES[given.probe[0]](*map(Path, given.probe[1:])):
            print(json.dumps(found))
        sys.exit()
    with tempfile.TemporaryDirectory() as temporary:
        folder, count = Path(temporary), given.soundings
        jobs = {name: (job, count) for name, job in first_release.real_jobs(folder, count)}
        jobs["lateral correlation"] = synthetic(folder, "lpc", count)
        serial_share(jobs | {"Monte Carlo": synthetic(folder, "mcmc", 32)})
        del jobs["geotem"], jobs["menindee-skytem"]
        if importlib.util.find_spec("petsc4py"):
            jobs["all at once"] = synthetic(folder, "aao", count)
        traffic(jobs)
