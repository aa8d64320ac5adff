"""Meshes with a fine core, padded until the latest window cannot see their edge."""

import math
from collections.abc import Sequence

import numpy as np
from discretize import TensorMesh
from numpy.typing import ArrayLike

from aem._arrays import Floats, frozen_floats
from aem.errors import InputError, require_positive
from aem.methods.volume.coils import delays
from aem.physics.system import System

MU0 = 4e-7 * np.pi
_REACH = 6.0  # diffusion distances
_MOST_CELLS = 100_000  # along one axis


def diffusion_distance(time: ArrayLike, conductivity: float) -> Floats:
    return np.asarray(np.sqrt(2 * np.asarray(time, float) / (MU0 * conductivity)))


def padding_distance(systems: Sequence[System], conductivity: float) -> float:
    latest = max(delays(one)[1] for one in systems)
    return float(np.clip(_REACH * diffusion_distance(latest, conductivity), 3e3, 5e4))


def growing(width: float, distance: float, first: float, last: float, ramp: int) -> Floats:
    """Widths that span `distance`. Their growth, less 1, rises from `first` to `last`."""
    widths = [width]
    while sum(widths[1:]) < distance:
        widths.append(widths[-1] * (1 + np.interp(len(widths) - 1, [0, ramp], [first, last])))
    return np.array(widths[1:])


def padded(core: Floats, distance: float, pace: float) -> Floats:
    """Nodes across: those of the core, and cells that grow outwards at a `pace` near 1."""
    before, after = (
        np.cumsum(growing(width, distance, 0.3 * pace, 0.55 * pace, 6))
        for width in np.diff(core)[[0, -1]]
    )
    return np.concatenate([core[0] - before[::-1], core, core[-1] + after])


def layered(top: float, widths: Floats, distance: float, pace: float) -> Floats:
    """Rising nodes: cells of these `widths` down from `top`, with padding below and air above."""
    below = np.cumsum([*widths, *growing(widths[-1], distance, 0.18 * pace, 0.55 * pace, 9)])
    air = np.cumsum(growing(widths[0], distance, 0.5 * pace, 0.9 * pace, 4))
    return np.concatenate([top - below[::-1], [top], top + air])


def steps(low: float, high: float, size: float) -> Floats:
    """The multiples of `size` that just span from `low` to `high`."""
    first, last = math.floor(low / size + 1e-9), math.ceil(high / size - 1e-9)
    if last - first > _MOST_CELLS:
        raise InputError(
            f"cells of {size:g} m are too small to span {high - low:,.0f} m; choose larger ones"
        )
    return size * np.arange(first, max(last, first + 1) + 1, dtype=float)


def mesh_of(nodes: Sequence[Floats]) -> TensorMesh:
    return TensorMesh([np.diff(one) for one in nodes], [one[0] for one in nodes])


def thinnest(systems: Sequence[System], cell_size: float, conductivity: float) -> float:
    """A fifth of the cell size, halved until it resolves the earliest window."""
    skin = float(diffusion_distance(min(delays(one)[0] for one in systems), conductivity))
    return float(cell_size / 5 / 2 ** np.clip(np.ceil(np.log2(3 * cell_size / 5 / skin)), 0, 3))


def design_mesh(
    system: System | Sequence[System],
    *,
    x: ArrayLike,
    y: ArrayLike,
    cell_size: float,
    conductivity: float,
    elevation: ArrayLike = 0.0,
    depth: float | None = None,
) -> TensorMesh:
    """Design a tensor mesh for some soundings, with z up.

    Cells have the given width under the soundings and for two cells round them. They are a fifth as
    thick at the ground, or thinner if the first window needs it, and two fifths as thick further
    down. Beyond, they grow until the latest window cannot see the mesh's edge.

    Parameters
    ----------
    system : System or list of System
        Its windows set the thinnest cells and the padding.
    x, y : array_like
        The soundings' positions, in metres.
    cell_size : float
        The cells' width in metres. It should be no more than the flying height.
    conductivity : float
        A typical one, in S/m. It sets the padding, so err on the low side.
    elevation : array_like, default 0
        The ground's, in metres: one number, or one for each sounding. The thinnest cells span its
        range.
    depth : float, optional
        The fine cells reach so many metres below the lowest ground. By default, four cell sizes.

    Returns
    -------
    discretize.TensorMesh
        The mesh.

    Raises
    ------
    InputError
        If the cells are too small to span the soundings.

    Examples
    --------
    >>> import aem
    >>> system = aem.builtin_system("helicopter-low")
    >>> mesh = aem.volume.design_mesh(system, x=0, y=0, cell_size=100, conductivity=0.01)
    >>> mesh.dim
    3
    """
    systems = [system] if isinstance(system, System) else list(system)
    places = [
        frozen_floats(name, one) for name, one in (("x", x), ("y", y), ("elevation", elevation))
    ]
    if not all(one.size and np.isfinite(one).all() for one in places):
        raise InputError("x, y and elevation must be finite, and not empty")
    depth = 4 * cell_size if depth is None else depth
    require_positive(cell_size=cell_size, conductivity=conductivity, depth=depth)
    distance = padding_distance(systems, conductivity)
    pace = np.clip(np.sqrt(cell_size / 25), 0.6, 1.8)
    across = [
        padded(
            steps(one.min() - 2 * cell_size, one.max() + 2 * cell_size, cell_size), distance, pace
        )
        for one in places[:2]
    ]
    thin, thick = thinnest(systems, cell_size, conductivity), 0.4 * cell_size
    widths = [thin] * (len(steps(0, np.ptp(places[2]) + 2 * thin, thin)) - 1)
    while thin < thick:
        widths += [thin] * 2
        thin *= 2
    widths += [thick] * (len(steps(0, max(np.ptp(places[2]) + depth - sum(widths), 0), thick)) - 1)
    return mesh_of([*across, layered(places[2].max(), np.array(widths), distance, pace)])
