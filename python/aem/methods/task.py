"""What a method is given: soundings a block at a time, options, and whatever else is known."""

import abc
import itertools
import time
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from aem._arrays import Floats, Integers, evenly
from aem._progress import duration, tracked
from aem.errors import located
from aem.inversion.calibration import calibrated
from aem.inversion.data_layout import Coil
from aem.inversion.options import Calibration
from aem.inversion.parameters import Unknowns
from aem.inversion.placement import require_positions
from aem.inversion.problem import Problem
from aem.inversion.search.sharpening import require_sharpenable
from aem.inversion.sounding_solver import SoundingSolver
from aem.inversion.variables import data_variables
from aem.physics.system import AnySystem
from aem.survey.logs import BoreholeLog
from aem.survey.result import Variables, block_slices, join
from aem.survey.survey import Survey, survey_variables, take_soundings

if TYPE_CHECKING:
    import xarray

SAMPLE_SIZE = 200  # soundings, on which decisions about a whole survey rest
READ_AT_ONCE = 2048  # soundings


@dataclass(frozen=True)
class Block:
    """Some soundings, as they were measured and as they will be solved."""

    survey: Survey
    problem: Problem
    reasons: NDArray[Any]  # why each sounding cannot be inverted; empty if it can

    @property
    def sound_rows(self) -> Integers:
        """The soundings that can be inverted."""
        return np.flatnonzero(self.reasons == "")

    @property
    def faults(self) -> list[str]:
        """What could not be read, whether or not the inversion needs it."""
        return []

    def take(self, rows: slice | Integers) -> "Block":
        return Block(take_soundings(self.survey, rows), self.problem.take(rows), self.reasons[rows])

    def place(self, row: int) -> str:
        """Say which sounding that is, for a message."""
        return f"record {np.asarray(self.survey.record)[row]}"

    def fault_at(self, row: int) -> str:
        """Say why that sounding cannot be inverted, and which it is."""
        return f"{self.place(row)}: {self.reasons[row]}"

    def proportional_noise(self, coil: Coil) -> Floats | None:
        """Return the part of a coil's noise that is a share of its data, if that is known."""
        return None

    def described(self, outcome: Variables) -> Variables:
        """Add the soundings' positions and data to what a method found."""
        return survey_variables(self.survey) | outcome | data_variables(self.survey, self.problem)


# Reads a block when it is called, so that the worker does that work. It can be pickled, for MPI.
Chunk = Callable[[], Block]


class Soundings(abc.ABC):
    """A survey with its unknowns, in memory or in a file, which is read a block at a time."""

    @property
    @abc.abstractmethod
    def records(self) -> range | Integers:
        """Each sounding's row in its source."""

    @property
    @abc.abstractmethod
    def surveys(self) -> Sequence["Soundings"]:
        """Each of the surveys that it joins; or just itself."""

    @abc.abstractmethod
    def chunks(self, size: int, skip: Container[int] = ()) -> Iterator[tuple[int, Chunk]]:
        """Yield the soundings `size` at a time, numbered from 0; but not the numbers in `skip`."""

    def neighbourhoods(
        self, size: int, offsets: Integers, skip: Container[int]
    ) -> Iterator[tuple[Chunk, Integers]]:
        """Yield a wider chunk for each of those, with the soundings that lie so many rows from its
        own; and where those are in it, (sounding, offset), or -1."""
        raise NotImplementedError("no method that takes several surveys needs these")

    @abc.abstractmethod
    def sample(self) -> Block:
        """Read up to `SAMPLE_SIZE` soundings from all over the survey."""

    @abc.abstractmethod
    def unknowns(self) -> Unknowns:
        """Return what is solved for, and its priors; of the first survey, if there are several."""

    @abc.abstractmethod
    def calibrated(self) -> Self:
        """Return it with its coil pairs' calibration solved for, if that was asked for."""

    @abc.abstractmethod
    def with_depth(self, depth: float) -> Self:
        """Return it with layers that reach so many metres."""

    def place(self, *key: str | int) -> str:
        """Return the start of a message about that key of its job; nothing if it has no job."""
        return ""

    def mend(self, in_job: str, in_python: str) -> str:
        """Choose the advice that suits the way in which it was given."""
        return in_python

    def with_line_names(self, variables: Variables) -> Variables:
        """Add the lines' names to a finished block, if its soundings were read without them."""
        return variables

    def blocks(self, size: int = READ_AT_ONCE) -> Iterator[Block]:
        """Read every sounding."""
        return (read() for _, read in self.chunks(size))

    def sound_sample(self) -> Problem | None:
        """Return the sample's soundings that can be inverted, or else the first that can."""
        for block in itertools.chain([self.sample()], self.blocks()):
            if len(block.sound_rows):
                return block.problem.take(block.sound_rows)
        return None

    def calibrated_systems(self, options: Calibration | None) -> Sequence[AnySystem]:
        """Solve for the systems' calibration. Return none unless there are options and data."""
        if options is None or (sample := self.sound_sample()) is None:
            return ()
        with located(self.place("calibration")):
            return calibrated(sample, options)


