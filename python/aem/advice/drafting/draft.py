"""A job in the making, in which every value has its reason; and the trial fits that judge it."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from aem._progress import report
from aem.advice import thresholds
from aem.advice.drafting.delivery import Delivery
from aem.errors import AemWarning, InputError
from aem.formats.places import Choice, Document, Key, Places, as_document
from aem.formats.tables.table import take_rows
from aem.inversion.calibration import calibrated
from aem.inversion.options import Solver
from aem.inversion.problem import Problem, usable
from aem.inversion.sounding_solver import TrialFit
from aem.jobs.binding import Binder
from aem.jobs.loading import completed, inversion_job
from aem.jobs.toml_files import Entry, seen_from, spell, toml_text

_Option = TypeVar("_Option")
_TABLES = ("input", "system", "geometry", "processing", "calibration", "polarisation", "earth")
_TRIAL_EARTH = {"layers": 24, "depth": 600.0, "first_thickness": 2.0}
_TRIAL_SOLVER = Solver(min_improvement=2, max_iterations=thresholds.PATIENT_ITERATIONS)
_USUAL_TRIALS = 50  # for the progress bar, as their number is not known beforehand


@dataclass(frozen=True)
class Draft:
    """A job's choices by key. `draft[key]` is a value or None; `draft | choices` a new draft."""

    choices: Mapping[Key, Choice]

    def __or__(self, changes: Mapping[Key, Choice]) -> "Draft":
        return Draft({**self.choices, **changes})

    def __getitem__(self, key: Key) -> Any:
        return self.choices[key].value if key in self.choices else None

    def without(self, *prefix: str | int) -> "Draft":
        kept = [key for key in self.choices if key[: len(prefix)] != prefix]
        return Draft({key: self.choices[key] for key in kept})

    def with_value(self, key: Key, value: Any) -> "Draft":
        """Return the draft with another value for a key, and the same reason."""
        return self | {key: replace(self.choices.get(key, Choice(None)), value=value)}

    def with_remark(self, key: Key, remark: str, is_guess: bool = True) -> "Draft":
        return self | {key: self.choices[key].also(remark, is_guess)}

    def document(self) -> Document:
        """Return the job as it would be read from its file."""
        return as_document({key: choice.value for key, choice in self.choices.items()})

    def _in_order(self) -> list[tuple[Key, Choice]]:
        keys = sorted(self.choices, key=lambda key: (_TABLES.index(str(key[0])), key[1:-1]))
        return [(key, self.choices[key]) for key in keys]

    def toml(self, folder: Path, heading: str) -> str:
        """Write the job as if it lay in `folder`, with each reason above its key."""
        entries = (
            Entry(key, seen_from(folder, choice.value), above=marked_reason(choice))
            for key, choice in self._in_order()
        )
        return toml_text(entries, heading)

    def account(self) -> Iterator[tuple[str, Choice]]:
        """Yield each choice that has a reason, under a label such as "system 1 z data"."""
        for key, choice in self._in_order():
            if choice.why:
                parts = key if key[0] == "system" else key[1:]
                words = (part if isinstance(part, str) else str(part + 1) for part in parts)
                yield " ".join(words), choice


def guess(value: Any, why: str) -> Choice:
    return Choice(value, why, is_guess=True)


def in_table(table: Key, choices: Mapping[str, Choice]) -> dict[Key, Choice]:
    """Return choices under their full keys, given that of their table, such as ("system", 0)."""
    return {(*table, name): choice for name, choice in choices.items()}


def marked_reason(choice: Choice) -> str:
    return f"GUESS: {choice.why}" if choice.is_guess else choice.why


def brief_value(choice: Choice) -> str:
    """Write a choice's value in few enough characters for one column of an account."""
    if choice.value is None:
        return ""
    text = spell(choice.value.name if isinstance(choice.value, Path) else choice.value)
    return text if len(text) < 50 else f"{text[:24]} ... {text[-14:]}"


def expression(name: str, factor: float) -> str:
    """Write a field times a factor, as a job spells it."""
    signed = f"-{name}" if factor < 0 else name
    return signed if abs(factor) == 1 else f"{signed} * {abs(factor):.9g}"


@dataclass
class Trials:
    """Inverts a few of a delivery's soundings as a draft says, to see how well it fits."""

    delivery: Delivery
    count: int = 0  # of fits so far

    def problem(self, draft: Draft) -> Problem:
        """Return soundings from all over the survey. Raise InputError if none can be inverted."""
        source, sample = self.delivery.source, self.delivery.sample
        places = Places(self.delivery.path, {})
        document = draft.without("processing").document()
        document["earth"] = _TRIAL_EARTH | {"conductivity": draft["earth", "conductivity"] or 0.01}
        spare = 4 * thresholds.DRAFT_TRIED  # as some will be unusable
        rows = np.unique(np.linspace(0, len(sample) - 1, spare).astype(np.int64))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AemWarning)  # the finished job is checked
            job, places = completed(inversion_job(document, places), places, source)
            block = Binder(job, places, source).reader().read(take_rows(sample, rows))
        sound = usable(block.reasons)
        problem = block.problem.take(sound[:: int(np.ceil(len(sound) / thresholds.DRAFT_TRIED))])
        if job.calibration:
            systems = calibrated(problem, job.calibration)
            return replace(problem, data=replace(problem.data, systems=systems))
        return problem

    def fit(self, problem: Problem) -> TrialFit:
        report(self.count, max(_USUAL_TRIALS, self.count + 10), "likely trials")
        self.count += 1
        return TrialFit(problem, _TRIAL_SOLVER)

    def misfit_of(self, problem: Problem) -> float:
        """Return the median misfit. No fit counts as better than the noise."""
        return max(self.fit(problem).median_misfit, 1.0)

    def misfit(self, draft: Draft) -> float:
        """Return a draft's median misfit, which is infinite if it cannot be run."""
        try:
            return self.misfit_of(self.problem(draft))
        except InputError:
            return np.inf


def best_fitting(options: Sequence[_Option], misfits: Sequence[float]) -> list[_Option]:
    """Return the options that fit about as well as the best, in their order."""
    limit = max(thresholds.FITTED, thresholds.FITS_ALIKE * min(misfits, default=0))
    return [option for option, misfit in zip(options, misfits, strict=True) if misfit <= limit]
