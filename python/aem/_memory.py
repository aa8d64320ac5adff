"""How much memory there is, and the refusal of work that needs more."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from aem.errors import InputError

_LOCAL_SIZES = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",  # as in "4(x2),3"; the first machine is rank 0's
)


def ranks_here() -> int:
    """Return how many ranks mpiexec or srun started on this machine."""
    if "SLURM_PTY_PORT" in os.environ and not os.environ.keys() & set(_LOCAL_SIZES[:-1]):
        return 1  # an interactive shell
    counts = (re.match(r"[1-9]\d*", os.environ.get(name, "")) for name in _LOCAL_SIZES)
    return next((int(count[0]) for count in counts if count), 1)


def _cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the limits of this process's control groups (version 1 or 2) and their parents."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        path = Path(group.lstrip("/"))
        for folder in (path, *path.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())


def available_memory(limit: float | None = None, others: float = 0.0) -> float:
    """Return the bytes that this process may still take; or the user's `limit`, which is in GB.

    Each other rank on this machine is about to take `others` times as much as this one.
    """
    if limit is not None:
        return 1e9 * limit
    import psutil

    # Containers and batch queues set a limit of their own.
    free = float(min([psutil.virtual_memory().available, *_cgroup_limits()]))
    free /= 1 + others * (ranks_here() - 1)
    ulimit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0] if hasattr(psutil, "RLIMIT_AS") else 0
    if ulimit > 0:
        free = min(free, ulimit - psutil.Process().memory_info().vms)
    return free


def require_memory(
    needed: float, what: str, mend: str, limit: float | None = None, others: float = 0.0
) -> None:
    """Raise InputError if `what` needs more bytes than there are. `mend` says what to do."""
    available = available_memory(limit, others)
    if needed > available:
        shared = f" for each of {ranks_here()} ranks here" if others and ranks_here() > 1 else ""
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:.1f} GB is "
            f"{'free' + shared if limit is None else 'the limit'}; {mend}"
        )
