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
    system: int  # from 0
    component: str
    columns: Integers

    @property
    def name(self) -> str:
        return f"System {self.system + 1}, {component_title(self.component)}"

    @property
    def is_pairs(self) -> bool:
        return self.component in PARTS

    @property
    def units(self) -> str:
        """Of its `Decays.abscissa`."""
        return "kHz" if self.is_pairs else "ms"


def series_along(result: xarray.Dataset, dim: str) -> list[Series]:
    keys = zip(
        *(result[f"{dim}_{part}"].to_numpy().tolist() for part in ("system", "component")),
        strict=True,
    )
    runs = itertools.groupby(enumerate(keys), lambda one: one[1])
    return [Series(key[0] - 1, key[1], np.array([index for index, _ in run])) for key, run in runs]


def stored_systems(result: xarray.Dataset) -> list[AnySystem]:
    """A result of release 1.0 has none."""
    return systems_from(result.attrs.get("systems", "[]"))


@dataclass(frozen=True)
class Decays:
    """The arrays are (sounding, channel)."""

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
        predicted = np.full(observed.shape, np.nan)
        if f"predicted{part}" in result:
            predicted = result[f"predicted{part}"].to_numpy()
        if "predicted_primary" in result:
            left = result.predicted_primary.to_numpy() - result.observed_primary.to_numpy()
            predicted = predicted + np.nan_to_num(left)
        culled = np.full(observed.shape, np.nan)
        if "culled" in result:
            culled = np.where(result.culled.to_numpy() > 0, result.delivered.to_numpy(), np.nan)
        units = str(result[f"observed{part}"].attrs.get("units", ""))
        times = result[f"{dim}_time"].to_numpy()
        abscissa = np.fmax(1e3 * times, np.asarray(result.get(f"{dim}_frequency", np.nan)) / 1e3)
        return cls(
            series_along(result, dim), times, abscissa, units, observed, noise, predicted, culled
        )

    @property
    def flown(self) -> list[Series]:
        """Those with any data here. Among several surveys, a line has only its own."""
        is_known = np.isfinite(np.fmax(self.observed, self.culled))
        return [one for one in self.series if is_known[:, one.columns].any()] or self.series

    def units_of(self, one: Series) -> str:
        each = self.units.split("; ")
        return each[min(one.system, len(each) - 1)]

    def sign(self, one: Series) -> int:
        """That makes most of its data positive."""
        signs = np.sign(np.fmax(self.observed, self.culled)[:, one.columns])
        return -1 if np.nansum(signs) < 0 else 1
