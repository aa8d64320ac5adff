"""What a method of inversion is: a `Method` that describes it, and an `Inversion` that runs it."""

import abc
import pkgutil
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from aem._extras import require_extra
from aem._options import Options
from aem.errors import InputError

if TYPE_CHECKING:
    from aem.methods.context import BlockSolver, Context
    from aem.methods.task import Task
    from aem.survey.result import Variables

# What only some methods use, of all that a job or a call may give.
Input = Literal[
    "logs",
    "models",
    "previous",
    "regularisation",
    "covariance",
    "polarisation",
    "neighbours",
    "surveys",
]


@dataclass(frozen=True)
class Method:
    """Describes a method. It must be quick to import, as every command lists the methods."""

    name: str  # as in `--method aao`
    title: str  # in words, as "all at once"
    inversion: str  # "module:Class" of its `Inversion`, which is imported when it is needed
    options: type[Options] | None = None
    table: str = ""  # that holds those options in a TOML job
    accepts: tuple[Input, ...] = ("regularisation", "covariance")
    result: Literal["layers", "volume"] = "layers"
    extra: tuple[str, str] | None = None  # of aem, and a package that it brings, if it needs one
    # Values of its later options, with which it finishes a run that release 1.0 began.
    first_options: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def default_options(self) -> Options | None:
        return self.options() if self.options else None

    def readied(self, task: "Task") -> "Inversion":
        """Ready the method for a task, or raise InputError before any long work is done."""
        if task.sample.problem.parameters.is_chargeable and "polarisation" not in self.accepts:
            raise InputError(
                f"{self.title} cannot solve for polarisation; invert sample by sample or all at "
                "once, or leave the polarisation out"
            )
        if task.sample.problem.data.surveys and "surveys" not in self.accepts:
            raise InputError(
                f"{self.title} takes one survey at a time; tie several together all at once or by "
                "lateral correlation"
            )
        if self.extra:
            require_extra(*self.extra)
        return pkgutil.resolve_name(self.inversion)(task)  # type: ignore[no-any-return]


class Inversion(abc.ABC):
    """One method, readied for one task. Its constructor refuses what it cannot do."""

    def __init__(self, task: "Task") -> None:
        self.task = task

    def describe(self) -> list[tuple[str, str]]:
        """Return labelled lines for `aem check`: what will be done, and what it will cost."""
        return []

    def block_size(self, workers: int) -> int:
        """Return how many soundings are solved, and kept in a checkpoint, together."""
        task = self.task
        return task.solver.block_size(task.sample.problem, len(task.soundings.records), workers)

    @abc.abstractmethod
    def run(self, context: "Context") -> Generator["Variables", None, None]:
        """Yield the result's variables, for one run of soundings after another."""

    def summarise(self, result: "Variables") -> list[str]:
        """Return lines to print at the end, from the misfits and all that is not by sounding."""
        return []


class BlockwiseInversion(Inversion):
    """A method whose last step takes each block of soundings alone."""

    @abc.abstractmethod
    def solvers(self, context: "Context") -> Sequence["BlockSolver"]:
        """Do whatever needs the whole survey, and return what finishes each block."""

    def run(self, context: "Context") -> Generator["Variables", None, None]:
        is_finished = context.soundings_finished() == context.total
        return context.solve([] if is_finished else self.solvers(context))
