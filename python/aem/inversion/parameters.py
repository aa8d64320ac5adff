"""What a model is made of, and which of it is solved for (Brodie 2015, section 3 and Eq. 7).

A sounding's model is one row of *values*, in named groups. Its *parameters* are the values that are
solved for, in the same order, each after its group's transform.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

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
    step: float = (
        1.0  # otherwise it is solved for in these units, which matter about as a decade does
    )

    def to_parameter(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.log10(values) if self.is_logarithmic else values / self.step


# The earth's come first. The core's Predictor finds each group by its name.
GROUPS = {
    one.name: one
    for one in (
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


def _slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


@dataclass(frozen=True)
class ParameterLayout:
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
            else:
                names = ELEMENTS if name == "geometry" else [f"{name}_{one}" for one in self.coils]
                members |= dict.fromkeys(names, (group, 1))
        places = _slices({name: size * self.soundings for name, (_, size) in members.items()})
        return [Quantity(name, group, places[name]) for name, (group, _) in members.items()]

    @cached_property
    def unknowns(self) -> list[Quantity]:
        return [one for one in self.quantities if one.name in self.solved and one.size]

    def _by_group(self, quantities: list[Quantity]) -> dict[str, slice]:
        return _slices(
            {name: sum(one.size for one in quantities if one.group.name == name) for name in GROUPS}
        )

    @cached_property
    def value_groups(self) -> dict[str, slice]:
        """Where each group lies among the values."""
        return self._by_group(self.quantities)

    @cached_property
    def groups(self) -> dict[str, slice]:
        """Where each group that is solved for lies among the parameters."""
        return {k: v for k, v in self._by_group(self.unknowns).items() if v.stop > v.start}

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each quantity that is solved for lies among the parameters."""
        return _slices({one.name: one.size for one in self.unknowns})

    @cached_property
    def earth(self) -> slice:
        """The parameters that describe the earth."""
        return slice(0, sum(one.size for one in self.unknowns if one.is_earth))

    @cached_property
    def nuisances(self) -> dict[str, int]:
        """Each of the other parameters, such as a height or a scale factor, and its place."""
        return {one.name: self.places[one.name].start for one in self.unknowns if not one.is_earth}

    @cached_property
    def value_index(self) -> Integers:
        """Each parameter's place among the values."""
        return np.concatenate(
            [np.arange(one.values.start, one.values.stop) for one in self.unknowns]
        )

    @cached_property
    def is_logarithmic(self) -> Flags:
        sizes = [one.size for one in self.unknowns]
        return np.repeat([one.group.is_logarithmic for one in self.unknowns], sizes)

    @cached_property
    def steps(self) -> Floats:
        return np.repeat(
            [one.group.step for one in self.unknowns], [one.size for one in self.unknowns]
        )

    @property
    def has_many_layers(self) -> bool:
        """Whether the model is the conductivities of more fixed layers than the data can
        determine."""
        return "conductivity" in self.groups and "thickness" not in self.groups and self.layers > 5

    @property
    def size(self) -> int:
        return len(self.value_index)

    @cached_property
    def names(self) -> list[str]:
        return [
            f"{one.name}_{layer + 1}" if one.is_earth and not one.group.is_shared else one.name
            for one in self.unknowns
            for layer in range(one.size)
        ]


def join_unknowns(
    parts: Sequence[Unknowns],
    soundings: Sequence[int],
    systems: Sequence[int],
    held: Sequence[Geometry],
) -> Unknowns:
    """For surveys that are joined end to end, with so many soundings and systems each.

    `held` has each one's geometry, for the elements that it does not solve for.
    """

    def joined(group: str, values: Sequence[Prior | ArrayLike], *layers: int) -> Prior | ArrayLike:
        def column(given: Iterable[ArrayLike]) -> Floats:
            pairs = zip(given, soundings, strict=True)
            return np.concatenate([np.broadcast_to(one, (count, *layers)) for one, count in pairs])

        if not any(isinstance(one, Prior) for one in values):
            return column(one for one in values if not isinstance(one, Prior))
        priors = [one if isinstance(one, Prior) else Prior(one, _HELD, one, one) for one in values]
        least, most = GROUPS[group].widest
        return Prior(
            column(one.reference for one in priors),
            column(one.std for one in priors),
            column(least if one.min is None else one.min for one in priors),
            column(most if one.max is None else one.max for one in priors),
        )

    first = parts[0].thickness
    upper = np.shape(first.reference if isinstance(first, Prior) else first)[-1]
    geometry = {
        name: joined(
            "geometry",
            [
                one.geometry.get(name, getattr(given, name))
                for one, given in zip(parts, held, strict=True)
            ],
        )
        for name in ELEMENTS
    }
    factors = {
        (sum(systems[:index]) + system, component): joined(
            "scale_factor", [factor if other is part else 1.0 for other in parts]
        )
        for index, part in enumerate(parts)
        for (system, component), factor in part.scale_factors.items()
    }
    return Unknowns(
        joined("conductivity", [one.conductivity for one in parts], upper + 1),
        joined("thickness", [one.thickness for one in parts], upper),
        {name: one for name, one in geometry.items() if isinstance(one, Prior)},
        factors,
        parts[0].polarisation,
    )
