"""What a model is made of, and which of it is solved for (Brodie 2015, section 3 and Eq. 7).

A sounding's model is one row of *values*, in named groups. Its *parameters* are the values that are
solved for, in the same order, each after its group's transform.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from aem._arrays import Flags, Floats, Integers
from aem.inversion.options import Polarisation
from aem.physics.geometry import ELEMENTS, Geometry, element_units


@dataclass(frozen=True, eq=False)
class Prior:
    """A quantity to solve for, and what is known of it beforehand (Brodie 2015, section 3).

    Each argument is one number, or broadcasts to (sounding,), or to (sounding, layer) for a
    property of the layers.

    Parameters
    ----------
    reference : array_like
        The starting value, towards which the answer is drawn, in the quantity's own units.
    std : array_like, default 1
        The reference's standard deviation: in decades for conductivity and thickness, and otherwise
        in the quantity's own units.
    min, max : array_like, optional
        Bounds, in the quantity's own units. By default conductivity stays within 1e-8 to 1e4 S/m
        and thickness within 0.01 to 1e5 m, and other quantities are free.

    Examples
    --------
    >>> import aem
    >>> aem.Prior(0.01, std=1, min=1e-4, max=5).reference
    0.01
    """

    reference: ArrayLike
    std: ArrayLike = 1.0
    min: ArrayLike | None = None
    max: ArrayLike | None = None


@dataclass(frozen=True)
class Group:
    """One kind of value."""

    name: str
    units: str = ""
    is_logarithmic: bool = False  # solved for as its base-10 logarithm
    widest: tuple[float, float] = (-math.inf, math.inf)  # the bounds, where none is given
    layers_without: int | None = None  # for a property of the earth: the last layers that lack it
    is_shared: bool = False  # by all the layers
    step: float = 1.0  # the unit of a linear parameter, which matters about as a decade does

    def to_parameter(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.log10(values) if self.is_logarithmic else values / self.step


# The earth's come first. The core's Predictor finds each group by its name.
GROUPS = {
    group.name: group
    for group in (
        Group("conductivity", "S/m", True, (1e-8, 1e4), layers_without=0),
        Group("thickness", "m", True, (1e-2, 1e5), layers_without=1),
        Group("phase", "mrad", widest=(0.0, 1200.0), layers_without=0, step=200.0),
        Group("phase_time_constant", "s", True, (1e-6, 1.0), layers_without=0, is_shared=True),
        Group("exponent", "", widest=(0.1, 1.0), layers_without=0, is_shared=True, step=0.25),
        Group("geometry"),
        Group("scale_factor"),
        Group("height_offset", "m"),
    )
}
CHARGEABLE = ("phase", "phase_time_constant", "exponent")  # which other earths do not have
_HELD = 1e-3  # the standard deviation of what one survey holds fixed while another solves for it
_FEW_LAYERS = 5  # as many as a sounding's data can determine

Key = TypeVar("Key")


class Quantity(NamedTuple):
    """What is solved for as a whole or not at all: a property of all layers, or a single value."""

    name: str  # such as "conductivity", "tx_height" or "scale_factor_1_z"
    group: Group
    values: slice

    @property
    def size(self) -> int:
        return int(self.values.stop - self.values.start)

    @property
    def is_earth(self) -> bool:
        return self.group.layers_without is not None

    @property
    def units(self) -> str:
        return element_units(self.name) if self.name in ELEMENTS else self.group.units


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The arguments of `invert` that describe the model. Plain values are held fixed."""

    conductivity: Prior | ArrayLike
    thickness: Prior | ArrayLike = ()
    geometry: Mapping[str, Prior] = field(default_factory=dict)
    scale_factors: Mapping[tuple[int, str], Prior | ArrayLike] = field(default_factory=dict)
    polarisation: Polarisation | None = None


def consecutive(sizes: Mapping[Key, int]) -> dict[Key, slice]:
    """Return the slices that things of these sizes take, when they are laid end to end."""
    ends = itertools.accumulate(sizes.values())
    return {key: slice(end - sizes[key], end) for key, end in zip(sizes, ends, strict=True)}


def _by_group(quantities: list[Quantity]) -> dict[str, slice]:
    sizes = dict.fromkeys(GROUPS, 0)
    for quantity in quantities:
        sizes[quantity.group.name] += quantity.size
    return consecutive(sizes)


