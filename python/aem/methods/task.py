"""What a method is given: soundings a block at a time, options, and whatever else is known."""

import time
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from aem._arrays import Integers
from aem._progress import duration, tracked
from aem.inversion.placement import require_positions
from aem.inversion.problem import Problem
from aem.inversion.search.sharpening import require_sharpenable
from aem.inversion.sounding_solver import SoundingSolver
from aem.inversion.variables import data_variables
from aem.survey.logs import BoreholeLog
from aem.survey.result import Variables, block_slices, join
from aem.survey.survey import Survey, survey_variables

if TYPE_CHECKING:
    import xarray

_READ_AT_ONCE, _NEIGHBOURS = 2048, 200  # soundings


@dataclass(frozen=True)
class Block:
    survey: Survey
    problem: Problem
    reasons: NDArray[Any]  # why each sounding cannot be inverted; empty if it can

    def described(self, found: Variables) -> Variables:
        """What a method found, with the soundings' positions and data."""
        return survey_variables(self.survey) | found | data_variables(self.survey, self.problem)


class Soundings(Protocol):
    """A survey, in memory or in a file."""

    @property
    def records(self) -> range | Integers:
        """Each sounding's row in its source."""

    @property
    def read(self) -> Callable[[Any], Block]:
        """Turns a parcel into a block. Both it and the parcel can be sent to another rank."""

    def parcels(self, size: int, skip: Container[int] = ()) -> Iterator[tuple[int, Any]]:
        """The soundings, `size` at a time and numbered from 0; but not the numbers in `skip`."""

    def neighbourhoods(
        self, size: int, offsets: Integers, skip: Container[int]
    ) -> Iterator[tuple[Any, Integers]]:
        """For each of those parcels, a wider one with the soundings that lie so many rows from its
        own; and where those are in it, (sounding, offset), or -1."""


def neighbour_rows(
    own: Integers, count: int, size: int, offsets: Integers, skip: Container[int]
) -> Iterator[tuple[Integers, Integers]]:
    """`Soundings.neighbourhoods`, as rows among `count`."""
    for index, block in enumerate(block_slices(len(own), size)):
        if index not in skip:
            near = own[block, None] + offsets
            rows = np.unique(near[exists := (near >= 0) & (near < count)])
            yield rows, np.where(exists, np.searchsorted(rows, near), -1)


@dataclass(frozen=True)
class Task:
    soundings: Soundings
    sample: Block  # some soundings from all over the survey
    solver: SoundingSolver  # the regularisation and the solver's options
    options: Any  # the method's own
    logs: Sequence[BoreholeLog] = ()
    models: Mapping[str, "xarray.Dataset"] = field(default_factory=dict)  # by name, for messages
    previous: "xarray.Dataset | None" = None
    ranks: int = 1

    def __post_init__(self) -> None:
        require_sharpenable(self.sample.problem.parameters, self.solver.regularisation)

    def blocks(self, size: int = _READ_AT_ONCE) -> Iterator[Block]:
        return (self.soundings.read(parcel) for _, parcel in self.soundings.parcels(size))

    def read_whole(
        self, describe: Callable[[Block], Variables]
    ) -> tuple[Problem, NDArray[Any], Variables]:
        """Every sounding, why each cannot be inverted, and what `describe` keeps of them."""
        blocks = tracked(
            self.blocks(), len(self.soundings.records), "soundings read", _READ_AT_ONCE
        )
        parts = ((one.problem, one.reasons, describe(one)) for one in blocks)
        problems, reasons, described = zip(*parts, strict=True)
        return Problem.join(problems), np.concatenate(reasons), join(described)

    def require_positions(self) -> None:
        """Raises InputError if the soundings have no positions, or have them in degrees."""
        first, spread = next(self.blocks(_NEIGHBOURS)).survey, self.sample.survey
        require_positions(np.r_[first.x, spread.x], np.r_[first.y, spread.y])


_PROGRAM, _THREAD = 1.0e8, 4e7  # bytes


def time_needed(task: Task, effort: float = 1.0) -> list[tuple[str, str]]:
    """By a trial. The method does `effort` times the work of inverting each sounding alone."""
    sample, count = task.sample, len(task.soundings.records)
    rows = np.flatnonzero(sample.reasons == "")
    if not len(rows):
        return []
    rows = rows[:: -(-2 * len(rows) // task.solver.block_size(sample.problem, 512, 1))]
    with threadpool_limits(1, "blas"):
        for some in (rows[:1], rows):  # the first makes what all will share
            start = time.perf_counter()
            task.solver.solve(sample.problem.take(some), sample.reasons[some])
    seconds = (time.perf_counter() - start) / len(rows) * count * effort
    return [("Time", f"about {duration(seconds)} of one processor, which threads or ranks share")]


def memory_by_blocks(task: Task, held: float = 0.0) -> list[tuple[str, str]]:
    """For a method that holds so many bytes of every sounding between its steps."""
    first = _PROGRAM + _THREAD + held * len(task.soundings.records)
    return [
        ("Memory", f"about {first / 1e9:.1f} GB, and {_THREAD / 1e9:.2f} for each further thread")
    ]
