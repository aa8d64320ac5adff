"""How much memory there is, and the refusal of work that needs more."""

import contextlib
import os
import re
from pathlib import Path

from aem.errors import InputError

_LOCAL_SIZES = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",  # as in "4(x2),3"; the first machine is rank 0's
)


def ranks_here() -> int:
    """How many ranks mpiexec or srun started on this machine."""
    counts = (re.match(r"[1-9]\d*", os.environ.get(name, "")) for name in _LOCAL_SIZES)
    return next((int(count[0]) for count in counts if count), 1)


def available_memory(limit: float | None = None, others: float = 0.0) -> float:
    """Bytes that this process may still take; or the user's `limit`, which is in GB.

    Each other rank on this machine is about to take `others` times as much as this one.
    """
    if limit is not None:
        return 1e9 * limit
    import psutil

    free = float(psutil.virtual_memory().available)
    # Containers and batch queues set a limit of their own.
    with contextlib.suppress(OSError, ValueError):
        group = Path(Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                free = min(free, int(Path("/sys/fs/cgroup", folder, "memory.max").read_text()))
    free /= 1 + others * (ranks_here() - 1)
    if hasattr(psutil, "RLIMIT_AS") and (most := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, most - psutil.Process().memory_info().vms)
    return free


def require_memory(
    needed: float, what: str, mend: str, limit: float | None = None, others: float = 0.0
) -> None:
    if needed > (available := available_memory(limit, others)):
        shared = f" for each of {ranks_here()} ranks here" if others and ranks_here() > 1 else ""
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:.1f} GB is "
            f"{'free' + shared if limit is None else 'the limit'}; {mend}"
        )
