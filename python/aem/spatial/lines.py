"""How a survey was flown: its lines, their direction and their spacing."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from aem._arrays import Flags, Floats, Integers

_BREAK = 20.0  # usual steps; without line numbers, a longer one starts a new line
_TURN = 2.5  # and one this long does, if the flight turns back there
_REPEAT = 30.0  # m; lines closer than this are flights of one line
_FAR = 2000.0  # m; lines further apart than this and a quarter of their length are unrelated
_PARALLEL = 30.0  # degrees
_SAMPLED_LINES, _SAMPLED_POINTS, _POINTS_OF_A_LINE = 15, 100_000, 50  # from which spacing is found
_FEWEST_CELLS, _LONE_CELLS, _MOST_CELLS = 50, 500, 4000  # across a grid, by default
_ROUND = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])


def best_fit(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return some points' centre, and the unit vector of their line, pointing east or north."""
    points = np.column_stack([x, y])
    centre = points.mean(axis=0)
    along = np.linalg.eigh((points - centre).T @ (points - centre))[1][:, 1]
    return centre, along * np.sign(along[np.argmax(np.abs(along))])


@dataclass(frozen=True, eq=False)
class FlightLines:
    """Soundings in the order flown. Those without a position belong to no line."""

    x: Floats
    y: Floats
    number: Floats

    @cached_property
    def located(self) -> Integers:
        return np.flatnonzero(np.isfinite(self.x + self.y))

    @cached_property
    def _steps(self) -> Floats:
        return np.asarray(np.hypot(np.diff(self.x[self.located]), np.diff(self.y[self.located])))

    @cached_property
    def step(self) -> float:
        """The usual metres between soundings."""
        moved = self._steps[self._steps > 0]
        return float(np.median(moved)) if len(moved) else 1.0

    @cached_property
    def rows(self) -> dict[float, Integers]:
        """Each line's soundings, by its number. Those without one are cut into lines at gaps."""
        numbers = self.number[self.located].astype(float)
        unknown = ~np.isfinite(numbers)
        if unknown.any():
            moves = np.pad(np.diff([self.x[self.located], self.y[self.located]]), [(0, 0), (1, 1)])
            turns_back = np.sum(moves[:, :-2] * moves[:, 2:], axis=0) < 0
            breaks = self._steps > np.where(turns_back, _TURN, _BREAK) * self.step
            pieces = np.r_[0, np.cumsum(breaks)]
            numbers[unknown] = np.max(numbers[~unknown], initial=0) + 1 + pieces[unknown]
        order = np.argsort(numbers, kind="stable")
        names, starts = np.unique(numbers[order], return_index=True)
        return dict(zip(names.tolist(), np.split(self.located[order], starts[1:]), strict=False))

    @cached_property
    def _azimuths(self) -> Floats:
        """Each line's degrees clockwise from north, from 0 to 180."""
        vectors = (best_fit(self.x[rows], self.y[rows])[1] for rows in self.rows.values())
        return np.array([math.degrees(math.atan2(east, north)) % 180 for east, north in vectors])

    def _parallel(self, direction: float) -> Flags:
        return np.abs((self._azimuths - direction + 90) % 180 - 90) < _PARALLEL

    @cached_property
    def direction(self) -> float:
        """The azimuth of the traverses. Tie lines are left out of it."""
        counts = np.array([len(rows) - 1 for rows in self.rows.values()])
        arrows = counts * np.exp(2j * np.radians(self._azimuths))  # alike in either sense
        overall = np.angle(arrows.sum(), deg=True) / 2
        return float(np.angle(arrows[self._parallel(overall)].sum(), deg=True) / 2 % 180)

    def traverses(self, direction: float) -> list[Integers]:
        chosen = zip(self.rows.values(), self._parallel(direction), strict=True)
        return [rows for rows, is_parallel in chosen if is_parallel]

    @cached_property
    def spacing(self) -> float | None:
        """The usual metres between traverses; None if they do not lie side by side."""
        lines = self.traverses(self.direction)
        if len(lines) < 2:
            return None
        stride = len(self.located) // _SAMPLED_POINTS + 1
        points = [np.column_stack([self.x[r[::stride]], self.y[r[::stride]]]) for r in lines]
        angle, gaps = math.radians(self.direction), []
        normal = np.array([math.cos(angle), -math.sin(angle)])
        across = np.array([line.mean(axis=0) @ normal for line in points])
        for index in np.unique(np.linspace(0, len(lines) - 1, _SAMPLED_LINES).astype(int)):
            apart = np.flatnonzero(np.abs(across - across[index]) > _REPEAT)
            if len(apart):
                others = np.vstack([points[i] for i in apart])
                own = points[index][:: len(points[index]) // _POINTS_OF_A_LINE + 1]
                offset = others[KDTree(others, balanced_tree=False).query(own)[1]] - own
                gaps.append(np.median(np.abs(offset @ normal)))
        spacing = float(np.median(gaps)) if gaps else 0.0
        length = self.step * np.median([len(rows) for rows in lines])
        return spacing if self.step / 2 < spacing <= max(_FAR, length / 4) else None

    @cached_property
    def cell_size(self) -> float:
        """A round number near a fifth of the line spacing, and at most 1/50 of the survey."""
        extent = max(np.ptp(self.x[self.located]), np.ptp(self.y[self.located]), self.step)
        if self.spacing:
            size = max(min(self.spacing / 5, extent / _FEWEST_CELLS), extent / _MOST_CELLS)
        else:
            size = max(2 * self.step, extent / _LONE_CELLS)
        decade = 10.0 ** math.floor(math.log10(size))
        return float(decade * _ROUND[np.argmin(np.abs(np.log(_ROUND * decade / size)))])

    @property
    def is_lone(self) -> bool:
        return not self.spacing

    def blank_distance(self, cell_size: float) -> float:
        """Return a distance from the data that fills between lines, and between soundings."""
        across = self.spacing or 4 * cell_size
        return max(across, 1.5 * self.step, 1.5 * cell_size)
