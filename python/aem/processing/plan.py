"""Cuts a survey into pieces that can be processed alone, and chooses the soundings to keep."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aem._arrays import Flags, Floats, Integers
from aem.errors import OptionError, warn
from aem.processing.options import Processing, listed
from aem.processing.segments import runs

_GAP = 20.0  # usual steps; a longer one breaks a line
_LONGEST, _MARGIN = 4000, 400  # soundings in a part of a long line, and on either side of it
_PIECE = 1000  # soundings, at least, of short lines that go together


class Part(NamedTuple):
    """Of one unbroken stretch of a line."""

    rows: range  # that it is responsible for
    seen: range  # with the neighbours that those need
    step: float  # m between soundings; NaN if they have no positions


class Piece(NamedTuple):
    parts: list[Part]
    kept: Integers  # the rows that remain after thinning

    @property
    def seen(self) -> range:
        return range(self.parts[0].seen.start, self.parts[-1].seen.stop)


@dataclass(frozen=True)
class Plan:
    """It depends only on the positions, so neither threads nor ranks change the result."""

    pieces: list[Piece]

    @classmethod
    def of(cls, line: Floats, x: Floats, y: Floats, options: Processing) -> "Plan":
        steps = np.hypot(np.diff(x), np.diff(y))
        stretches = _stretches(line, steps)
        _require_positions(options, steps, stretches)
        groups: list[list[Part]] = [[]]
        is_kept = np.ones(len(line), dtype=bool)
        for rows in stretches:
            own = steps[rows.start : rows.stop - 1]
            if options.spacing:
                is_kept[rows.start : rows.stop] = _thinned(own, options.spacing)
            for part in _parts(rows, _usual_step(own), max(listed(options.stack), default=0)):
                if groups[-1] and groups[-1][-1].rows.stop - groups[-1][0].rows.start >= _PIECE:
                    groups.append([])
                groups[-1].append(part)
        spans = (np.arange(one[0].rows.start, one[-1].rows.stop) for one in groups)
        pieces = map(Piece, groups, (rows[is_kept[rows]] for rows in spans))
        return cls([one for one in pieces if len(one.kept)])

    @property
    def kept(self) -> Integers:
        return np.concatenate([one.kept for one in self.pieces])

    @property
    def sizes(self) -> list[int]:
        return [len(one.kept) for one in self.pieces]


def _usual_step(steps: Floats) -> float:
    """Some tables repeat a position for several soundings."""
    moved = steps[steps > 0]
    return float(np.median(moved) * len(moved) / np.isfinite(steps).sum()) if len(moved) else np.nan


def _stretches(line: Floats, steps: Floats) -> list[range]:
    is_same = (line[1:] == line[:-1]) | (np.isnan(line[1:]) & np.isnan(line[:-1]))
    is_break = ~is_same
    for own in runs(is_same):
        moved = steps[own][steps[own] > 0]
        is_break[own] = steps[own] > _GAP * (np.median(moved) if len(moved) else np.inf)
    ends = [0, *(np.flatnonzero(is_break) + 1).tolist(), len(line)]
    return list(itertools.starmap(range, itertools.pairwise(ends)))


def _require_positions(options: Processing, steps: Floats, stretches: list[range]) -> None:
    for name in ("stack", "spacing", "infrastructure", "protect"):
        if getattr(options, name) and len(steps) and not np.isfinite(steps).any():
            raise OptionError(name, f"{name} needs each sounding's x and y; give them")
        if getattr(options, name) and _usual_step(steps) < 0.01:
            raise OptionError(name, f"{name} needs x and y in metres, and these seem to be degrees")
    is_scattered = len(stretches) > 10 and np.median(list(map(len, stretches))) < 3
    if is_scattered and (options.cull or options.stack or options.spacing):
        warn(
            "the soundings are not in the order in which they were flown, so little can be done "
            "along the lines; sort the table by line and fiducial"
        )


def _parts(rows: range, step: float, widest: float) -> list[Part]:
    margin = _MARGIN + int(np.nan_to_num(widest / step / 2))
    ends = np.linspace(rows.start, rows.stop, -(-len(rows) // _LONGEST) + 1).astype(int).tolist()
    return [
        Part(range(a, b), range(max(a - margin, rows.start), min(b + margin, rows.stop)), step)
        for a, b in itertools.pairwise(ends)
    ]


def _thinned(steps: Floats, spacing: float) -> Flags:
    """The sounding nearest to each multiple of the spacing along the line."""
    along = np.r_[0, np.cumsum(np.where(np.isnan(steps), np.nan_to_num(_usual_step(steps)), steps))]
    station = np.round(along / spacing)
    order = np.lexsort([np.abs(along - station * spacing), station])
    is_kept = np.zeros(len(along), dtype=bool)
    is_kept[order[np.unique(station[order], return_index=True)[1]]] = True
    return is_kept
