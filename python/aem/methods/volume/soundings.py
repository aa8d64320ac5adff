"""Soundings in the mesh's frame: their coils as magnetic dipoles, their windows and their data."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from aem._arrays import Floats, Integers
from aem.errors import InputError
from aem.inversion.data_layout import DataLayout, receiver_shift
from aem.inversion.problem import Problem
from aem.physics.geometry import COMPONENTS
from aem.physics.system import System, equal_area_radius, time_domain
from aem.spatial.lines import FlightLines

_SAME_PLACE = 0.01  # m
_HEADING_REACH = 3  # soundings each way, so that an error in a position does not turn the aircraft
_CANDIDATES = 8  # soundings that are tried for each that is drawn


class Channel(NamedTuple):
    """One receiver coil of one system. Its transmitter and receiver are indices of loops."""

    transmitter: int
    receiver: int
    windows: NDArray[np.complex128]  # (window, frequency); the real part of its product counts


@dataclass(frozen=True, eq=False)
class Coils:
    """The transmitter and receiver loops. Every sounding has the same ones, in different places."""

    centres: Floats  # (sounding, loop, 3)
    axes: Floats  # (sounding, loop, 3, 3); the last column is the loop's normal
    radii: Floats  # (loop,)
    channels: tuple[Channel, ...]
    omega: Floats  # the angular frequencies from which the windows are made
    times: tuple[float, float]  # from the current's last change to the first and last window

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def rows(self) -> int:
        """The number of windows in all the channels."""
        return sum(len(channel.windows) for channel in self.channels)

    def take(self, soundings: slice | Integers) -> "Coils":
        return replace(self, centres=self.centres[soundings], axes=self.axes[soundings])

    def raised(self, metres: Floats) -> "Coils":
        return replace(self, centres=self.centres + metres[:, None, None] * np.array([0, 0, 1]))

    def dipoles(self, loop: int) -> tuple[Floats, Floats]:
        """Return the points that share a loop's moment, (point, 3, sounding), and their axis,
        (3, sounding). Four match a disc to third order."""
        corners = self.radii[loop] * np.array([[1, 1, 0], [1, -1, 0], [-1, 1, 0], [-1, -1, 0]]) / 2
        offsets = np.einsum("sij,pj->pis", self.axes[:, loop], np.unique(corners, axis=0))
        return self.centres[:, loop].T + offsets, self.axes[:, loop, :, 2].T


class _Loop(NamedTuple):
    centre: Floats
    axes: Floats
    radius: float

    def coincides(self, other: "_Loop") -> bool:
        is_near = np.abs(self.centre - other.centre).max() < _SAME_PLACE
        return bool(is_near and np.allclose(self.axes[..., 2], other.axes[..., 2]))


def loop_systems(data: DataLayout) -> list[System]:
    """Return the systems, or raise InputError unless each is a loop with a receiver of its own."""
    systems = time_domain(data.systems)
    if len(systems) < len(data.systems) or any(system.coincident for system in systems):
        raise InputError("3D takes neither coil pairs nor coincident loops; invert for layers")
    return systems


def place_coils(
    data: DataLayout,
    ground: Floats,
    heading: Floats,
    geometry: Floats,
    height_offset: Floats | None = None,
) -> Coils:
    """Put each sounding's loops in place. Channels that have the same loop share its field.

    `ground` is (sounding, 3), below the transmitter, and `heading` is in degrees from north.
    `height_offset` is (sounding, coil), if the systems have heights of their own.
    """
    systems = loop_systems(data)
    flight = Rotation.from_euler("z", 90 - heading[:, None], degrees=True)
    tx_axes, rx_axes = (
        (flight * Rotation.from_euler("XYZ", attitude.copy(), degrees=True)).as_matrix()
        for attitude in (geometry[:, 1:4], geometry[:, 7:10])
    )
    loops: list[_Loop] = []

    def index_of(loop: _Loop) -> int:
        for index, known in enumerate(loops):
            if loop.radius == known.radius and loop.coincides(known):
                return index
        loops.append(loop)
        return len(loops) - 1

    model, channels = data.forward_model(), []
    for index, coil in enumerate(data.coils):
        system = systems[coil.system]
        height = geometry[:, 0] + (0 if height_offset is None else height_offset[:, index])
        corners = system.loop_vertices
        radius = system.loop_radius or (0.0 if corners is None else equal_area_radius(corners))
        tx = _Loop(ground + np.outer(height, [0, 0, 1]), tx_axes, radius)
        offset = flight.apply(geometry[:, 4:7] + receiver_shift(system, systems))
        axes = np.roll(rx_axes, 2 - COMPONENTS.index(coil.component), axis=2)
        rx = _Loop(tx.centre + offset, axes, 0.0)
        if len(data.coils) == 1 and tx.coincides(rx):
            # Two loops of half the area couple alike, to third order, and need only one field.
            tx = rx = tx._replace(radius=radius / np.sqrt(2))
        parts = np.reshape(model.window_matrix(index), (len(system.times), -1, 2))
        channels.append(Channel(index_of(tx), index_of(rx), parts[..., 0] - 1j * parts[..., 1]))
    centres, frames, radii = zip(*loops, strict=True)
    placed = np.stack(centres, 1), np.stack(frames, 1), np.array(radii)
    return Coils(*placed, tuple(channels), np.array(model.omega), delay_range(systems))


def window_delays(system: System) -> Floats:
    """Return the seconds from the current's last change to each window."""
    time, current = np.asarray(system.waveform).T
    half_period = 0.5 / system.base_frequency
    ramp_ends = time[1:][np.abs(np.diff(current)) > 1e-3 * np.abs(current).max()]
    delays = np.min((system.times[:, None] - ramp_ends) % half_period, axis=1)
    shortest = np.maximum(np.diff(system.windows)[:, 0] / 2, 1e-4 * half_period)
    return np.asarray(np.maximum(delays, shortest))


