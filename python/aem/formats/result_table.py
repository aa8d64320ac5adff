"""A result as the table that ga-aem's users know, field for field."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, get_args

import netCDF4
import numpy as np
from numpy.typing import NDArray

from aem._progress import tracked
from aem.formats.staging import Staging
from aem.formats.tables.writing import Column, write_table
from aem.physics.earth import POLARISATION
from aem.physics.geometry import ELEMENTS
from aem.spatial.crs import field_crs, header_attributes, usable_crs

Extra = Literal[
    "depth_top",
    "depth_top_negative",
    "depth_bottom",
    "depth_bottom_negative",
    "elevation_interface",
    "sensitivity",
    "uncertainty",
    "observed",
    "noise",
    "predicted",
]
DEFAULT_EXTRAS: tuple[Extra, ...] = tuple(
    one for one in get_args(Extra) if one != "depth_top_negative"
)

_TERMS = {
    "conductivity": "RefCon",
    "thickness": "RefThk",
    "geometry": "RefGeom",
    "scale_factor": "RefScalingFactors",
    "smoothness": "VCsmth",
    "flatness": "VCflat",
    "similarity": "VCsim",
    "lateral": "Lateral",
    "lateral_conductivity": "LatCon",
    "lateral_geometry": "LatGeom",
    "cable": "CabLength",
}
_ROWS_AT_ONCE = 2048


class Rows(dict[str, NDArray[Any]]):
    """Some soundings' values, each variable read when it is first used."""

    def __init__(self, file: netCDF4.Dataset, rows: slice) -> None:
        super().__init__()
        self.file, self.rows = file, rows

    def __missing__(self, name: str) -> NDArray[Any]:
        self[name] = self.file.variables[name][self.rows]
        return self[name]


ResultField = tuple[Column, Callable[[Rows], NDArray[Any]]]


def write_inversion_table(
    staging: Staging,
    path: Path,
    file: netCDF4.Dataset,
    extras: Collection[str],
    headers: Sequence[str],
) -> None:
    file.set_auto_maskandscale(False)
    fields = [*_model_fields(file, extras), *data_fields(file, extras), *_fit_fields(file)]
    fields += _scale_fields_of_release_1(file)
    # Our own names must keep their spelling, so a field of the input that shares one gives way.
    own = {column.name.lower() for column, _ in fields}
    fields[1:1] = ancillary_fields(file, own)
    fields += _missing_places(file, {column.name.lower() for column, _ in fields})
    write_fields(staging, path, file, fields, headers)


def write_fields(
    staging: Staging,
    path: Path,
    file: netCDF4.Dataset,
    fields: list[ResultField],
    headers: Sequence[str],
) -> None:
    def chunks(wanted: Sequence[int]) -> Iterator[list[NDArray[Any]]]:
        count = len(file.dimensions["sounding"])
        unit = "records written" if len(wanted) == len(fields) else "records measured"
        for start in tracked(range(0, count, _ROWS_AT_ONCE), count, unit, _ROWS_AT_ONCE):
            rows = Rows(file, slice(start, start + _ROWS_AT_ONCE))
            yield [fields[i][1](rows) for i in wanted]

    write_table(staging, path, [column for column, _ in fields], chunks, headers)


def copied(file: netCDF4.Dataset, name: str, source: str = "", **style: Any) -> ResultField:
    one = file.variables[source or name]
    attributes: dict[str, str] = {
        key: one.getncattr(key) for key in ("datum", "projection") if key in one.ncattrs()
    }
    bands = one.shape[1] if one.ndim > 1 else 1
    words = (getattr(one, key, "") for key in ("units", "long_name"))
    return Column(name, bands, next(words), next(words), attributes, **style), lambda rows: rows[
        one.name
    ]


def _passed_through(file: netCDF4.Dataset) -> list[str]:
    return [name for name, one in file.variables.items() if "field" in one.ncattrs()]


