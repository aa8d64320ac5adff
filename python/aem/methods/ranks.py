"""MPI ranks: finding them, and sums and exchanges that cost nothing when there is only one."""

import itertools
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from aem._arrays import Floats, Integers
from aem._extras import install_command
from aem.errors import InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")

_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")
_SET_BY_MPIEXEC = {"OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE"}


def launched_world() -> "Intracomm | None":
    """Return the ranks that mpiexec or srun started, if there is more than one."""
    # An interactive shell that srun started has a job step's variables, but is only one process.
    if "SLURM_PTY_PORT" in os.environ and not os.environ.keys() & _SET_BY_MPIEXEC:
        return None
    sizes = [int(size) for name in _SIZES if (size := os.environ.get(name, "")).isdigit()]
    if not sizes and "PMIX_RANK" not in os.environ and os.environ.get("SLURM_PROCID", "0") != "0":
        raise InputError(
            "srun started several copies without MPI, and only the first runs; give srun its "
            "--mpi option, or start one task"
        )
    expected = sizes[0] if sizes else None
    if expected == 1 or (expected is None and "PMIX_RANK" not in os.environ):
        return None
    try:
        import mpi4py

        mpi4py.rc.thread_level = "funneled"
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"several ranks were started, but MPI cannot be loaded ({error}). Load your cluster's "
            f"MPI module, or add mpich to this command, and run:\n  {install_command('mpi')}"
        ) from None
    if expected and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"{expected} ranks were started, but each is alone; use the mpiexec of the MPI library "
            "that mpi4py loads, or give srun its --mpi option"
        )
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


@dataclass(frozen=True)
class Ranks:
    """The ranks that work together. Each must call the same methods, in the same order."""

    comm: "Intracomm | None" = None

    @property
    def rank(self) -> int:
        return self.comm.rank if self.comm else 0

    @property
    def size(self) -> int:
        return self.comm.size if self.comm else 1

    def everyone(self, value: T) -> list[T]:
        """Return each rank's value, in order."""
        return self.comm.allgather(value) if self.comm else [value]

    def total(self, value: Any) -> Any:
        """Return the sum over the ranks. Rank 0 sends it out, so all get the same digits."""
        if not self.comm:
            return value
        if not isinstance(value, np.ndarray) or not value.ndim:
            return self.comm.bcast(self.comm.reduce(value))
        value = np.ascontiguousarray(value)
        summed = np.empty_like(value)
        self.comm.Reduce(value, summed)
        self.comm.Bcast(summed)
        return summed

    def joined(self, rows: Floats) -> Floats:
        return np.concatenate(self.everyone(rows))

    def collected(self, rows: Floats) -> Floats | None:
        """Return all ranks' rows on rank 0, and None elsewhere."""
        parts = self.comm.gather(rows) if self.comm else [rows]
        return np.concatenate(parts) if parts else None

    def deal(self, part: Callable[[int], T] | None) -> T:
        """Rank 0 makes each rank's part in turn and sends it, so no message holds more than one."""
        if part is None:
            return self._roomy().recv(source=0)  # type: ignore[no-any-return]
        for rank in range(1, self.size):
            self._roomy().send(part(rank), dest=rank)
        return part(0)

    def _roomy(self) -> Any:
        """Return the communicator, without MPI's limit of 2 GiB on a message."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm)

    def bounds(self, count: int) -> Integers:
        """Rank r owns the items from bounds[r] to before bounds[r + 1]."""
        return np.arange(self.size + 1) * count // self.size


class Halo:
    """Moves rows between their owners and the ranks that need copies, and no others."""

    def __init__(self, ranks: Ranks, count: int, needed: Integers) -> None:
        """`needed` are the rows that this rank uses, rising. They include all its own."""
        self._comm, bounds = ranks.comm, ranks.bounds(count)
        cuts = np.searchsorted(needed, bounds)
        spans = [slice(start, end) for start, end in itertools.pairwise(cuts)]
        self._own, self.size = spans[ranks.rank], len(needed)
        asked = [needed[span] - start for span, start in zip(spans, bounds, strict=False)]
        wanted = self._comm.alltoall(asked) if self._comm else asked
        others = [rank for rank in range(ranks.size) if rank != ranks.rank]
        self._copies = {rank: spans[rank] for rank in others if len(asked[rank])}
        self._lent = {rank: wanted[rank] for rank in others if len(wanted[rank])}

    def _swap(self, outgoing: dict[int, Floats], incoming: dict[int, Floats]) -> None:
        if self._comm:
            requests = [self._comm.Irecv(rows, rank) for rank, rows in incoming.items()]
            requests += [self._comm.Isend(rows, rank) for rank, rows in outgoing.items()]
            for request in requests:
                request.Wait()

    def gather(self, own: Floats) -> Floats:
        """Return the needed rows, from each rank's own."""
        if not self._comm:
            return own
        rows = np.empty((self.size, own.shape[1]))
        rows[self._own] = own
        lent = {rank: np.ascontiguousarray(own[index]) for rank, index in self._lent.items()}
        self._swap(lent, {rank: rows[span] for rank, span in self._copies.items()})
        return rows

    def add_back(self, rows: Floats) -> Floats:
        """The transpose of `gather`: each owner gets the sum of all copies of its rows, which
        it adds in place."""
        returned = {
            rank: np.empty((len(index), rows.shape[1])) for rank, index in self._lent.items()
        }
        self._swap({rank: rows[span] for rank, span in self._copies.items()}, returned)
        own = rows[self._own]
        for rank, index in self._lent.items():
            own[index] += returned[rank]
        return own
