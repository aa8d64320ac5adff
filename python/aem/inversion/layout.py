"""The order of a sounding's data and parameters (Brodie 2015, Eq. 1 and 7)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aem import _core
from aem._arrays import Integers
from aem.physics.engine import Shift, forward_model
from aem.physics.geometry import COMPONENTS, ELEMENTS
from aem.physics.system import System, digest
from aem.survey.survey import Survey


class Coil(NamedTuple):
    system: int  # its position in the survey's observations
    component: str

    @property
    def label(self) -> str:
        return f"{self.system + 1}_{self.component}"


class Run(NamedTuple):
    """Data for each of a system's windows: one coil's, or the amplitude of two."""

    coils: tuple[Coil, ...]
    total_field: bool


@dataclass(frozen=True)
class DataLayout:
    """Systems are put in an order of their own, so that the order given changes no digit."""

    systems: tuple[System, ...]  # as given
    runs: tuple[Run, ...]  # as solved
    own_heights: frozenset[int] = frozenset()  # the systems that have a height offset

    @classmethod
    def of(cls, survey: Survey) -> "DataLayout":
        runs = []
        for index, one in enumerate(survey.observations):
            groups = [("x", "z"), ("y",)] if one.amplitude else [(c,) for c in COMPONENTS]
            runs += [
                Run(tuple(Coil(index, c) for c in group), one.primary is not None)
                for group in groups
                if group[0] in one.secondary
            ]
        systems = tuple(one.system for one in survey.observations)
        runs.sort(key=lambda run: (digest(systems[run.coils[0].system]), run.coils[0].component))
        own = (i for i, one in enumerate(survey.observations) if one.height_offset is not None)
        return cls(systems, tuple(runs), frozenset(own))

    @cached_property
    def coils(self) -> tuple[Coil, ...]:
        return tuple(coil for run in self.runs for coil in run.coils)

    def windows(self, coil: Coil) -> int:
        return len(self.systems[coil.system].times)

    @cached_property
    def given_order(self) -> Integers:
        """Indices that put the data back in the order of the survey's systems."""
        owners = [
            run.coils[0].system for run in self.runs for _ in range(self.windows(run.coils[0]))
        ]
        return np.argsort(owners, kind="stable")

    def as_measured(self) -> "DataLayout":
        """Each coil's secondary field, with no total field or amplitude."""
        return replace(self, runs=tuple(Run((coil,), False) for coil in self.coils))

    def forward_model(self) -> _core.ForwardModel:
        order = list(dict.fromkeys(coil.system for coil in self.coils))
        return forward_model(
            tuple(self.systems[i] for i in order),
            tuple((order.index(c.system), COMPONENTS.index(c.component)) for c in self.coils),
            tuple(receiver_shift(self.systems[i], self.systems[0]) for i in order),
            frozenset(order.index(i) for i in self.own_heights),
        )

    def predictor(self, parameters: "ParameterLayout") -> _core.Predictor:
        index = self.coils.index
        runs = [
            (index(run.coils[0]), index(run.coils[1]) if run.coils[1:] else -1, run.total_field)
            for run in self.runs
        ]
        solved = _core.Derivatives(
            parameters.conductivity,
            parameters.thickness,
            [ELEMENTS.index(name) for name in parameters.elements],
        )
        scaled = [index(coil) for coil in parameters.scaled]
        return _core.Predictor(self.forward_model(), runs, parameters.layers, solved, scaled)


def receiver_shift(system: System, first: System) -> Shift:
    """How far this system's receiver is from the first system's, which the geometry describes."""
    if system.receiver_position is None or first.receiver_position is None:
        return (0.0, 0.0, 0.0)
    x, y, z = np.subtract(system.receiver_position, first.receiver_position).tolist()
    return (x, y, z)


@dataclass(frozen=True)
class ParameterLayout:
    """log10 conductivities, log10 thicknesses, geometry elements, scale factors: those solved for.

    A sounding's "settings" are all of these, solved for or not, without logarithms.
    """

    layers: int
    conductivity: bool
    thickness: bool = False
    elements: tuple[str, ...] = ()
    scaled: tuple[Coil, ...] = ()

    @cached_property
    def groups(self) -> dict[str, slice]:
        """Where each kind lies among the parameters; an empty slice if it is not solved for."""
        sizes = {
            "conductivity": self.conductivity * self.layers,
            "thickness": self.thickness * (self.layers - 1),
            "geometry": len(self.elements),
            "scale_factor": len(self.scaled),
        }
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}

    @property
    def size(self) -> int:
        return self.groups["scale_factor"].stop  # type: ignore[no-any-return]

    @property
    def logarithms(self) -> slice:
        return slice(0, self.groups["thickness"].stop)

    @cached_property
    def names(self) -> list[str]:
        layers = range(1, self.layers + 1)
        return [
            *(f"conductivity_{k}" for k in layers if self.conductivity),
            *(f"thickness_{k}" for k in layers[:-1] if self.thickness),
            *self.elements,
            *(f"scale_factor_{coil.label}" for coil in self.scaled),
        ]

    def columns(self, coils: tuple[Coil, ...]) -> list[int]:
        """Where each parameter lies among the settings."""
        geometry = 2 * self.layers - 1
        return [
            *(range(self.layers) if self.conductivity else ()),
            *(range(self.layers, geometry) if self.thickness else ()),
            *(geometry + ELEMENTS.index(name) for name in self.elements),
            *(geometry + len(ELEMENTS) + coils.index(coil) for coil in self.scaled),
        ]

    def split(self, settings: np.ndarray) -> list[np.ndarray]:
        """Conductivity, thickness, geometry, scale factors and height offsets, as views."""
        geometry = 2 * self.layers - 1
        scale = geometry + len(ELEMENTS)
        ends = [self.layers, geometry, scale, (scale + settings.shape[1]) // 2]
        return np.split(settings, ends, axis=1)
