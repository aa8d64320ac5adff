"""Transmitters and receivers as magnetic dipoles in the mesh's frame, and their windows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from aem._arrays import Floats, Integers
from aem.errors import InputError
from aem.inversion.data_layout import DataLayout, receiver_shift
from aem.physics.geometry import COMPONENTS
from aem.physics.system import System, equal_area_radius, time_domain

_SAME_PLACE = 0.01  # m


class Channel(NamedTuple):
    """One coil of one system."""

    transmitter: int  # among a sounding's loops
    receiver: int
    windows: NDArray[np.complex128]  # (window, frequency); the real part of its product counts


@dataclass(frozen=True, eq=False)
class Coils:
    """Every sounding has the same loops, in different places."""

    centres: Floats  # (sounding, loop, 3)
    axes: Floats  # (sounding, loop, 3, 3); the last column is the loop's normal
    radii: Floats  # (loop,)
    channels: tuple[Channel, ...]
    omega: Floats
    times: tuple[float, float]  # from the current's last change to the first and last window

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def rows(self) -> int:
        return sum(len(one.windows) for one in self.channels)

    def take(self, soundings: slice | Integers) -> "Coils":
        return replace(self, centres=self.centres[soundings], axes=self.axes[soundings])

    def raised(self, metres: Floats) -> "Coils":
        return replace(self, centres=self.centres + metres[:, None, None] * np.array([0, 0, 1]))

    def dipoles(self, loop: int) -> tuple[Floats, Floats]:
        """Points that share its moment, (point, 3, sounding), and their axis, (3, sounding). Four
        match a disc to third order."""
        corners = self.radii[loop] * np.array([[1, 1, 0], [1, -1, 0], [-1, 1, 0], [-1, -1, 0]]) / 2
        offsets = np.einsum("sij,pj->pis", self.axes[:, loop], np.unique(corners, axis=0))
        return self.centres[:, loop].T + offsets, self.axes[:, loop, :, 2].T


def loop_systems(data: DataLayout) -> list[System]:
    """Raises InputError unless each system is a loop with a receiver of its own."""
    systems = time_domain(data.systems)
    if len(systems) < len(data.systems) or any(one.coincident for one in systems):
        raise InputError("3D takes neither coil pairs nor coincident loops; invert for layers")
    return systems


def place_coils(
    data: DataLayout,
    ground: Floats,
    heading: Floats,
    geometry: Floats,
    height_offset: Floats | None = None,
) -> Coils:
    """`ground` is (sounding, 3), below the transmitter; `heading` is in degrees from north.

    `height_offset` is (sounding, coil), if the systems have heights of their own.
    """
    systems = loop_systems(data)
    flight = Rotation.from_euler("z", 90 - heading[:, None], degrees=True)
    body, bird = (
        (
            flight * Rotation.from_euler("XYZ", geometry[:, first : first + 3].copy(), degrees=True)
        ).as_matrix()
        for first in (1, 7)
    )
    loops: list[tuple[Floats, Floats, float]] = []

    def index_of(centre: Floats, axes: Floats, radius: float) -> int:
        for index, (other, frame, size) in enumerate(loops):
            if size == radius and _coincide(centre, axes, other, frame):
                return index
        loops.append((centre, axes, radius))
        return len(loops) - 1

    model, channels = data.forward_model(), []
    for index, coil in enumerate(data.coils):
        system = systems[coil.system]
        height = geometry[:, 0] + (0 if height_offset is None else height_offset[:, index])
        transmitter = ground + np.outer(height, [0, 0, 1])
        receiver = transmitter + flight.apply(geometry[:, 4:7] + receiver_shift(system, systems))
        axes = np.roll(bird, 2 - COMPONENTS.index(coil.component), axis=2)
        corners = system.loop_vertices
        radius = system.loop_radius or (0.0 if corners is None else equal_area_radius(corners))
        radii = (radius, 0.0)
        if len(data.coils) == 1 and _coincide(transmitter, body, receiver, axes):
            # Two loops of half the area couple alike, to third order, and need only one field.
            radii = (radius / np.sqrt(2),) * 2
        parts = np.reshape(model.window_matrix(index), (len(system.times), -1, 2))
        pair = index_of(transmitter, body, radii[0]), index_of(receiver, axes, radii[1])
        channels.append(Channel(*pair, parts[..., 0] - 1j * parts[..., 1]))
    centres, frames, sizes = zip(*loops, strict=True)
    spans = np.array([delays(one) for one in systems])
    times = float(spans.min()), float(spans.max())
    loop = np.stack(centres, 1), np.stack(frames, 1), np.array(sizes)
    return Coils(*loop, tuple(channels), np.array(model.omega), times)


def _coincide(centre: Floats, axes: Floats, other: Floats, frame: Floats) -> bool:
    return bool(
        np.abs(centre - other).max() < _SAME_PLACE and np.allclose(axes[..., 2], frame[..., 2])
    )


def window_delays(system: System) -> Floats:
    """From the current's last change to each window."""
    time, current = np.asarray(system.waveform).T
    half = 0.5 / system.base_frequency
    ends = time[1:][np.abs(np.diff(current)) > 1e-3 * np.abs(current).max()]
    since = np.min((system.times[:, None] - ends) % half, axis=1)
    return np.asarray(np.maximum(since, np.maximum(np.diff(system.windows)[:, 0] / 2, 1e-4 * half)))


def delays(system: System) -> tuple[float, float]:
    """The shortest and the longest time for which the ground's decay is seen."""
    since = window_delays(system)
    return float(since.min()), float(max(since.max(), 3 * since.min()))
