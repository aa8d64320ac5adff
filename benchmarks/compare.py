"""This installation's speed beside another's, on workloads of a few seconds each.

A shared machine's speed can change twofold within seconds. So the two run at the same time, on the
same processors, where both meet the same speed. A ratio is this one's CPU time over the other's, so
one above 1 means that this one is slower. The other may be release 1.1.0 or any later.
"""

import contextlib
import os
import shutil
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import common
import numpy as np
import workloads
from common import heading, measure, row, size

import aem

# A workload writes its input, and returns the arguments of each Python process that is to be timed.
Commands = list[list[object]]
Workload = Callable[[int], Commands]  # of the number of threads
TINY = 30  # soundings
OUTPUT = "output"  # removed before each run


# What the processes run, where that is not a command of `aem`.


def _forward(count: int, threads: int) -> None:
    random = np.random.default_rng(0)
    earth = aem.Earth(10 ** random.uniform(-3, 0, (count, 30)), aem.layer_thicknesses(30, 300))
    geometry = aem.Geometry(random.uniform(110, 130, count), txrx_dx=-108, txrx_dz=-52)
    for derivatives in ([], ["conductivity"]) * 20:
        aem.forward(aem.builtin_system("tempest"), earth, geometry, derivatives, threads=threads)


def _invert(count: int, threads: int, is_chargeable: bool = False) -> None:
    surfaces = workloads.folded_surfaces(23.0 * np.arange(count), np.zeros(count))
    earth, options = aem.Earth(workloads.STRATA, -np.diff(surfaces)), {}
    if is_chargeable:
        lens = {"chargeability": [0, 0.5, 0, 0], "time_constant": 1e-3, "exponent": 0.6}
        earth = aem.Earth(workloads.STRATA / 20, -np.diff(surfaces), **lens)
        options["polarisation"] = aem.Polarisation()
    geometry = workloads.helicopter_at(35)
    survey = aem.Survey(
        workloads.helicopter_data(earth, geometry, np.random.default_rng(0)), geometry
    )
    layers = aem.layer_thicknesses(30, 300)
    aem.invert(survey, conductivity=aem.Prior(0.01), thickness=layers, threads=threads, **options)


def _read_table(times: int) -> None:
    for _ in range(times):
        dict(aem.read_table("survey.dat"))


def _forward_3d(cell_size: int, threads: int) -> None:
    system, x = aem.builtin_system("helicopter-high"), np.linspace(-50, 50, 8)
    mesh = aem.volume.design_mesh(system, x=x, y=0, cell_size=cell_size, conductivity=0.02)
    cells = np.where(mesh.cell_centers[:, 2] < 0, 0.02, 1e-8)
    aem.volume.forward(system, mesh, cells, x=x, y=0, geometry=aem.Geometry(50), threads=threads)


# The workloads. Their sizes were chosen by trial, to take 1 to 3 s on one thread.


def _aem(*arguments: object) -> list[object]:
    return ["-m", "aem", *arguments]


def _helicopter_job(method: str, count: int, threads: int) -> Commands:
    job = workloads.write_folded_survey(size(count, TINY), method)
    return [_aem("invert", job, "--threads", threads)]