def delay_range(systems: list[System]) -> tuple[float, float]:
    """Return the shortest and the longest time for which the ground's decay is seen."""
    delays = list(map(window_delays, systems))
    longest = max(max(times.max(), 3 * times.min()) for times in delays)
    return float(min(map(np.min, delays))), float(longest)


@dataclass(frozen=True, eq=False)
class Soundings:
    """The data of a 3D inversion. Geometry and scale factors are held at the problem's values."""

    problem: Problem
    x: Floats
    y: Floats
    coils: Coils  # over ground at an elevation of 0

    @classmethod
    def of(cls, problem: Problem, lines: FlightLines) -> "Soundings":
        """Take each sounding's heading from its neighbours on the line, or else as east."""
        heading = np.full(len(problem), 90.0)
        for rows in lines.rows.values():
            ahead = rows.take(np.arange(len(rows)) + _HEADING_REACH, mode="clip")
            behind = rows.take(np.arange(len(rows)) - _HEADING_REACH, mode="clip")
            east, north = lines.x[ahead] - lines.x[behind], lines.y[ahead] - lines.y[behind]
            bearing = np.degrees(np.arctan2(east, north))
            heading[rows] = np.where(np.hypot(east, north) > 0, bearing, 90)
        ground = np.column_stack([lines.x, lines.y, np.zeros(len(problem))])
        geometry, offset = problem.group("geometry"), problem.group("height_offset")
        coils = place_coils(problem.data, ground, heading, geometry, offset)
        return cls(problem, lines.x, lines.y, coils)

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: slice | Integers) -> "Soundings":
        return Soundings(self.problem.take(rows), self.x[rows], self.y[rows], self.coils.take(rows))

    @property
    def height(self) -> Floats:
        return np.asarray(self.coils.centres[:, :, 2].mean(axis=1))

    @property
    def delays(self) -> Floats:
        """The seconds from the current's last change to each datum."""
        systems, series = loop_systems(self.problem.data), self.problem.data.series
        return np.concatenate([window_delays(systems[run.coils[0].system]) for run in series])

    @property
    def without_ground(self) -> Floats:
        """The data that the soundings would have in free space."""
        return self.as_fitted(np.zeros((len(self), self.coils.rows)))[0]

    def as_fitted(
        self, secondary: Floats, jacobian: NDArray[np.float32] | None = None
    ) -> tuple[Floats, NDArray[np.float32] | None]:
        """Turn the channels' windows, (sounding, row), into data; and their Jacobian likewise."""
        problem = self.problem
        scale = problem.group("scale_factor")
        data, rows, gains = problem.data.assemble(secondary, problem.primary(), scale)
        if jacobian is None:
            return data, None
        slopes, factors = jacobian.take(rows[0], axis=1), gains.astype(np.float32)
        slopes *= factors[0, ..., None]
        for datum in np.flatnonzero(rows[1] >= 0):  # an amplitude has a second component
            slopes[:, datum] += factors[1, :, datum, None] * jacobian[:, rows[1, datum]]
        return data, slopes

    def draw(self, pool: Integers, count: int, random: np.random.Generator) -> Integers:
        """Draw from `pool` without clusters: of a few at random, the furthest from those drawn."""
        if count >= len(pool):
            return pool
        x, y, gap = self.x[pool], self.y[pool], np.full(len(pool), np.inf)
        for _ in range(count):
            free = np.flatnonzero(gap >= 0)
            tried = random.choice(free, min(_CANDIDATES, len(free)), replace=False)
            best = tried[np.argmax(gap[tried])]
            gap = np.minimum(gap, np.hypot(x - x[best], y - y[best]))
            gap[best] = -1
        return np.sort(pool[gap < 0])