@dataclass(frozen=True)
class ParameterLayout:
    """Where each quantity lies in a sounding's row of values, and in its row of parameters."""

    layers: int
    coils: tuple[str, ...]  # their labels
    solved: frozenset[str]  # the names of quantities
    soundings: int = 1  # in a bunch, whose values of each kind lie side by side

    @property
    def is_chargeable(self) -> bool:
        return "phase" in self.solved

    @cached_property
    def quantities(self) -> list[Quantity]:
        members: dict[str, tuple[Group, int]] = {}
        for name, group in GROUPS.items():
            if name in CHARGEABLE and not self.is_chargeable:
                continue
            if group.layers_without is not None:
                members[name] = group, 1 if group.is_shared else self.layers - group.layers_without
            elif name == "geometry":
                members |= dict.fromkeys(ELEMENTS, (group, 1))
            else:
                members |= {f"{name}_{coil}": (group, 1) for coil in self.coils}
        places = consecutive({name: size * self.soundings for name, (_, size) in members.items()})
        return [Quantity(name, group, places[name]) for name, (group, _) in members.items()]

    @cached_property
    def unknowns(self) -> list[Quantity]:
        """The quantities that are solved for."""
        return [part for part in self.quantities if part.name in self.solved and part.size]

    @cached_property
    def value_groups(self) -> dict[str, slice]:
        """Where each group lies among the values."""
        return _by_group(self.quantities)

    @cached_property
    def groups(self) -> dict[str, slice]:
        """Where each group that is solved for lies among the parameters."""
        places = _by_group(self.unknowns)
        return {name: place for name, place in places.items() if place.stop > place.start}

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each quantity that is solved for lies among the parameters."""
        return consecutive({unknown.name: unknown.size for unknown in self.unknowns})

    @cached_property
    def earth(self) -> slice:
        """The parameters that describe the earth."""
        return slice(0, sum(unknown.size for unknown in self.unknowns if unknown.is_earth))

    @cached_property
    def nuisances(self) -> dict[str, int]:
        """Each of the other parameters, such as a height or a scale factor, and its place."""
        starts = {name: place.start for name, place in self.places.items()}
        return {name: start for name, start in starts.items() if start >= self.earth.stop}

    @cached_property
    def value_index(self) -> Integers:
        """Each parameter's place among the values."""
        return np.concatenate([np.r_[unknown.values] for unknown in self.unknowns])

    @cached_property
    def is_logarithmic(self) -> Flags:
        sizes = [unknown.size for unknown in self.unknowns]
        return np.repeat([unknown.group.is_logarithmic for unknown in self.unknowns], sizes)

    @cached_property
    def steps(self) -> Floats:
        sizes = [unknown.size for unknown in self.unknowns]
        return np.repeat([unknown.group.step for unknown in self.unknowns], sizes)

    @property
    def has_fixed_layers(self) -> bool:
        """Whether conductivities are solved for, and thicknesses are not."""
        return "conductivity" in self.groups and "thickness" not in self.groups

    @property
    def has_many_layers(self) -> bool:
        """Whether there are more such layers than the data can determine."""
        return self.has_fixed_layers and self.layers > _FEW_LAYERS

    @property
    def size(self) -> int:
        return len(self.value_index)

    @cached_property
    def names(self) -> list[str]:
        return [
            f"{part.name}_{layer + 1}" if part.is_earth and not part.group.is_shared else part.name
            for part in self.unknowns
            for layer in range(part.size)
        ]


def join_unknowns(
    parts: Sequence[Unknowns],
    soundings: Sequence[int],
    systems: Sequence[int],
    held: Sequence[Geometry],
) -> Unknowns:
    """Return the unknowns of surveys that are joined, with so many soundings and systems each.

    `held` has each survey's geometry, for the elements that it does not solve for.
    """

    def joined(group: str, values: Sequence[Prior | ArrayLike], *layers: int) -> Prior | ArrayLike:
        def column(given: Iterable[ArrayLike]) -> Floats:
            shapes = [(count, *layers) for count in soundings]
            return np.concatenate(list(map(np.broadcast_to, given, shapes)))

        if not any(isinstance(value, Prior) for value in values):
            return column(value for value in values if not isinstance(value, Prior))
        priors = [v if isinstance(v, Prior) else Prior(v, _HELD, v, v) for v in values]
        least, most = GROUPS[group].widest
        return Prior(
            column(prior.reference for prior in priors),
            column(prior.std for prior in priors),
            column(least if prior.min is None else prior.min for prior in priors),
            column(most if prior.max is None else prior.max for prior in priors),
        )

    first = parts[0].thickness
    boundaries = np.shape(first.reference if isinstance(first, Prior) else first)[-1]
    poses = [vars(fixed) | dict(part.geometry) for part, fixed in zip(parts, held, strict=True)]
    geometry = {name: joined("geometry", [pose[name] for pose in poses]) for name in ELEMENTS}
    factors = {
        (sum(systems[:index]) + system, component): joined(
            "scale_factor", [factor if other is part else 1.0 for other in parts]
        )
        for index, part in enumerate(parts)
        for (system, component), factor in part.scale_factors.items()
    }
    return Unknowns(
        joined("conductivity", [part.conductivity for part in parts], boundaries + 1),
        joined("thickness", [part.thickness for part in parts], boundaries),
        {name: prior for name, prior in geometry.items() if isinstance(prior, Prior)},
        factors,
        parts[0].polarisation,
    )