def neighbour_rows(
    own: Integers, count: int, size: int, offsets: Integers, skip: Container[int]
) -> Iterator[tuple[Integers, Integers]]:
    """Yield what `Soundings.neighbourhoods` does, but as rows among `count`."""
    for index, block in enumerate(block_slices(len(own), size)):
        if index not in skip:
            near = own[block, None] + offsets
            exists = (near >= 0) & (near < count)
            rows = np.unique(near[exists])
            yield rows, np.where(exists, np.searchsorted(rows, near), -1)


@dataclass(frozen=True)
class Task:
    """All that a method is given."""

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

    def blocks(self, size: int = READ_AT_ONCE) -> Iterator[Block]:
        return self.soundings.blocks(size)

    def read_whole(
        self, describe: Callable[[Block], Variables]
    ) -> tuple[Problem, NDArray[Any], Variables]:
        """Read every sounding. Return them, their reasons, and what `describe` keeps of them."""
        blocks = tracked(self.blocks(), len(self.soundings.records), "soundings read", READ_AT_ONCE)
        parts = ((block.problem, block.reasons, describe(block)) for block in blocks)
        problems, reasons, described = zip(*parts, strict=True)
        return Problem.join(problems), np.concatenate(reasons), join(described)

    def require_positions(self) -> None:
        """Raise InputError if the soundings have no positions, or have them in degrees."""
        first, spread = next(self.blocks(SAMPLE_SIZE)).survey, self.sample.survey
        require_positions(np.r_[first.x, spread.x], np.r_[first.y, spread.y])


_PROGRAM, _THREAD = 1.0e8, 4e7  # bytes, as measured for the program itself and for each thread


def time_needed(task: Task, effort: float = 1.0) -> list[tuple[str, str]]:
    """Time a trial, for a method that does `effort` times the work of inverting soundings alone."""
    sample, count = task.sample, len(task.soundings.records)
    rows = sample.sound_rows
    if not len(rows):
        return []
    block_size = task.solver.block_size(sample.problem, 512, 1)
    rows = rows[evenly(2 * len(rows), block_size)]  # up to half a block
    with threadpool_limits(1, "blas"):
        for some in (rows[:1], rows):  # the first makes what all will share
            start = time.perf_counter()
            task.solver.solve(sample.problem.take(some), sample.reasons[some])
    seconds = (time.perf_counter() - start) / len(rows) * count * effort
    return [("Time", f"about {duration(seconds)} of one processor, which threads or ranks share")]


def memory_by_blocks(task: Task, held: float = 0.0) -> list[tuple[str, str]]:
    """Estimate the memory of a method that holds so many bytes a sounding between its steps."""
    first = _PROGRAM + _THREAD + held * len(task.soundings.records)
    return [
        ("Memory", f"about {first / 1e9:.1f} GB, and {_THREAD / 1e9:.2f} for each further thread")
    ]
