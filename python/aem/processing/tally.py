"""Counts what was culled, and why."""

from dataclasses import dataclass, field

import numpy as np

from aem._arrays import Integers
from aem.errors import counted
from aem.survey.culling import CAUSES, Culled
from aem.survey.result import Variables


@dataclass
class CullingTally:
    gates: int = 0  # that were delivered
    soundings: int = 0  # of which nothing is left
    by_cause: Integers = field(default_factory=lambda: np.zeros(len(Culled), dtype=np.int64))

    def add(self, block: Variables) -> None:
        """Count a block of a result, which need not have been processed."""
        if "culled" in block:
            codes, is_given = block["culled"].data, ~np.isnan(block["delivered"].data)
            self.gates += int(is_given.sum())
            self.soundings += int(np.sum(((codes > 0) | ~is_given).all(axis=1) & codes.any(axis=1)))
            self.by_cause += np.bincount(codes.ravel(), minlength=len(Culled))

    def rows(self) -> list[tuple[int, float, str]]:
        """Return for each cause its gates, their share, and the cause in words."""
        counts = ((int(self.by_cause[cause]), words) for cause, words in CAUSES.items())
        return [(count, count / self.gates, words) for count, words in counts if count]

    @property
    def headline(self) -> str:
        culled = int(self.by_cause[1:].sum())
        words = f"Culled {culled:,} of {self.gates:,} gates ({culled / max(self.gates, 1):.1%})"
        if self.soundings:
            words += f", and with them {counted(self.soundings, 'whole sounding')}"
        return f"{words}."

    def lines(self) -> list[str]:
        rows = (f"{count:>11,} {share:6.1%}  {words}" for count, share, words in self.rows())
        return [self.headline, *rows] if self.gates else []
