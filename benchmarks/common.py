"""What the benchmarks share: their command line, timing, and tables of figures."""

import argparse
import contextlib
import inspect
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

import aem

T = TypeVar("T")

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("AEM_SHARED") or ROOT.parent / "shared").resolve()
DATA = SHARED / "data"
AEM = [sys.executable, "-m", "aem"]
MPIEXEC = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
RESULT = "output/inversion.output.nc"  # from the job's folder
IS_TINY = "--tiny" in sys.argv

sys.path.append(str(ROOT / "tests"))  # some scripts use the synthetic earths of tests/helpers


# The command line


def size(full: T, tiny: T) -> T:
    """Return the size at which the manual's figures are measured, or with --tiny the other."""
    return tiny if IS_TINY else full


def command_line(description: str, parts: Sequence[str]) -> argparse.ArgumentParser:
    """Return a parser of the arguments that every script takes."""

    def known(name: str) -> str:
        if name not in parts:
            raise argparse.ArgumentTypeError(f"choose from {', '.join(parts)}")
        return name

    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    listed = f"by default all of: {' '.join(parts)}"
    parser.add_argument("parts", nargs="*", type=known, default=parts, metavar="PART", help=listed)
    parser.add_argument("--tiny", action="store_true", help="only show that the script works")
    return parser


def run_parts(description: str, *functions: Callable[..., None]) -> None:
    """Run the functions that the command line names, in the order given here.

    A function's parameter is the path of one of ga-aem's programs, or None. It comes from the
    option of the same name.
    """
    parts = {function.__name__.replace("_", "-"): function for function in functions}
    programs = {name: inspect.signature(part).parameters for name, part in parts.items()}
    parser = command_line(description, list(parts))
    for program in sorted(set().union(*programs.values())):
        parser.add_argument(f"--{program}", type=os.path.abspath, metavar="PATH", help="ga-aem's")
    arguments = parser.parse_args()
    for name, part in parts.items():
        if name in arguments.parts:
            print(f"\n## {name}")
            with workspace():
                part(*(getattr(arguments, program) for program in programs[name]))


@contextlib.contextmanager
def workspace() -> Iterator[None]:
    """Work in an empty temporary folder, with the numerical libraries kept to one thread."""
    for library in ("OPENBLAS", "OMP", "NUMBA", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    warnings.simplefilter("ignore", aem.AemWarning)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), threadpool_limits(1):
        yield


def heading(*names: str) -> None:
    """Start a Markdown table."""
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


# Timing


class Usage(NamedTuple):
    """What a process used, and what it printed."""

    wall: float  # s
    cpu: float  # s
    memory: float  # peak resident MB
    output: str


# A child's peak memory starts from its parent's, so this small process stands between them.
_WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
sys.exit(status)
"""


def measure(command: Sequence[object], folder: Path | None = None, **variables: str) -> Usage:
    """Run a command with those extra environment variables. Exit if it fails."""
    watched = [sys.executable, "-S", "-c", _WATCHER, *map(str, command)]
    process = subprocess.run(
        watched, cwd=folder, env=os.environ | variables, capture_output=True, text=True
    )
    if process.returncode:
        sys.exit(f"{command} failed:\n{process.stdout[-2000:]}{process.stderr[-2000:]}")
    output, _, last_line = process.stdout.rstrip().rpartition("\n")
    return Usage(*map(float, last_line.split()), output)


def calling(function: Callable[..., None], *arguments: str | int) -> list[str]:
    """Return the arguments with which another Python calls a function of these scripts."""
    script = Path(inspect.getfile(function))
    imports = f"import sys; sys.path.insert(0, {str(script.parent)!r}); import {script.stem}"
    return ["-c", f"{imports}; {script.stem}.{function.__name__}(*{arguments!r})"]


def timed(work: Callable[..., T], *arguments: object, **keywords: object) -> tuple[T, float]:
    """Return the result of one call, and its CPU seconds."""
    start = time.process_time()
    result = work(*arguments, **keywords)
    return result, time.process_time() - start


def cpu_time(work: Callable[[], object], repeats: int = 7) -> float:
    """Return the median CPU seconds of a call, after one more to warm up."""
    work()
    return float(np.median([timed(work)[1] for _ in range(size(repeats, tiny=1))]))


def instruction_sets() -> list[str]:
    """Return those that this processor can run, the best first."""
    names = []
    for name in ("avx512", "avx2", "neon", "portable"):
        with contextlib.suppress(aem.InputError), environment("AEM_INSTRUCTION_SET", name):
            aem.forward(aem.builtin_system("central-loop"), aem.Earth(0.01), aem.Geometry(30))
            names.append(name)
    return size(names, tiny=names[:1])


@contextlib.contextmanager
def environment(name: str, value: str) -> Iterator[None]:
    """Set an environment variable for a while."""
    before = os.environ.get(name, "")
    os.environ[name] = value
    try:
        yield
    finally:
        os.environ[name] = before


def forward_times(
    system: aem.System, earth: aem.Earth, geometry: aem.Geometry
) -> tuple[float, float]:
    """Return the CPU seconds of one forward model, alone and with its Jacobian.

    Each earth is modelled at 50 heights, so that nothing can be reused.
    """
    raised = replace(geometry, tx_height=geometry.tx_height + np.linspace(0, 1, 50)[:, None])
    models = len(raised.tx_height) * len(earth.conductivity)
    alone = cpu_time(lambda: aem.forward(system, earth, raised, threads=1), 31)
    both = cpu_time(lambda: aem.forward(system, earth, raised, ["conductivity"], threads=1), 31)
    return alone / models, both / models
