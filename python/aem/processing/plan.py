"""Cuts a survey into pieces that can be processed alone, and chooses the soundings to keep."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aem._arrays import Flags, Floats, Integers
from aem.errors import OptionError, warn
from aem.processing.options import Processing, listed
from aem.processing.segments import LEAST_STEP, runs

_GAP = 20.0  # usual steps; a longer one breaks a line into segments
_LONGEST, _MARGIN = 4000, 400  # soundings in a part of a long line, and on either side of it
_PIECE = 1000  # soundings, at least, of short lines that go together
_MANY_SEGMENTS, _TOO_SHORT = 10, 3  # so many, of so few soundings, show a table out of order


class Part(NamedTuple):
    """An unbroken segment of a line, or a length of one that is too long to take whole."""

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
class Partition:
    """A survey's pieces. They depend only on the positions, and not on threads or ranks."""

    pieces: list[Piece]

    @classmethod
    def of(cls, line: Floats, x: Floats, y: Floats, options: Processing) -> "Partition":
        steps = np.hypot(np.diff(x), np.diff(y))
        segments = _segments(line, steps)
        _require_positions(options, steps, segments)
        groups: list[list[Part]] = [[]]
        is_kept = np.ones(len(line), dtype=bool)
        for rows in segments:
            own = steps[rows.start : rows.stop - 1]
            if options.spacing:
                is_kept[rows.start : rows.stop] = _thinned(own, options.spacing)
            for part in _parts(rows, _usual_step(own), max(listed(options.stack), default=0)):
                if groups[-1] and part.rows.start - groups[-1][0].rows.start >= _PIECE:
                    groups.append([])
                groups[-1].append(part)
        spans = (np.arange(parts[0].rows.start, parts[-1].rows.stop) for parts in groups)
        pieces = map(Piece, groups, (rows[is_kept[rows]] for rows in spans))
        return cls([piece for piece in pieces if len(piece.kept)])

    @property
    def kept(self) -> Integers:
        return np.concatenate([piece.kept for piece in self.pieces])

    @property
    def sizes(self) -> list[int]:
        return [len(piece.kept) for piece in self.pieces]


def _usual_step(steps: Floats) -> float:
    """Return the metres between soundings, allowing for tables that repeat each position."""
    moved = steps[steps > 0]
    return float(np.median(moved) * len(moved) / np.isfinite(steps).sum()) if len(moved) else np.nan


def _segments(line: Floats, steps: Floats) -> list[range]:
    is_same = (line[1:] == line[:-1]) | (np.isnan(line[1:]) & np.isnan(line[:-1]))
    is_break = ~is_same
    for own in runs(is_same):
        moved = steps[own][steps[own] > 0]
        is_break[own] = steps[own] > _GAP * (np.median(moved) if len(moved) else np.inf)
    ends = [0, *(np.flatnonzero(is_break) + 1).tolist(), len(line)]
    return list(itertools.starmap(range, itertools.pairwise(ends)))


def _require_positions(options: Processing, steps: Floats, segments: list[range]) -> None:
    for name in ("stack", "spacing", "infrastructure", "protect"):
        if getattr(options, name) and len(steps) and not np.isfinite(steps).any():
            raise OptionError(name, f"{name} needs each sounding's x and y; give them")
        if getattr(options, name) and _usual_step(steps) < LEAST_STEP:
            raise OptionError(name, f"{name} needs x and y in metres, and these seem to be degrees")
    lengths = list(map(len, segments))
    is_scattered = len(lengths) > _MANY_SEGMENTS and np.median(lengths) < _TOO_SHORT
    if is_scattered and (options.cull or options.stack or options.spacing):
        warn(
            "the soundings are not in the order in which they were flown, so little can be done "
            "along the lines; sort the table by line and fiducial"
        )


def _parts(rows: range, step: float, widest_stack: float) -> list[Part]:
    margin = _MARGIN + int(np.nan_to_num(widest_stack / step / 2))
    count = math.ceil(len(rows) / _LONGEST)
    ends = np.linspace(rows.start, rows.stop, count + 1).astype(int).tolist()
    return [
        Part(range(a, b), range(max(a - margin, rows.start), min(b + margin, rows.stop)), step)
        for a, b in itertools.pairwise(ends)
    ]


def _thinned(steps: Floats, spacing: float) -> Flags:
    """Choose the sounding nearest to each multiple of the spacing along the line."""
    along = np.r_[0, np.cumsum(np.where(np.isnan(steps), np.nan_to_num(_usual_step(steps)), steps))]
    station = np.round(along / spacing)
    order = np.lexsort([np.abs(along - station * spacing), station])
    is_kept = np.zeros(len(along), dtype=bool)
    is_kept[order[np.unique(station[order], return_index=True)[1]]] = True
    return is_kept