def copies_of(file: netCDF4.Dataset, place: str) -> list[str]:
    """The fields that pass through and hold the same as x, y, line or line_name."""
    stride = len(file.dimensions["sounding"]) // _ROWS_AT_ONCE + 1
    wanted = file.variables[place][::stride]
    is_text = wanted.dtype.kind == "O"
    return [
        name
        for name in _passed_through(file)
        if (one := file.variables[name]).ndim == 1
        and (one.dtype is str) == is_text
        and np.array_equal(one[::stride], wanted, equal_nan=not is_text)
    ]


def with_crs(file: netCDF4.Dataset, field: ResultField) -> ResultField:
    column, values = field
    crs = header_attributes(getattr(file, "crs", ""))
    # The contractor's own words for the same CRS are kept.
    is_same = usable_crs(field_crs(column.attributes)) == usable_crs(getattr(file, "crs", ""))
    return field if is_same or not crs else (replace(column, attributes=crs), values)


def ancillary_fields(
    file: netCDF4.Dataset, taken: Collection[str], but: Collection[str] = ()
) -> Iterator[ResultField]:
    positions = [*copies_of(file, "x"), *copies_of(file, "y")]
    for name in (one for one in _passed_through(file) if one not in but):
        original = str(file.variables[name].field)
        field = copied(file, f"{original}_input" if original.lower() in taken else original, name)
        yield with_crs(file, field) if name in positions else field


def _missing_places(file: netCDF4.Dataset, taken: Collection[str]) -> Iterator[ResultField]:
    """Positions and names that no field of the input gives as the result has them.

    They come last, so that the other fields keep ga-aem's column numbers.
    """
    is_named = "line_name" in file.variables
    for name in (
        "line",
        "line_name",
        "x",
        "y",
        *("elevation", "survey")
        * ("survey" in file.variables and "survey" not in _passed_through(file)),
    ):
        if name not in file.variables or copies_of(file, name):
            continue
        if name == "line" and is_named and copies_of(file, "line_name"):
            continue
        if name == "line_name" or np.isfinite(file.variables[name][:]).any():
            field = copied(file, f"{name}_m" if name in taken and name in "xy" else name, name)
            yield with_crs(file, field) if name in "xy" else field


def _scale_factors(file: netCDF4.Dataset) -> list[str]:
    return [
        name
        for name in file.variables
        if re.fullmatch(r"inverted_scale_factor_\d+_(.|in_phase|quadrature)", name)
    ]


def _scale_fields(file: netCDF4.Dataset) -> Iterator[ResultField]:
    """If any scale factor is solved for, ga-aem writes one for every component that is fitted."""
    dim = "channel" if "channel" in file.dimensions else "datum"
    systems, components = (file.variables[f"{dim}_{key}"][:] for key in ("system", "component"))
    coils = dict.fromkeys(zip(systems.tolist(), components, strict=True))
    for system, component in coils if _scale_factors(file) else ():
        name = f"scalingfactor_EMSystem_{system}_{component.upper()}"
        sources = (f"{kind}_scale_factor_{system}_{component}" for kind in ("inverted", "input"))
        if source := next((one for one in sources if one in file.variables), ""):
            yield copied(file, name, source, decimals=4)
        else:
            yield Column(name, decimals=4), lambda rows: np.ones(len(rows["record"]))


def _scale_fields_of_release_1(file: netCDF4.Dataset) -> Iterator[ResultField]:
    """The same values again, for programs that read them by the names that they first had."""
    yield from (copied(file, name, decimals=4) for name in _scale_factors(file))
    if "alpha_scale_factor" in file.variables:
        yield copied(file, "Alpha_RefScale", "alpha_scale_factor", computed=True)
        yield copied(file, "Phi_RefScale", "model_norm_scale_factor", computed=True)


