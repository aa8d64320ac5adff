"""The models that are on the screen: a whole result, and one line of it."""

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import xarray

from aem._arrays import Flags, Floats
from aem.errors import AemWarning
from aem.formats.tables.edits import Edit
from aem.inversion.data_layout import receiver_shift
from aem.physics.earth import POLARISATION, Earth
from aem.physics.forward import forward
from aem.physics.geometry import ELEMENTS, Geometry
from aem.processing.segments import runs
from aem.products import catalogue, quantities
from aem.products.decays import Decays, Series, stored_systems
from aem.products.layered import LayeredModels, lines_of
from aem.products.line_section import Section
from aem.products.options import ProductOptions
from aem.products.quantities import ColourScale, Quantity
from aem.spatial.lines import FlightLines
from aem.survey.line_names import number_text
from aem.survey.result import is_volume, under_soundings
from aem.survey.survey import fiducials

_MOST_MAPPED = 30_000  # soundings; a map has no more cells than that


class Look(NamedTuple):
    """What the sections and slices show, and in which colours."""

    conductivity: ColourScale  # which also serves the axis of a sounding's model
    name: str  # of the quantity
    scale: ColourScale


def _per_layer(layered: LayeredModels) -> dict[str, Quantity]:
    options = ProductOptions()
    every = [quantities.conductivity(layered, options), *catalogue.per_layer(layered, options)]
    return {quantity.name: quantity for quantity in every}


@dataclass(frozen=True, eq=False)
class Shown:
    """A whole result. A large one stays on disk, and a line is read when it is chosen."""

    title: str
    models: xarray.Dataset
    layered: LayeredModels  # of an even sample, for the maps and the colours
    lines: FlightLines  # of all the soundings
    line_names: Mapping[float, str]
    volume: xarray.Dataset | None
    is_placed: bool

    @classmethod
    def of(cls, result: xarray.Dataset, title: str) -> "Shown":
        volume = result if is_volume(result) else None
        models = result if volume is None else under_soundings(result)
        count = models.sizes.get("sounding", 1)
        sample = slice(None, None, math.ceil(count / _MOST_MAPPED) or 1)
        layered = LayeredModels.of(models.isel(sounding=sample, missing_dims="ignore"))
        models = models if "sounding" in models.dims else models.expand_dims("sounding")
        is_placed = bool(len(layered.lines.located))
        if not is_placed:
            x, y = np.arange(count, dtype=float), np.zeros(count)
        elif count <= _MOST_MAPPED:
            x, y = layered.lines.x, layered.lines.y  # without the strays
        else:
            x, y = np.array(models.x, float), np.array(models.y, float)
        numbers, names = lines_of(models)
        lines = FlightLines(x, y, numbers)
        return cls(title, models, layered.with_positions(), lines, names, volume, is_placed)

    @cached_property
    def per_layer(self) -> dict[str, Quantity]:
        """What can be sliced, by name. The conductivity comes first."""
        return _per_layer(self.layered)

    @cached_property
    def per_sounding(self) -> dict[str, Quantity]:
        """What else can be mapped, by title."""
        products = [product for product in catalogue.per_sounding() if product.in_viewer]
        every = chain(*(product.compute(self.layered, ProductOptions()) for product in products))
        return {quantity.title: quantity for quantity in every if quantity.is_known.any()}

    def line_name(self, number: float) -> str:
        return self.line_names.get(number) or number_text(number)

    def line(self, number: float) -> "ShownLine | None":
        """Read one line, if there is one of that number."""
        rows = self.lines.rows.get(number)
        if rows is None:
            return None
        if rows[-1] - rows[0] < 10 * len(rows):  # reading a run is far quicker than picking rows
            run = self.models.isel(sounding=slice(rows[0], rows[-1] + 1)).compute()
            models = run.isel(sounding=rows - rows[0])
        else:
            models = self.models.isel(sounding=rows).compute()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AemWarning)  # they were given for the whole survey
            layered = LayeredModels.of(models).with_positions()
        section = Section.of(layered, layered.lines.located)
        return ShownLine(self.title, number, section, is_layered=self.volume is None)


