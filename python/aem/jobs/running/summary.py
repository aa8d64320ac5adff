"""How well a run fitted its data."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.inversion.layering import depth_below_model
from aem.processing.tally import CullingTally
from aem.survey.result import WITHIN_NOISE, Status, Variables, failures, join

_EXAMPLES = 5


def is_unfitted(median_misfit: float, target: float) -> bool:
    """By so much that the job must hold a mistake."""
    return median_misfit > 10 * max(target, 1)


def _ending_order(counted: tuple[tuple[int, str], int]) -> tuple[int, bool, str]:
    status, reason = counted[0]
    return status, reason == WITHIN_NOISE, reason


@dataclass
class Summary:
    result: Path
    target: float
    table: Path | None
    resumed: int  # soundings that an earlier run had finished
    own_lines: Callable[[Variables], list[str]]  # the method's
    seconds: float = 0.0
    failed: int = 0
    _reasons: list[str] = field(default_factory=list)  # of the first few failures
    below_model: list[Floats] = field(default_factory=list)  # how far the data see
    _endings: Counter[tuple[int, str]] = field(default_factory=Counter)  # status and reason
    culling: CullingTally = field(default_factory=CullingTally)
    _blocks: list[Variables] = field(default_factory=list)

    def add(self, block: Variables) -> Variables:
        """Keeps what is small: the misfits and flags, and all that is not by sounding."""
        rows = failures(block)
        self.failed += len(rows)
        self._reasons += block["reason"].data[rows[: _EXAMPLES - len(self._reasons)]].tolist()
        self.culling.add(block)
        if "sensitivity_depth" in block:
            self.below_model.append(depth_below_model(block))
        if "status" in block:
            endings = zip(block["status"].data.tolist(), block["reason"].data, strict=True)
            self._endings.update(one for one in endings if one[0] < Status.BAD_INPUT)
        self._blocks.append(
            {
                name: one._replace(data=one.data.copy())
                for name, one in block.items()
                if (
                    name.endswith("misfit") or (one.data.dtype == np.int8 and name != "culled")
                    if one.by_sounding
                    else not self._blocks and one.data.ndim < 2
                )
            }
        )
        return block

    def failure_lines(self) -> list[str]:
        more = self.failed - len(self._reasons)
        return [*self._reasons, *[f"and {more:,} more; see 'reason' in the result"] * bool(more)]

    def __str__(self) -> str:
        found = join(self._blocks)
        total, misfit = len(found["misfit"].data), found["misfit"].data
        misfit = misfit[~np.isnan(misfit)]
        resumed = f" ({self.resumed:,} resumed from an earlier run)" if self.resumed else ""
        lines = [
            f"Inverted {total - self.failed - self.culling.soundings:,} of {total:,} soundings in "
            f"{self.seconds:.1f} "
            f"s{resumed}."
        ]
        lines += self.culling.lines()
        if len(misfit) and "status" in found:
            median, high = np.percentile(misfit, [50, 90])
            lines.append(
                f"Misfit PhiD (target {self.target:g}): median {median:.2f}, 90th centile "
                f"{high:.2f}, worst {misfit.max():.2f}"
            )
            for (_, reason), count in sorted(self._endings.items(), key=_ending_order):
                is_whole = "overall_misfit" in found
                who = "As a whole:" if is_whole else f"{count:>11,} {count / total:6.1%} "
                lines.append(f"{who} {reason}")
        if self.failed:
            lines.append(f"{self.failed:>11,} {self.failed / total:6.1%}  could not be inverted:")
            lines += [f"{'':22}{line}" for line in self.failure_lines()]
        lines += self.own_lines(found)
        if len(misfit) and is_unfitted(float(np.median(misfit)), self.target):
            lines.append("Most soundings are far from fitted; 'aem check' looks for the cause.")
        lines.append(f"Result: {self.result}")
        return "\n".join(lines + ([f"Table:  {self.table}"] if self.table else []))
