"""The order of a sounding's data (Brodie 2015, Eq. 1), and how fields become those data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aem import _core
from aem._arrays import Floats, Integers
from aem.inversion.parameters import ParameterLayout
from aem.physics.engine import Shift, forward_model
from aem.physics.system import AnySystem, time_domain
from aem.survey.survey import Survey

_ON_THE_GROUND = 3.0  # m; a survey that is never higher may have heights of zero


class Coil(NamedTuple):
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
        """The standard deviations of the data, from those of the secondary fields."""
        first, second = np.where(self.rows[:, None] < 0, 0, of_fields[:, self.rows].swapaxes(0, 1))
        with np.errstate(all="ignore"):
            noise = np.hypot(first * self.gains[0], second * self.gains[1])
        noise = np.where(self.gains.any(axis=0), noise, np.hypot(first, second) / np.sqrt(2))
        # A negative noise must not hide in the sum of squares.
        least = np.minimum(first, second)
        return np.asarray(np.where(least < 0, least, noise))


@dataclass(frozen=True)
class DataLayout:
    """Systems are put in an order of their own, so that the order given changes no digit."""

    systems: tuple[AnySystem, ...]  # as given
    series: tuple[DataSeries, ...]  # as solved
    own_heights: frozenset[int] = frozenset()  # the systems that have a height offset
    surveys: tuple[int, ...] = ()  # each system's, if there are several
    is_on_ground: bool = field(default=False, compare=False)

    @classmethod
    def of(cls, survey: Survey) -> "DataLayout":
        series = []
        for index, one in enumerate(survey.observations):
            singly = [(component,) for component in one.system._components]
            groups = [("x", "z"), ("y",)] if one.amplitude else singly
            series += [
                DataSeries(tuple(Coil(index, c) for c in group), one.primary is not None)
                for group in groups
                if group[0] in one.secondary
            ]
        systems = tuple(one.system for one in survey.observations)
        series.sort(key=lambda one: (systems[one.coils[0].system]._digest, one.coils[0].component))
        own = (i for i, one in enumerate(survey.observations) if one.height_offset is not None)
        surveys = tuple(one._survey for one in survey.observations)
        is_high = np.broadcast_to(
            np.greater(survey.geometry.tx_height, _ON_THE_GROUND), len(survey)
        )
        flown = (True if one._is_flown is None else one._is_flown for one in survey.observations)
        is_on_ground = not all(np.any(is_high & rows) for rows in flown)
        return cls(systems, tuple(series), frozenset(own), surveys * any(surveys), is_on_ground)

    @cached_property
    def coils(self) -> tuple[Coil, ...]:
        return tuple(coil for one in self.series for coil in one.coils)

    def windows(self, coil: Coil) -> int:
        return self.systems[coil.system]._window_count

    def receiver_shift(self, index: int) -> Shift:
        surveys = self.surveys or (0,) * len(self.systems)
        together = [one for i, one in enumerate(self.systems) if surveys[i] == surveys[index]]
        return receiver_shift(self.systems[index], together)

    @cached_property
    def given_order(self) -> Integers:
        """Indices that put the data back in the order of the survey's systems."""
        owners = [
            one.coils[0].system for one in self.series for _ in range(self.windows(one.coils[0]))
        ]
        return np.argsort(owners, kind="stable")

    @cached_property
    def series_as_given(self) -> list[DataSeries]:
        return sorted(self.series, key=lambda one: one.coils[0].system)

    @cached_property
    def given_series(self) -> Integers:
        """Each datum's place in `series_as_given`."""
        places = [self.series_as_given.index(one) for one in self.series]
        return np.repeat(places, [self.windows(one.coils[0]) for one in self.series])

    def without_ground(self, primary: Floats, scale: ArrayLike = 1.0) -> Floats:
        """The data that the primary fields, (sounding, coil), would give alone."""
        none = np.zeros((len(primary), sum(map(self.windows, self.coils))))
        return self.assemble(none, primary, scale).data

    def as_measured(self) -> "DataLayout":
        """Each coil's secondary field, with no total field or amplitude."""
        return replace(self, series=tuple(DataSeries((coil,), False) for coil in self.coils))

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
            (index(one.coils[0]), index(one.coils[1]) if one.coils[1:] else -1, one.total_field)
            for one in self.series
        ]
        return _core.DataAssembly(series, list(map(self.windows, self.coils)))

    def assemble(self, secondary: Floats, primary: Floats, scale: ArrayLike = 1.0) -> Assembled:
        """`secondary` is each coil's windows in turn; the others are (sounding, coil)."""
        scale = np.broadcast_to(scale, primary.shape).astype(float)
        return Assembled(*self._assembly().run(secondary, primary, scale))

    def predictor(self, parameters: ParameterLayout) -> _core.Predictor:
        """The function from parameters to the data as they are fitted (Eq. 10)."""
        return _core.Predictor(
            self.forward_model(),
            self._assembly(),
            parameters.layers,
            parameters.quantities[-1].values.stop,
            {
                name: one.start
                for name, one in parameters.value_groups.items()
                if name != "phase" or parameters.is_chargeable
            },
            list(
                zip(
                    parameters.value_index.tolist(),
                    parameters.is_logarithmic.tolist(),
                    parameters.steps.tolist(),
                    strict=True,
                )
            ),
        )


def receiver_shift(system: AnySystem, together: Sequence[AnySystem]) -> Shift:
    """How far this system's receiver is from that of the first time-domain system that is flown
    with it, which the geometry describes."""
    own = system._receiver_position
    first = None if own is None else time_domain(together)[0]._receiver_position
    if own is None or first is None:
        return (0.0, 0.0, 0.0)
    x, y, z = (own - first).tolist()
    return (x, y, z)