def _model_fields(file: netCDF4.Dataset, extras: Collection[str]) -> Iterator[ResultField]:
    layers = len(file.dimensions["layer"])
    solved = [name for name in file.variables if f"{name}_uncertainty" in file.variables]
    yield copied(file, "uniqueid", "record")
    yield from (copied(file, f"input_{name}", decimals=3) for name in ELEMENTS)
    inverted = [f"inverted_{name}" for name in ELEMENTS]
    yield from (copied(file, name, decimals=4) for name in inverted if name in solved)
    yield copied(file, "ndata", "data_count")
    yield from _scale_fields(file)
    yield Column("nlayers", description="layers"), lambda rows: np.full(len(rows["record"]), layers)
    yield copied(file, "conductivity", computed=True)
    yield copied(file, "thickness", decimals=3)

    def bottom(rows: Rows) -> NDArray[Any]:
        return np.asarray(rows["depth_top"] + rows["thickness"])

    def elevation(rows: Rows) -> NDArray[Any]:
        return np.asarray(rows["elevation"][:, None] - rows["depth_top"])

    depths: dict[str, tuple[str, Callable[[Rows], NDArray[Any]]]] = {
        "depth_top": ("depth to the layer's top", lambda rows: rows["depth_top"]),
        "depth_top_negative": (
            "minus the depth to the layer's top",
            lambda rows: 0 - rows["depth_top"],
        ),
        "depth_bottom": ("depth to the layer's bottom", bottom),
        "depth_bottom_negative": (
            "minus the depth to the layer's bottom",
            lambda rows: -bottom(rows),
        ),
        "elevation_interface": ("elevation of the layer's top", elevation),
    }
    for name, (meaning, values) in depths.items():
        if name in extras:
            yield Column(name, layers, "m", meaning, decimals=3), values
    for kind in ("sensitivity", "uncertainty"):
        if kind in extras:
            yield from (copied(file, f"{name}_{kind}", computed=True) for name in solved)


def data_fields(file: netCDF4.Dataset, extras: Collection[str]) -> Iterator[ResultField]:
    dim = "channel" if "channel" in file.dimensions else "datum"
    systems, components = (file.variables[f"{dim}_{key}"][:] for key in ("system", "component"))
    units = str(file.variables["observed"].units).split("; ")

    def part(name: str, source: str, columns: slice, meaning: str, system: int) -> ResultField:
        unit = units[min(system, len(units)) - 1]
        column = Column(name, columns.stop - columns.start, unit, meaning, computed=True)
        return column, lambda rows: rows[source][:, columns]

    for kind in ("observed", "noise", "predicted"):
        if kind not in extras:
            continue
        for system, component in dict.fromkeys(zip(systems.tolist(), components, strict=True)):
            where = np.flatnonzero((systems == system) & (components == component))
            first, name = int(where[0]), f"{kind}_EMSystem_{system}_{component.upper()}"
            meaning = f"{kind} {component.upper()} of system {system}"
            if (
                kind != "noise"
                and dim == "channel"
                and file.variables["channel_total_field"][first]
            ):
                yield part(
                    f"{name}P",
                    f"{kind}_primary",
                    slice(first, first + 1),
                    f"{meaning} primary",
                    system,
                )
            source = f"{kind}_secondary" if dim == "channel" else kind
            yield part(
                f"{name}S", source, slice(first, first + len(where)), f"{meaning} secondary", system
            )


def _fit_fields(file: netCDF4.Dataset) -> Iterator[ResultField]:
    for term, label in _TERMS.items():
        if f"alpha_{term}" in file.variables:
            yield copied(file, f"Alpha_{label}", f"alpha_{term}", computed=True)
            yield copied(file, f"Phi_{label}", f"model_norm_{term}", computed=True)
    if "overall_misfit" in file.variables:
        overall = float(file.variables["overall_misfit"][...])
        yield copied(file, "SamplePhiD", "misfit", computed=True)
        column = Column("PhiD", description="data misfit of the whole survey", computed=True)
        yield column, lambda rows: np.full(len(rows["record"]), overall)
    elif "bunch_misfit" in file.variables:
        yield copied(file, "SamplePhiD", "misfit", computed=True)
        yield copied(file, "PhiD", "bunch_misfit", computed=True)
    else:
        yield copied(file, "PhiD", "misfit", computed=True)
    yield copied(file, "PhiM", "model_norm", computed=True)
    yield copied(file, "Lambda", "trade_off", computed=True)
    yield copied(file, "Iterations", "iterations")
    yield copied(file, "doi", decimals=1)
    yield copied(file, "status")
    if "doi_conservative" in file.variables:
        yield copied(file, "doi_conservative", decimals=1)
    if "phase_uncertainty" in file.variables:
        for name in (*POLARISATION, "phase", "phase_time_constant"):
            yield copied(file, name, computed=True)


