"""The models that are on the screen: a whole result, and one line of it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray

from aem._arrays import Floats
from aem.errors import AemWarning
from aem.inversion.data_layout import receiver_shift
from aem.physics.earth import POLARISATION, Earth
from aem.physics.forward import forward
from aem.physics.geometry import ELEMENTS, Geometry
from aem.products.chargeability import as_chargeability, has_chargeability
from aem.products.colouring import Colouring
from aem.products.decays import Decays, Series, stored_systems
from aem.products.layered import LayeredModels, lines_of
from aem.products.line_section import Section, with_positions
from aem.spatial.lines import FlightLines
from aem.survey.line_names import number_text
from aem.survey.result import is_volume, under_soundings

_MOST_MAPPED = 30_000  # soundings; a map has no more cells than that


def _sampled(models: xarray.Dataset) -> xarray.Dataset:
    stride = -(-models.sizes.get("sounding", 1) // _MOST_MAPPED) or 1
    return models.isel(sounding=slice(None, None, stride), missing_dims="ignore")


@dataclass(frozen=True, eq=False)
class Shown:
    """A large result stays on disk, and a line is read when it is chosen."""

    title: str
    models: xarray.Dataset
    layered: LayeredModels  # of an even sample, for the maps and the colours
    lines: FlightLines  # of all the soundings
    line_names: Mapping[float, str]
    volume: xarray.Dataset | None
    is_placed: bool

    @classmethod
    def of(cls, result: xarray.Dataset, title: str) -> "Shown":
        models = under_soundings(result) if is_volume(result) else result
        count = models.sizes.get("sounding", 1)
        layered = LayeredModels.of(_sampled(models))
        models = models if "sounding" in models.dims else models.expand_dims("sounding")
        is_placed, (numbers, names) = bool(len(layered.lines.located)), lines_of(models)
        x, y = (
            (np.array(models[one], float) for one in "xy")
            if is_placed
            else np.outer([1, 0], np.arange(count))
        )
        if count <= _MOST_MAPPED and is_placed:
            x, y = layered.lines.x, layered.lines.y  # without the strays
        volume = result if is_volume(result) else None
        lines = FlightLines(x.astype(float), y.astype(float), numbers)
        return cls(title, models, with_positions(layered), lines, names, volume, is_placed)

    @cached_property
    def chargeable(self) -> LayeredModels | None:
        """`layered`, with the chargeability; if there is any."""
        if not has_chargeability(self.models):
            return None
        return as_chargeability(self.layered, _sampled(self.models))

    def line_name(self, number: float) -> str:
        return self.line_names.get(number) or number_text(number)

    def line(self, number: float) -> "ShownLine | None":
        rows = self.lines.rows.get(number)
        if rows is None:
            return None
        # Reading a run of rows is far quicker than picking them.
        is_compact = rows[-1] - rows[0] < 10 * len(rows)
        near = self.models.isel(sounding=slice(rows[0], rows[-1] + 1) if is_compact else rows)
        own = near.compute().isel(sounding=rows - rows[0] if is_compact else slice(None))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AemWarning)  # they were given for the whole survey
            layered = with_positions(LayeredModels.of(own))
        section = Section.of(layered, layered.lines.located)
        return ShownLine(
            self.title, number, section, own.isel(sounding=section.rows), self.volume is None
        )


@dataclass(frozen=True, eq=False)
class ShownLine:
    title: str
    number: float
    section: Section
    models: xarray.Dataset  # in the section's order
    is_layered: bool  # whether the response is that of those layers

    def __len__(self) -> int:
        return len(self.section.rows)

    @cached_property
    def kilometres(self) -> Floats:
        return self.section.distance / 1e3

    @cached_property
    def places(self) -> Floats:
        """(sounding, 2)"""
        lines, rows = self.section.layered.lines, self.section.rows
        return np.column_stack([lines.x[rows], lines.y[rows]])

    @cached_property
    def decays(self) -> Decays | None:
        return Decays.of(self.models) if "datum_time" in self.models else None

    def nearest(self, place: Floats) -> int:
        return int(np.hypot(*(self.places - place).T).argmin())

    def aligned_with(self, other: "ShownLine") -> "ShownLine":
        """With its distances measured as the other's are."""
        distance = (self.places - other.section.start) @ other.section.along
        order = np.argsort(distance, kind="stable")
        section = replace(
            other.section,
            layered=self.section.layered,
            rows=self.section.rows[order],
            distance=distance[order],
        )
        return replace(self, section=section, models=self.models.isel(sounding=order))

    def coloured(self, colouring: Colouring) -> Section:
        layered = replace(self.section.layered, colouring=colouring)
        if colouring.most_chargeability:
            values = np.full(layered.conductivity.shape, np.nan)
            values[self.section.rows] = self.models.get("chargeability", np.nan)
            layered = replace(layered, conductivity=values)
        return replace(self.section, layered=layered)

    def model(self, index: int) -> tuple[Floats, Floats]:
        """The conductivities, and the depths to the layers' tops and to the last one's bottom."""
        layered, row = self.section.layered, self.section.rows[index]
        return layered.conductivity[row], np.r_[layered.depth_top[row], layered.bottom[row]]

    @property
    def series(self) -> list[Series]:
        """Those of this line's survey."""
        if self.decays is None:
            return []
        return self.decays.flown if "survey" in self.models else self.decays.series

    @property
    def can_respond(self) -> bool:
        return self.is_layered and self.decays is not None and "systems" in self.models.attrs

    def response(self, index: int, conductivity: Floats) -> Floats:
        """Each channel's secondary field, with other conductivities in one sounding's layers."""
        one, systems = self.models.isel(sounding=index), stored_systems(self.models)

        def value(name: str, default: float = 0.0) -> float:
            known = (one[key].item() for key in (f"inverted_{name}", f"input_{name}") if key in one)
            return float(next(known, default))

        polarisation = {
            name: one[name].to_numpy() for name in POLARISATION if has_chargeability(one)
        }
        earth, parts = Earth(conductivity, np.diff(self.model(index)[1])[:-1], **polarisation), []
        for series in self.decays.series if self.decays else ():
            system, number = systems[series.system], series.system + 1
            if all(series is not other for other in self.series):
                parts.append(np.full(len(series.columns), np.nan))
                continue
            given = {name: value(name) for name in ELEMENTS[: 4 if series.is_pairs else None]}
            given["tx_height"] += np.nan_to_num(value(f"height_offset_{number}"))
            shifts = receiver_shift(system, [systems[other.system] for other in self.series])
            for axis, shift in zip("xyz", shifts, strict=True):
                given[f"txrx_d{axis}"] = given.get(f"txrx_d{axis}", 0) + shift
            fields = forward(system, earth, Geometry(**given), threads=1).secondary
            fields = np.array([fields.real, fields.imag]) if series.is_pairs else fields
            factor = value(f"scale_factor_{number}_{series.component}", 1.0)
            parts.append(factor * fields[system._components.index(series.component)])
        return np.concatenate(parts)
