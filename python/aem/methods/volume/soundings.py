"""The data of a 3D inversion: how the fields become them, and how soundings are drawn."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats, Integers
from aem.inversion.problem import Problem
from aem.methods.volume.coils import Coils, loop_systems, place_coils, window_delays
from aem.spatial.lines import FlightLines

_CANDIDATES = 8


@dataclass(frozen=True, eq=False)
class Soundings:
    """Geometry and scale factors are held at the problem's values."""

    problem: Problem
    x: Floats
    y: Floats
    coils: Coils  # over ground at 0

    @classmethod
    def of(cls, problem: Problem, lines: FlightLines) -> "Soundings":
        heading = np.full(len(problem), 90.0)
        for rows in lines.rows.values():
            # Over several soundings, so that a small error in a position does not
            # turn the aircraft.
            ahead, behind = (
                rows[np.clip(np.arange(len(rows)) + i, 0, len(rows) - 1)] for i in (3, -3)
            )
            east, north = (one[ahead] - one[behind] for one in (lines.x, lines.y))
            heading[rows] = np.where(
                np.hypot(east, north) > 0, np.degrees(np.arctan2(east, north)), 90
            )
        ground = np.column_stack([lines.x, lines.y, np.zeros(len(problem))])
        geometry, offset = problem.group("geometry"), problem.group("height_offset")
        coils = place_coils(problem.data, ground, heading, geometry, offset)
        return cls(problem, lines.x, lines.y, coils)

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Integers) -> "Soundings":
        places = {name: getattr(self, name)[rows] for name in ("x", "y")}
        return replace(self, problem=self.problem.take(rows), coils=self.coils.take(rows), **places)

    @property
    def height(self) -> Floats:
        return np.asarray(self.coils.centres[:, :, 2].mean(axis=1))

    @property
    def delays(self) -> Floats:
        """Of each datum."""
        data = self.problem.data
        return np.concatenate(
            [window_delays(loop_systems(data)[run.coils[0].system]) for run in data.series]
        )

    @property
    def without_ground(self) -> Floats:
        """The data that they would have in free space."""
        return self.as_fitted(np.zeros((len(self), self.coils.rows)))[0]

    def as_fitted(
        self, secondary: Floats, jacobian: NDArray[np.float32] | None = None
    ) -> tuple[Floats, NDArray[np.float32] | None]:
        """From each coil's windows, (sounding, row), to the data; and their Jacobian likewise."""
        problem = self.problem
        data, rows, gains = problem.data.assemble(
            secondary, problem.primary(), problem.group("scale_factor")
        )
        if jacobian is None:
            return data, None
        found, paired = jacobian.take(rows[0], axis=1), np.flatnonzero(rows[1] >= 0)
        found *= gains[0, ..., None].astype(np.float32)
        for datum in paired:
            found[:, datum] += (
                gains[1, :, datum, None].astype(np.float32) * jacobian[:, rows[1, datum]]
            )
        return data, found

    def draw(self, pool: Integers, count: int, random: np.random.Generator) -> Integers:
        """At random but without clusters: each is the furthest from the others of a few tried."""
        if count >= len(pool):
            return pool
        gap, chosen = np.full(len(pool), np.inf), []
        for _ in range(count):
            free = np.flatnonzero(gap >= 0)
            tried = random.choice(free, min(_CANDIDATES, len(free)), replace=False)
            chosen.append(row := pool[best := tried[np.argmax(gap[tried])]])
            gap = np.minimum(gap, np.hypot(self.x[pool] - self.x[row], self.y[pool] - self.y[row]))
            gap[best] = -1
        return np.sort(chosen)
