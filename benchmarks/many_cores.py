"""What two cores gain, what 64 are projected to gain, and the messages that 16 ranks send."""

import importlib.util
import json
import pickle
import resource
import runpy
import shlex
import sys
import time
from collections.abc import Callable
from pathlib import Path

import common
import numpy as np
import workloads
from common import AEM, heading, measure, row, run_parts, size

import aem

CORES, RANKS = 64, size(16, tiny=2)
SOUNDINGS = size(20_480, tiny=40)
SURVEYS = size(workloads.MAIN_SURVEYS, tiny=workloads.MAIN_SURVEYS[:1])
PROBE_ENVIRONMENT = {
    # `aem invert` has glibc keep freed memory in this way, and `aem.run` does not.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
    # MPICH's sums in shared memory spin, which is very slow with more ranks than processors.
    "MPIR_CVAR_DEVICE_COLLECTIVES": "none",
}


def two_cores() -> None:
    """Time two threads and two ranks by the clock, beside one thread.

    A shared machine's speed drifts, so the ways take turns. Two separate runs at once show what its
    second core is worth at the time.
    """
    heading("job", "one thread, s", "two threads", "two ranks", "two separate runs")
    for name in SURVEYS:
        job = workloads.copy_of_job(name, range(SOUNDINGS // 2))
        invert = [*AEM, "invert", str(job), "--overwrite", "--threads"]
        first, second = (shlex.join([*invert, "1", "--output", folder]) for folder in "ab")
        separately = ["sh", "-c", f"{first} & {second} && wait $!"]
        ways = [*invert, 1], [*invert, 2], [common.MPIEXEC, "-n", 2, *invert, 1], separately
        rounds = [[measure(way).wall for way in ways] for _ in range(size(2, tiny=1))]
        alone, threads, ranks, both = np.mean(rounds, axis=0)
        gains = alone / threads, alone / ranks, 2 * alone / both
        row(name, f"{alone:.1f}", *(f"{gain:.2f} times" for gain in gains))


def projection() -> None:
    """Project the gain from 64 cores, from the time that the first process cannot share.

    The projected time is what the first process spends alone, plus the greater of what it does
    while the others work and their work spread over the other 63 cores.
    """

    def report(name: str, job: Path, count: int) -> None:
        (outside_the_core,) = _probe(_probe_core, job)
        shared, alone, meanwhile = times = _probe(_probe_workers, job)
        projected = alone + max(meanwhile, shared / (CORES - 1))
        each = (f"{1e6 * seconds / count:,.0f}" for seconds in times)
        row(name, f"{outside_the_core:.0%}", *each, f"{sum(times) / projected:.0f} times")

    time_headings = "shared, µs", "alone, µs", "meanwhile, µs"
    heading("job", "outside the core", *time_headings, f"projected on {CORES} cores")
    for name in SURVEYS:
        report(name, workloads.copy_of_job(name, range(SOUNDINGS)), SOUNDINGS)
    report("lateral correlation", workloads.write_folded_survey(SOUNDINGS, "lpc"), SOUNDINGS)
    sampled = size(32, tiny=2)
    job = workloads.write_folded_survey(sampled, "mcmc")
    job.write_text(job.read_text() + size("", tiny="[monte_carlo]\nmax_evaluations = 1000\n"))
    report("Monte Carlo", job, sampled)


def traffic() -> None:
    """Count what rank 0 of 16 sends and receives. All at once is left out without PETSc."""

    def report(name: str, job: Path) -> None:
        measure([*AEM, "invert", job, "--threads", 1, "--output", "alone", "--overwrite"])
        messages, total, largest, memory = _probe(_probe_messages, job, common.MPIEXEC, "-n", RANKS)
        ratio = aem.open_result("probed").conductivity / aem.open_result("alone").conductivity
        sizes = f"{total / SOUNDINGS / 1e3:.1f}", f"{largest / 1e6:.1f}", f"{memory:.0f}"
        row(name, f"{messages:,}", *sizes, f"{np.abs(np.log10(ratio)).max().item():.1g}")

    size_headings = "kB a sounding", "largest, MB", "rank 0's peak MB"
    heading(f"job on {RANKS} ranks", "messages", *size_headings, "from one rank, decades")
    report(SURVEYS[0], workloads.copy_of_job(SURVEYS[0], range(SOUNDINGS)))
    report("lateral correlation", workloads.write_folded_survey(SOUNDINGS, "lpc"))
    if importlib.util.find_spec("petsc4py"):
        report("all at once", workloads.write_folded_survey(SOUNDINGS, "aao"))


def _probe(probe: Callable[[str], None], job: Path, *launcher: object) -> list[float]:
    """Run a probe in a new process, and return the figures that it saves."""
    measure([*launcher, sys.executable, *common.calling(probe, str(job))], **PROBE_ENVIRONMENT)
    return json.loads(Path("figures.json").read_text())


def _save(*figures: float) -> None:
    Path("figures.json").write_text(json.dumps(figures))


def _run_and_mark(job: str, threads: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run a job, and describe each interval between its reports of progress.

    Returns whether work was being shared in each, and its seconds by the clock and of CPU.
    """
    marks = []

    def mark(done: int = 0, total: int = 0) -> None:
        marks.append((done < total, time.perf_counter(), time.process_time()))

    import xarray  # noqa: F401

    run = aem.run  # imports are no part of the time
    mark()
    run(job, threads=threads, output="probed", overwrite=True, progress=mark)
    mark()
    aem.open_result("probed")
    mark()
    is_shared, wall, cpu = np.transpose(marks)
    wall, cpu = np.diff(wall), np.diff(cpu)
    # `aem.run` ends by opening its result, which `aem invert` does not, so that much is taken off.
    wall[-1], cpu[-1] = -wall[-1], -cpu[-1]
    return is_shared[:-1].astype(bool), wall, cpu


def _probe_core(job: str) -> None:
    """Save the share of one thread's CPU time outside the kernels, which release the GIL."""
    from aem import _core  # nothing public tells the kernels' time from Python's

    inside = []

    def with_timer(kernel: Callable) -> Callable:
        def call(*arguments: object, **keywords: object) -> object:
            start = time.thread_time()
            result = kernel(*arguments, **keywords)
            inside.append(time.thread_time() - start)
            return result

        return call

    _core.Predictor.run = with_timer(_core.Predictor.run)
    _core.Chain.advance = with_timer(_core.Chain.advance)
    for name in ("regularised_steps", "covariances", "precision_steps", "correlate"):
        setattr(_core, name, with_timer(getattr(_core, name)))
    _, _, cpu = _run_and_mark(job, threads=1)
    _save(1 - sum(inside) / cpu.sum())


def _probe_workers(job: str) -> None:
    """Save the workers' CPU time, the first process's time alone, and its CPU time meanwhile."""
    is_shared, wall, cpu = _run_and_mark(job, threads=4)  # from four on, the workers are processes
    workers = resource.getrusage(resource.RUSAGE_CHILDREN)
    _save(workers.ru_utime + workers.ru_stime, wall[~is_shared].sum(), cpu[is_shared].sum())


def _probe_messages(job: str) -> None:
    """Save the number, total bytes and greatest bytes of rank 0's messages, and its peak MB."""
    import mpi4py

    mpi4py.rc.thread_level = "funneled"
    from mpi4py import MPI

    world, sizes = MPI.COMM_WORLD, []
    receiving = ("recv", "gather", "allgather")
    others = ("send", "reduce", "bcast", "Reduce", "Bcast", "Isend", "Irecv")

    def counting(name: str) -> Callable:
        def call(_: object, *arguments: object, **keywords: object) -> object:
            result = getattr(world, name)(*arguments, **keywords)
            sizes.append(len(pickle.dumps(result if name in receiving else arguments[0])))
            return result

        return call

    if world.rank == 0:
        # PETSc knows a communicator by the name and module of its class.
        members = {name: counting(name) for name in receiving + others}
        members["__module__"] = MPI.Intracomm.__module__
        MPI.COMM_WORLD = type("Intracomm", (MPI.Intracomm,), members)(world)
    sys.argv = ["aem", "invert", job, "--threads", "1", "--output", "probed", "--overwrite"]
    try:
        runpy.run_module("aem")
    finally:
        if world.rank == 0:
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            _save(len(sizes), sum(sizes), max(sizes), memory)


if __name__ == "__main__":
    run_parts(__doc__, two_cores, projection, traffic)