def _tempest_job(method: str, count: int, threads: int) -> Commands:
    count = size(count, TINY)
    job = workloads.write_tempest_survey(count, per_line=count // 3)
    return [_aem("invert", job, "--method", method, "--threads", threads)]


def _monte_carlo(threads: int) -> Commands:
    job = workloads.write_folded_survey(2, "mcmc")
    job.write_text(f"{job.read_text()}[monte_carlo]\nmax_evaluations = {size(25_000, tiny=1000)}\n")
    return [_aem("invert", job, "--threads", threads)]


def _processing(threads: int) -> Commands:
    job = workloads.write_tempest_survey(size(4000, TINY), workloads.CULL_AND_STACK)
    return [_aem("process", job, "--output", f"{OUTPUT}/processed.dat", "--threads", threads)]


def _reading(_: int) -> Commands:
    workloads.write_tempest_survey(size(100_000, TINY))
    return [common.calling(_read_table, size(6, tiny=1))]


def _check(_: int) -> Commands:
    return [_aem("check", workloads.write_tempest_survey(size(20_000, TINY)))]


def _init(_: int) -> Commands:
    workloads.write_tempest_survey(size(20_000, TINY))
    return [_aem("init", "survey.dat", "tempest", "--output", f"{OUTPUT}/job.toml")]


def _products(threads: int) -> Commands:
    result = workloads.write_basin_result(*size((600, 200), tiny=(2 * TINY, TINY)))
    options = size(workloads.PRODUCT_OPTIONS, tiny=("--only=sections",))
    return [_aem("products", result, "--output", OUTPUT, *options, "--threads", threads)]


def _start_up(threads: int) -> Commands:
    """The help, and the least that a job and a program can do."""
    job = _aem("invert", workloads.write_folded_survey(2, "sbs"), "--threads", threads)
    return [*[_aem("--help")] * size(5, tiny=1), job, common.calling(_invert, 2, threads)]


WORKLOADS: dict[str, Workload] = {
    "forward": lambda threads: [common.calling(_forward, size(2000, TINY), threads)],
    "job": partial(_tempest_job, "sbs", 3000),
    "python": lambda threads: [common.calling(_invert, size(3000, TINY), threads)],
    "all-at-once": partial(_helicopter_job, "aao", 600),
    "correlation": partial(_helicopter_job, "lpc", 1500),
    "three-pass": partial(_tempest_job, "three-pass", 1200),
    "bunches": partial(_tempest_job, "bunches", 450),
    "monte-carlo": _monte_carlo,
    "polarisation": lambda threads: [common.calling(_invert, size(300, tiny=3), threads, True)],
    "processing": _processing,
    "reading": _reading,
    "check": _check,
    "init": _init,
    "products": _products,
    "start-up": _start_up,
    "3d": lambda threads: [common.calling(_forward_3d, size(100, tiny=800), threads)],
}


def _cpu_time(python: list[str], commands: Commands, folder: Path) -> float:
    shutil.rmtree(folder / OUTPUT, ignore_errors=True)
    (folder / OUTPUT).mkdir()
    return sum(measure([*python, *command], folder).cpu for command in commands)


def _cpu_times(
    workload: Workload, pythons: list[list[str]], threads: int, repeats: int
) -> np.ndarray:
    """Return the CPU seconds, (repeat, Python). Each Python has its own copy of the input."""
    folders, commands = [Path(name).resolve() for name in ("this", "that")], []
    for folder in folders:
        folder.mkdir()
        with contextlib.chdir(folder):
            commands.append(workload(threads))
    with ThreadPoolExecutor(2) as pool:
        return np.array(
            [list(pool.map(_cpu_time, pythons, commands, folders)) for _ in range(repeats)]
        )


def main() -> None:
    parser = common.command_line(__doc__, list(WORKLOADS))
    against = "the other's python; by default this one's, which shows the scatter"
    parser.add_argument("--against", type=Path, metavar="PYTHON", help=against)
    parser.add_argument("--repeats", type=int, default=size(5, tiny=1), help="by default 5")
    parser.add_argument("--threads", type=int, default=1, help="by default 1")
    arguments = parser.parse_args()
    this = other = [sys.executable]
    if arguments.against:
        # With this one's PYTHONPATH, the other might import this one's package.
        other = ["env", "-u", "PYTHONPATH", str(arguments.against.absolute())]
    for name, python in (("This", this), ("The other", other)):
        with common.workspace():
            package = measure([*python, "-c", "import aem; print(aem.__version__, *aem.__path__)"])
        print(f"{name}: aem {package.output}")

    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: arguments.threads])
    heading("workload", "this, s", "the other, s", "median ratio", "least", "greatest")
    for name in arguments.parts:
        with common.workspace():
            times = _cpu_times(WORKLOADS[name], [this, other], arguments.threads, arguments.repeats)
        ratios = np.percentile(times[:, 0] / times[:, 1], [50, 0, 100])
        row(name, *(f"{least:.2f}" for least in times.min(axis=0)), *(f"{r:.3f}" for r in ratios))


if __name__ == "__main__":
    main()