_NUMBERS = {"survey": "SurveyNumber", "date": "DateNumber", "flight": "FlightNumber"}
_MODELS = {
    "mean": "conductivity_mean",
    "mode": "conductivity_mode",
    "p50": "conductivity",
    "p10": "conductivity_p10",
    "p90": "conductivity_p90",
    "highestlikelihood": "conductivity_best",
    "lowestmisfit": "conductivity_best",
}
_OUR_OWN = (
    "misfit",
    "doi",
    "doi_conservative",
    "status",
    "converged",
    "r_hat",
    "effective_samples",
    "flagged",
)


def write_result_table(
    staging: Staging,
    path: Path,
    file: netCDF4.Dataset,
    extras: Collection[str],
    headers: Sequence[str],
) -> None:
    """Any layered result, in the table of the ga-aem program that would have made it."""
    if "conductivity_p10" not in file.variables:
        write_inversion_table(staging, path, file, extras, headers)
        return
    file.set_auto_maskandscale(False)
    fields = [*_places(file), *_sampling(file), *_models(file)]
    present = (name for name in _OUR_OWN if name in file.variables)
    fields += [copied(file, name, computed=file[name].dtype.kind == "f") for name in present]
    fields += [copied(file, "line_name")] if "line_name" in file.variables else []
    fields += data_fields(file, () if tuple(extras) == DEFAULT_EXTRAS else extras)
    shown = {
        one
        for place in ("line", "fiducial", "x", "y", "elevation")
        for one in copies_of(file, place)
    }
    own = {column.name.lower() for column, _ in fields}
    fields += ancillary_fields(file, own, but={*shown, *_NUMBERS.values()})
    write_fields(staging, path, file, fields, headers)


def _constant(name: str, value: float) -> ResultField:
    return Column(name), lambda rows: np.full(len(rows["record"]), value)


def _places(file: netCDF4.Dataset) -> Iterator[ResultField]:
    yield copied(file, "uniqueid", "record")
    for name, source in _NUMBERS.items():
        yield copied(file, name, source) if source in file.variables else _constant(name, np.nan)
    yield from (copied(file, name) for name in ("line", "fiducial"))
    yield with_crs(file, copied(file, "easting", "x"))
    yield with_crs(file, copied(file, "northing", "y"))
    yield copied(file, "elevation")


def _sampling(file: netCDF4.Dataset) -> Iterator[ResultField]:
    """A network has no chains. The time is null, since a result must not depend on the machine."""
    if "chains" in file.variables:
        yield _constant("nchains", int(file["chains"][...]))
        yield copied(file, "nsamples", "iterations")
        yield copied(file, "nburnin", "warm_up")
        yield _constant("sampletime", np.nan)
        yield copied(file, "misfit_lowest", "best_misfit", computed=True)
        yield copied(file, "misfit_average", "mean_misfit", computed=True)


def _models(file: netCDF4.Dataset) -> Iterator[ResultField]:
    cells = len(file.dimensions["layer"])
    yield _constant("ndepthcells", cells)
    yield copied(file, "depthcelltop", "depth_top", decimals=3)
    for kind, source in _MODELS.items():
        if source in file.variables:
            yield copied(file, f"conductivity_{kind}", source, computed=True)
    if "samples" not in file.variables:
        yield copied(file, "interface_probability", computed=True)
    else:
        counts = Column("changepoint", cells, description="samples with an interface in the cell")
        yield (
            counts,
            lambda rows: np.round(rows["interface_probability"] * rows["samples"][:, None]),
        )
    for name in (one for one in file.variables if one.startswith("inverted_")):
        stem, _, kind = name.removeprefix("inverted_").rpartition("_")
        if kind in ("mean", "std"):
            yield copied(file, f"{stem}_inv_{kind}", name, computed=True)
        elif "samples" not in file.variables or stem.startswith("noise"):
            yield copied(file, name, computed=True)
