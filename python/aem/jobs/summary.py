"""How well a run fitted its data."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.survey.result import REASONS, Status, Variables

_EXAMPLES = 5


def is_unfitted(median_misfit: float, target: float) -> bool:
    """By so much that the job must hold a mistake."""
    return median_misfit > 10 * max(target, 1)


@dataclass
class Summary:
    result: Path
    target: float
    table: Path | None = None
    resumed: int = 0  # soundings that an earlier run had finished
    seconds: float = 0.0
    statuses: Counter[int] = field(default_factory=Counter)
    misfits: list[Floats] = field(default_factory=list)
    earlier: list[Floats] = field(default_factory=list)  # of the steps before the last
    failures: list[str] = field(default_factory=list)  # the first few
    whole: list[str] = field(default_factory=list)  # what is said of the survey as a whole

    def add(self, block: Variables) -> Variables:
        status = block["status"].data
        self.statuses.update(status.tolist())
        self.misfits.append(block["misfit"].data[status < Status.BAD_INPUT])
        self.failures += (
            block["reason"]
            .data[status >= Status.BAD_INPUT][: _EXAMPLES - len(self.failures)]
            .tolist()
        )
        if "single_misfit" in block:
            self.earlier.append(
                np.array([block[f"{k}_misfit"].data for k in ("single", "correlated")])
            )
        if "overall_misfit" in block:
            self.whole = list(_whole_survey_lines(block))
        return block

    @property
    def failed(self) -> int:
        return self.statuses[Status.BAD_INPUT] + self.statuses[Status.FAILED]

    def failure_lines(self) -> list[str]:
        more = self.failed - len(self.failures)
        return [
            *self.failures,
            *([f"and {more:,} more; see 'reason' in the result"] if more else []),
        ]

    def __str__(self) -> str:
        total, misfit = self.statuses.total(), np.concatenate(self.misfits)
        resumed = f" ({self.resumed:,} resumed from an earlier run)" if self.resumed else ""
        lines = [
            f"Inverted {len(misfit):,} of {total:,} soundings in {self.seconds:.1f} s{resumed}."
        ]
        if len(misfit):
            median, high = np.percentile(misfit, [50, 90])
            lines.append(
                f"Misfit PhiD (target {self.target:g}): median {median:.2f}, 90th centile "
                f"{high:.2f}, worst {misfit.max():.2f}"
            )
        if len(misfit) and self.earlier:
            single, correlated = np.nanmedian(np.hstack(self.earlier), axis=1)
            lines.append(
                f"Median PhiD of the single models {single:.2f}, and correlated {correlated:.2f}"
            )
        for status in (Status.FITTED, Status.STALLED, Status.ITERATION_LIMIT):
            if count := self.statuses[status]:
                who = "As a whole:" if self.whole else f"{count:>11,} {count / total:6.1%} "
                lines.append(f"{who} {REASONS[status]}")
        if self.failed:
            lines.append(f"{self.failed:>11,} {self.failed / total:6.1%}  could not be inverted:")
            lines += [f"{'':22}{line}" for line in self.failure_lines()]
        lines += self.whole
        if len(misfit) and is_unfitted(float(np.median(misfit)), self.target):
            lines.append("Most soundings are far from fitted; 'aem check' looks for the cause.")
        lines.append(f"Result: {self.result}")
        return "\n".join(lines + ([f"Table:  {self.table}"] if self.table else []))


def _whole_survey_lines(block: Variables) -> Iterator[str]:
    history = block["history_misfit"].data
    overall = float(block["overall_misfit"].data)
    robust = (
        "" if np.isclose(overall, history[-1]) else f" ({history[-1]:.2f} without wild soundings)"
    )
    yield f"Whole survey: PhiD {overall:.2f}{robust} after {len(history) - 1} iterations"
    if "log_name" in block:
        counts = block["log_segments"].data > 0
        line = f"Logs: {np.count_nonzero(counts)} of {len(counts)} count"
        if counts.any():
            median = np.median(block["log_difference"].data[counts])
            line += f"; median RMS difference {median:.2f} decades"
        yield line + (
            "" if counts.all() else f"; left out: {', '.join(block['log_name'].data[~counts])}"
        )