@dataclass(frozen=True, eq=False)
class ShownLine:
    """One line of a result. An `index` counts its soundings in the section's order."""

    title: str
    number: float
    section: Section
    is_layered: bool  # whether the response is that of those layers

    def __len__(self) -> int:
        return len(self.section.rows)

    @cached_property
    def models(self) -> xarray.Dataset:
        return self.section.layered.dataset.isel(sounding=self.section.rows)

    @cached_property
    def places(self) -> Floats:
        return self.section.layered.places[self.section.rows]

    @cached_property
    def decays(self) -> Decays | None:
        return Decays.of(self.models) if "datum_time" in self.models else None

    @property
    def series(self) -> list[Series]:
        """The series of data of this line's survey."""
        if self.decays is None:
            return []
        return self.decays.flown if "survey" in self.models else self.decays.series

    @property
    def can_respond(self) -> bool:
        return self.is_layered and self.decays is not None and "systems" in self.models.attrs

    def nearest(self, place: Floats) -> int:
        return int(np.hypot(*(self.places - place).T).argmin())

    def aligned_with(self, other: "ShownLine") -> "ShownLine":
        """Return this line with its distances measured as the other's are."""
        distance = (self.places - other.section.start) @ other.section.along
        order = np.argsort(distance, kind="stable")
        layered, rows = self.section.layered, self.section.rows[order]
        section = replace(other.section, layered=layered, rows=rows, distance=distance[order])
        return replace(self, section=section)

    def quantity(self, look: Look) -> Quantity:
        """Return what the section shows. It is blank if this result does not have that."""
        layered = self.section.layered
        blank = Quantity(look.name, np.full(layered.conductivity.shape, np.nan), "")
        return replace(_per_layer(layered).get(look.name, blank), scale=look.scale)

    def model(self, index: int) -> tuple[Floats, Floats]:
        """Return one sounding's conductivities, and the depths to their layers' edges."""
        layered, row = self.section.layered, self.section.rows[index]
        return layered.conductivity[row], np.r_[layered.depth_top[row], layered.bottom[row]]

    def response(self, index: int, conductivity: Floats) -> Floats:
        """Return each channel's secondary field, with other conductivities in one sounding."""
        assert self.decays is not None
        sounding, systems = self.models.isel(sounding=index), stored_systems(self.models)

        def value(name: str, default: float = 0.0) -> float:
            return float(sounding.get(f"inverted_{name}", sounding.get(f"input_{name}", default)))

        polarisation = {}
        if quantities.has_chargeability(sounding):
            polarisation = {name: sounding[name].to_numpy() for name in POLARISATION}
        earth = Earth(conductivity, np.diff(self.model(index)[1])[:-1], **polarisation)
        response = np.full(len(self.decays.times), np.nan)
        flown = [systems[series.system] for series in self.series]
        for series in self.series:
            system, number = systems[series.system], series.system + 1
            given = {name: value(name) for name in ELEMENTS[: 4 if series.is_pairs else None]}
            given["tx_height"] += np.nan_to_num(value(f"height_offset_{number}"))
            for axis, shift in zip("xyz", receiver_shift(system, flown), strict=True):
                given[f"txrx_d{axis}"] = given.get(f"txrx_d{axis}", 0) + shift
            fields = forward(system, earth, Geometry(**given), threads=1).secondary
            fields = np.array([fields.real, fields.imag]) if series.is_pairs else fields
            factor = value(f"scale_factor_{number}_{series.component}", 1.0)
            response[series.columns] = factor * fields[system._components.index(series.component)]
        return response

    def edits(self, name: str, chosen: Flags, is_on: bool) -> list[Edit]:
        """Turn data chosen as (sounding, channel) into an edit for each block of them."""
        assert self.decays is not None
        fiducial = fiducials(self.models.fiducial.to_numpy(), self.models.record.to_numpy())
        order = np.argsort(fiducial, kind="stable")
        fiducial, chosen = fiducial[order].tolist(), chosen[order]
        is_whole = np.asarray(chosen.all(axis=1))
        spans = [(fiducial[run.start], fiducial[run.stop - 1]) for run in runs(is_whole)]
        edits = [Edit(is_on, name, span) for span in spans]
        for series in self.decays.series:
            coil = series.system + 1, series.component
            # The gates that are chosen over each run of soundings.
            gates: dict[tuple[int, int], Flags] = defaultdict(lambda: np.zeros_like(chosen[0]))
            for gate, column in enumerate(series.columns):
                for run in runs(chosen[:, column] & ~is_whole):
                    gates[run.start, run.stop - 1][gate] = True
            for (first, last), is_chosen in sorted(gates.items()):
                span = fiducial[first], fiducial[last]
                for run in runs(is_chosen):
                    edits.append(Edit(is_on, name, span, *coil, (run.start + 1, run.stop)))
        return edits
