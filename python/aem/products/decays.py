"""A result's data as they were measured: each system's and component's secondary field."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray

from aem._arrays import Floats, Integers
from aem.physics.frequency_system import PARTS
from aem.physics.system import AnySystem, component_title
from aem.survey.result import systems_from


class Series(NamedTuple):
    """The columns of the data that hold one component of one system."""

    system: int  # from 0
    component: str
    columns: Integers

    @property
    def name(self) -> str:
        return f"System {self.system + 1}, {component_title(self.component)}"

    @property
    def is_pairs(self) -> bool:
        """Whether it is of coil pairs, and so runs over frequency and not time."""
        return self.component in PARTS


def series_along(result: xarray.Dataset, dim: str) -> list[Series]:
    """Split the dimension "datum" or "channel" into its series."""
    systems = result[f"{dim}_system"].to_numpy().tolist()
    components = result[f"{dim}_component"].to_numpy().tolist()
    runs = itertools.groupby(range(len(systems)), lambda i: (systems[i] - 1, components[i]))
    return [Series(system, component, np.array(list(run))) for (system, component), run in runs]


def stored_systems(result: xarray.Dataset) -> list[AnySystem]:
    """Return the systems that a result records. One of release 1.0 has none."""
    return systems_from(result.attrs.get("systems", "[]"))


@dataclass(frozen=True)
class Decays:
    """Secondary fields, as (sounding, channel), whether or not a total field was fitted."""

    series: list[Series]
    times: Floats  # s; NaN for coil pairs
    abscissa: Floats  # the time in ms, or a coil pair's frequency in kHz
    units: str
    observed: Floats
    noise: Floats
    predicted: Floats  # where a total field was fitted, less the observed primary field
    culled: Floats  # as delivered; NaN for what was kept

    @classmethod
    def of(cls, result: xarray.Dataset) -> "Decays":
        dim, part = ("channel", "_secondary") if "observed_secondary" in result else ("datum", "")
        observed, noise = (result[f"{name}{part}"].to_numpy() for name in ("observed", "noise"))
        predicted = culled = np.full(observed.shape, np.nan)
        if f"predicted{part}" in result:
            predicted = result[f"predicted{part}"].to_numpy()
        if "predicted_primary" in result:
            excess = result.predicted_primary.to_numpy() - result.observed_primary.to_numpy()
            predicted = predicted + np.nan_to_num(excess)
        if "culled" in result:
            culled = np.where(result.culled.to_numpy() > 0, result.delivered.to_numpy(), np.nan)
        units = str(result[f"observed{part}"].attrs.get("units", ""))
        series, times = series_along(result, dim), result[f"{dim}_time"].to_numpy()
        abscissa = np.fmax(1e3 * times, np.asarray(result.get(f"{dim}_frequency", np.nan)) / 1e3)
        return cls(series, times, abscissa, units, observed, noise, predicted, culled)

    @property
    def measured(self) -> Floats:
        """The data that were kept, and those that were culled."""
        return np.fmax(self.observed, self.culled)

    @property
    def flown(self) -> list[Series]:
        """The series that have any data here. Among several surveys, a line has only its own."""
        has_data = np.asarray(np.isfinite(self.measured).any(axis=0))
        return [series for series in self.series if has_data[series.columns].any()] or self.series

    def units_of(self, series: Series) -> str:
        by_system = self.units.split("; ")
        return by_system[min(series.system, len(by_system) - 1)]

    def sign(self, series: Series) -> int:
        """Return the sign that makes most of a series positive."""
        return -1 if np.nansum(np.sign(self.measured[:, series.columns])) < 0 else 1
