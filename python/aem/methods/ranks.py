"""Sums and exchanges among MPI ranks, which cost nothing when there is only one."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from aem._arrays import Floats, Integers

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """Every rank must call each method, in the same order."""

    comm: "Intracomm | None" = None

    @property
    def rank(self) -> int:
        return self.comm.rank if self.comm else 0

    @property
    def size(self) -> int:
        return self.comm.size if self.comm else 1

    def everyone(self, value: T) -> list[T]:
        """Each rank's value, in order."""
        return self.comm.allgather(value) if self.comm else [value]

    def total(self, value: Any) -> Any:
        """Summed on rank 0 and then sent out, so that all get the same digits."""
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
        """All ranks' rows on rank 0, and None elsewhere."""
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
        """The communicator, without MPI's limit of 2 GiB on a message."""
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
        """The needed rows, from each rank's own."""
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
