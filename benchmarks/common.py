"""What the benchmarks share. Import it before NumPy: it keeps numerical libraries to one thread."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"

SHARED = Path(os.environ.get("AEM_SHARED") or Path(__file__).parents[2] / "shared").resolve()
AEM = [sys.executable, "-m", "aem"]
MPIEXEC = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"


class Usage(NamedTuple):
    wall: float  # s
    cpu: float  # s
    memory: float  # peak resident MB
    output: str


# A child's peak memory starts from its parent's, so a small process stands between them.
_WATCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
sys.exit(status)
"""


def measure(command: Sequence[object], folder: Path | None = None, **variables: str) -> Usage:
    """Run a whole process."""
    start = time.perf_counter()
    watched = [sys.executable, "-S", "-c", _WATCHER, *map(str, command)]
    run = subprocess.run(
        watched, cwd=folder, env=os.environ | variables, capture_output=True, text=True
    )
    if run.returncode:
        sys.exit(f"{command} failed:\n{run.stdout[-2000:]}{run.stderr[-2000:]}")
    output, _, last = run.stdout.rstrip().rpartition("\n")
    cpu, memory = map(float, last.split())
    return Usage(time.perf_counter() - start, cpu, memory, output)


def cpu_time(work: Callable[[], object], repeats: int = 7) -> float:
    """The median CPU seconds of a call, after one to warm up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return sorted(times)[repeats // 2]


def write_survey(folder: Path, columns: list[Any], runs: list[list[Any]], job: str) -> Path:
    """Each run holds some soundings' values, by column. Returns the job's path."""
    from aem.formats.staging import staged
    from aem.formats.tables.writing import write_table

    def chunks(wanted: Sequence[int]) -> Iterator[list[Any]]:
        return ([run[i] for i in wanted] for run in runs)

    with staged() as staging:
        write_table(staging, folder / "survey.dat", columns, chunks, ["dfn"])
        staging.write_text(folder / "job.toml", job)
    return folder / "job.toml"


def heading(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
