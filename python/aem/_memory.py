"""How much memory there is, and the refusal of work that needs more."""

import contextlib
from pathlib import Path

from aem.errors import InputError


def available_memory(limit: float | None = None) -> float:
    """Bytes that this process may still take; or the user's `limit`, which is in GB."""
    if limit is not None:
        return 1e9 * limit
    import psutil

    free = float(psutil.virtual_memory().available)
    if hasattr(psutil, "RLIMIT_AS") and (most := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, most - psutil.Process().memory_info().vms)
    # Containers and batch queues set a limit of their own.
    with contextlib.suppress(OSError, ValueError):
        group = Path(Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                free = min(free, int(Path("/sys/fs/cgroup", folder, "memory.max").read_text()))
    return free


def require_memory(needed: float, what: str, mend: str, limit: float | None = None) -> None:
    if needed > (available := available_memory(limit)):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:.1f} GB is "
            f"{'free' if limit is None else 'the limit'}; {mend}"
        )
