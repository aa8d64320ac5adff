"""The data of a 3D inversion: how the fields become them, and how soundings are drawn."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats, Integers
from aem.inversion.problem import Problem
from aem.spatial.lines import FlightLines
from aem.volume.coils import Coils, place_coils, window_delays

_CANDIDATES = 8


@dataclass(frozen=True, eq=False)
class Soundings:
    """Geometry and scale factors are held at the problem's settings."""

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
        _, _, geometry, _, offset = problem.parameters.split(problem.settings)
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
            [window_delays(data.systems[run.coils[0].system]) for run in data.runs]
        )

    def as_fitted(
        self, secondary: Floats, jacobian: NDArray[np.float32] | None = None
    ) -> tuple[Floats, NDArray[np.float32] | None]:
        """From each coil's windows, (sounding, row), to the data; and their Jacobian likewise."""
        data = self.problem.data
        geometry, scale = self.problem.parameters.split(self.problem.settings)[2:4]
        primary = data.forward_model().primary(geometry)
        ends = np.cumsum([0, *map(data.windows, data.coils)])
        values, rows = [], []
        for run in data.runs:
            coils = [data.coils.index(one) for one in run.coils]
            spans = [slice(*ends[i : i + 2]) for i in coils]
            fields = [
                scale[:, [i]] * (secondary[:, span] + (primary[:, [i]] if run.total_field else 0))
                for i, span in zip(coils, spans, strict=True)
            ]
            values.append(fields[0] if len(fields) == 1 else np.hypot(*fields))
            if jacobian is not None:
                shares = (
                    [1.0]
                    if len(fields) == 1
                    else [one / np.maximum(values[-1], 1e-300) for one in fields]
                )
                gains = (
                    (share * scale[:, [i]]).astype(np.float32)
                    for share, i in zip(shares, coils, strict=True)
                )
                rows.append(
                    sum(
                        gain[..., None] * jacobian[:, span]
                        for gain, span in zip(gains, spans, strict=True)
                    )
                )
        return np.hstack(values), np.hstack(rows) if rows else None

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
