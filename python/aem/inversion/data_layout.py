"""The order of a sounding's data (Brodie 2015, Eq. 1), and how fields become those data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aem import _core
from aem._arrays import Floats, Integers
from aem.inversion.parameters import ParameterLayout, consecutive
from aem.physics.forward import Shift, forward_model
from aem.physics.system import AnySystem
from aem.survey.observations import flown_soundings
from aem.survey.survey import Survey

_ON_THE_GROUND = 3.0  # m; a survey that is never higher may have heights of zero


class Coil(NamedTuple):
    """One component of one system."""

    system: int  # its position in the survey's observations
    component: str

    @property
    def label(self) -> str:
        return f"{self.system + 1}_{self.component}"


class DataSeries(NamedTuple):
    """Data for each of a system's windows: one coil's, or the amplitude of two."""

    coils: tuple[Coil, ...]
    total_field: bool


class Assembled(NamedTuple):
    """The data as they are fitted. A datum comes from one coil's field, or from two coils'."""

    data: Floats  # (sounding, datum)
    rows: Integers  # (2, datum): the secondary fields that it comes from; -1 if there is no second
    gains: Floats  # (2, sounding, datum): its derivatives by those

    def noise(self, of_fields: Floats) -> Floats:
        """Return the standard deviations of the data, from those of the secondary fields."""
        first, second = np.where(self.rows[:, None] < 0, 0, of_fields[:, self.rows].swapaxes(0, 1))
        with np.errstate(all="ignore"):
            noise = np.hypot(first * self.gains[0], second * self.gains[1])
        noise = np.where(self.gains.any(axis=0), noise, np.hypot(first, second) / np.sqrt(2))
        # A negative noise must not hide in the sum of squares.
        least = np.minimum(first, second)
        return np.asarray(np.where(least < 0, least, noise))


@dataclass(frozen=True)
class DataLayout:
    """Which coil and window each datum is of.

    Systems are put in an order of their own, so that the order given changes no digit.
    """

    systems: tuple[AnySystem, ...]  # as given
    series: tuple[DataSeries, ...]  # as solved
    own_heights: frozenset[int] = frozenset()  # the systems that have a height offset
    surveys: tuple[int, ...] = ()  # each system's, if there are several
    is_on_ground: bool = field(default=False, compare=False)

    @classmethod
    def of(cls, survey: Survey) -> "DataLayout":
        series, own_heights, is_on_ground = [], set(), False
        is_high = np.broadcast_to(
            np.greater(survey.geometry.tx_height, _ON_THE_GROUND), len(survey)
        )
        for index, data in enumerate(survey.observations):
            singly = [(component,) for component in data.system._components]
            for components in [("x", "z"), ("y",)] if data.amplitude else singly:
                if components[0] in data.secondary:
                    coils = tuple(Coil(index, component) for component in components)
                    series.append(DataSeries(coils, data.primary is not None))
            if data.height_offset is not None:
                own_heights.add(index)
            is_on_ground |= not np.any(is_high & flown_soundings(data))
        systems = tuple(data.system for data in survey.observations)
        series.sort(key=lambda run: (systems[run.coils[0].system]._digest, run.coils[0].component))
        numbers = tuple(data._survey for data in survey.observations)
        surveys = numbers if any(numbers) else ()
        return cls(systems, tuple(series), frozenset(own_heights), surveys, is_on_ground)

    @cached_property
    def coils(self) -> tuple[Coil, ...]:
        return tuple(coil for series in self.series for coil in series.coils)

    def windows(self, coil: Coil) -> int:
        return self.systems[coil.system]._window_count

    @cached_property
    def columns(self) -> dict[Coil, slice]:
        """Where each series lies among the data, by its first coil."""
        firsts = [series.coils[0] for series in self.series]
        return consecutive({coil: self.windows(coil) for coil in firsts})

    def by_datum(self, by_series: Sequence[int]) -> Integers:
        """Repeat each series' number for all its windows."""
        return np.repeat(by_series, list(map(self.windows, self.columns)))

    @cached_property
    def given_order(self) -> Integers:
        """Indices that put the data back in the order of the survey's systems."""
        return np.argsort(self.by_datum([coil.system for coil in self.columns]), kind="stable")

    @cached_property
    def series_as_given(self) -> list[DataSeries]:
        return sorted(self.series, key=lambda series: series.coils[0].system)

    @cached_property
    def given_series(self) -> Integers:
        """Each datum's place in `series_as_given`."""
        return self.by_datum([self.series_as_given.index(series) for series in self.series])

    def without_ground(self, primary: Floats, scale: ArrayLike = 1.0) -> Floats:
        """Return the data that the primary fields, (sounding, coil), would give alone."""
        no_secondary = np.zeros((len(primary), sum(map(self.windows, self.coils))))
        return self.assemble(no_secondary, primary, scale).data

    def as_measured(self) -> "DataLayout":
        """Return the layout of each coil's secondary field, with no total field or amplitude."""
        return replace(self, series=tuple(DataSeries((coil,), False) for coil in self.coils))

    def receiver_shift(self, index: int) -> Shift:
        """Return `receiver_shift` for one system, among those of its own survey."""
        surveys = self.surveys or (0,) * len(self.systems)
        together = [system for i, system in enumerate(self.systems) if surveys[i] == surveys[index]]
        return receiver_shift(self.systems[index], together)

    def forward_model(self) -> _core.ForwardModel:
        order = list(dict.fromkeys(coil.system for coil in self.coils))
        return forward_model(
            tuple(self.systems[i] for i in order),
            tuple((order.index(i), self.systems[i]._components.index(c)) for i, c in self.coils),
            tuple(map(self.receiver_shift, order)),
            frozenset(order.index(i) for i in self.own_heights),
            tuple(self.surveys[i] for i in order) if self.surveys else (),
        )

    def _assembly(self) -> _core.DataAssembly:
        index = self.coils.index
        series = [
            (index(coils[0]), index(coils[1]) if len(coils) > 1 else -1, total_field)
            for coils, total_field in self.series
        ]
        return _core.DataAssembly(series, list(map(self.windows, self.coils)))

    def assemble(self, secondary: Floats, primary: Floats, scale: ArrayLike = 1.0) -> Assembled:
        """Make the data from each coil's windows in turn, and two arrays of (sounding, coil)."""
        scale = np.broadcast_to(scale, primary.shape).astype(float)
        return Assembled(*self._assembly().run(secondary, primary, scale))

    def predictor(self, layout: ParameterLayout) -> _core.Predictor:
        """Return the function from parameters to the data as they are fitted (Eq. 10)."""
        groups = {quantity.group.name for quantity in layout.quantities}
        starts = {name: layout.value_groups[name].start for name in groups}
        columns = layout.value_index.tolist(), layout.is_logarithmic.tolist(), layout.steps.tolist()
        size, parameters = layout.quantities[-1].values.stop, list(zip(*columns, strict=True))
        model = self.forward_model()
        return _core.Predictor(model, self._assembly(), layout.layers, size, starts, parameters)


def receiver_shift(system: AnySystem, together: Sequence[AnySystem]) -> Shift:
    """Return how far, in metres, a system's receiver is from the one that the geometry describes.

    That is the receiver of the first time-domain system among those flown `together`.
    """
    own = system._receiver_position
    first = next((other._receiver_position for other in together if other._has_decays), None)
    if own is None or first is None:
        return (0.0, 0.0, 0.0)
    x, y, z = (own - first).tolist()
    return (x, y, z)
