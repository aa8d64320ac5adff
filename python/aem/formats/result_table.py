"""A result as the table that ga-aem's users know, field for field."""

import operator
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
from aem.formats.tables.netcdf_table import crs_attributes
from aem.formats.tables.table import ROWS_AT_ONCE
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
    extra for extra in get_args(Extra) if extra != "depth_top_negative"
)

# ga-aem's label for each term of the regularisation.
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
# The columns of garjmcmctdem's table, and the variables that they come from.
_NUMBERS = {"survey": "SurveyNumber", "date": "DateNumber", "flight": "FlightNumber"}
_POSTERIOR_MODELS = {
    "mean": "conductivity_mean",
    "mode": "conductivity_mode",
    "p50": "conductivity",
    "p10": "conductivity_p10",
    "p90": "conductivity_p90",
    "highestlikelihood": "conductivity_best",
    "lowestmisfit": "conductivity_best",
}
_DIAGNOSTICS = "misfit doi doi_conservative status converged r_hat effective_samples flagged"


class _Rows(dict[str, NDArray[Any]]):
    """A block of soundings' values, each variable read when it is first used."""

    def __init__(self, file: netCDF4.Dataset, rows: slice) -> None:
        super().__init__()
        self.file, self.rows = file, rows

    def __missing__(self, name: str) -> NDArray[Any]:
        self[name] = self.file.variables[name][self.rows]
        return self[name]


_Values = Callable[[_Rows], NDArray[Any]]
_Field = tuple[Column, _Values]  # how it is written, and how its values are got


def write_result_table(
    staging: Staging,
    path: Path,
    file: netCDF4.Dataset,
    extras: Collection[str],
    headers: Sequence[str],
) -> None:
    """Write any layered result in the table of the ga-aem program that would have made it."""
    file.set_auto_maskandscale(False)
    is_posterior = "conductivity_p10" in file.variables
    fields = _posterior_table(file, extras) if is_posterior else _inversion_table(file, extras)

    def chunks(wanted: Sequence[int]) -> Iterator[list[NDArray[Any]]]:
        count = len(file.dimensions["sounding"])
        unit = "records written" if len(wanted) == len(fields) else "records measured"
        for start in tracked(range(0, count, ROWS_AT_ONCE), count, unit, ROWS_AT_ONCE):
            rows = _Rows(file, slice(start, start + ROWS_AT_ONCE))
            yield [fields[i][1](rows) for i in wanted]

    write_table(staging, path, [column for column, _ in fields], chunks, headers)


def _inversion_table(file: netCDF4.Dataset, extras: Collection[str]) -> list[_Field]:
    own = [*_model_fields(file, extras), *_data_fields(file, extras), *_fit_fields(file)]
    # The scale factors again, for programs that read them by their names of release 1.0.
    own += [_copied(file, name, decimals=4) for name in _solved_scale_factors(file)]
    if "alpha_scale_factor" in file.variables:
        own += _term_fields(file, "scale_factor", "RefScale")
    fields = [_copied(file, "uniqueid", "record")]
    fields += [*_ancillary_fields(file, _names(fields + own)), *own]
    # These come last, so that the other fields keep ga-aem's column numbers.
    return [*fields, *_missing_places(file, _names(fields))]


def _posterior_table(file: netCDF4.Dataset, extras: Collection[str]) -> list[_Field]:
    fields = list(_posterior_fields(file))
    fields += _data_fields(file, () if tuple(extras) == DEFAULT_EXTRAS else extras)
    places = ("line", "fiducial", "x", "y", "elevation")
    shown = [*_NUMBERS.values(), *(name for place in places for name in _copies_of(file, place))]
    return [*fields, *_ancillary_fields(file, _names(fields), but=shown)]


def _names(fields: Sequence[_Field]) -> set[str]:
    return {column.name.lower() for column, _ in fields}


def _copied(file: netCDF4.Dataset, name: str, source: str = "", **style: Any) -> _Field:
    """Return the field `name`, which holds the variable `source`, or else that of its own name."""
    variable = file.variables[source or name]
    bands = variable.shape[1] if variable.ndim > 1 else 1
    units, meaning = getattr(variable, "units", ""), getattr(variable, "long_name", "")
    column = Column(name, bands, units, meaning, crs_attributes(variable), **style)
    return column, lambda rows: rows[variable.name]


def _constant(name: str, value: float, **style: Any) -> _Field:
    return Column(name, **style), lambda rows: np.full(len(rows["record"]), value)


def _passed_through(file: netCDF4.Dataset) -> dict[str, Any]:
    """Return the variables that are fields of the input."""
    return {name: array for name, array in file.variables.items() if "field" in array.ncattrs()}


def _copies_of(file: netCDF4.Dataset, place: str) -> list[str]:
    """Return the input's fields that hold the same as the variable `place`, in a sample of rows."""
    stride = len(file.dimensions["sounding"]) // ROWS_AT_ONCE + 1
    wanted = file.variables[place][::stride]
    is_text = wanted.dtype.kind == "O"
    return [
        name
        for name, variable in _passed_through(file).items()
        if variable.ndim == 1
        and (variable.dtype is str) == is_text
        and np.array_equal(variable[::stride], wanted, equal_nan=not is_text)
    ]


def _with_crs(file: netCDF4.Dataset, field: _Field) -> _Field:
    """Give a position the result's CRS. The contractor's own words for the same CRS are kept."""
    (column, values), crs = field, getattr(file, "crs", "")
    attributes = header_attributes(crs)
    if not attributes or usable_crs(field_crs(column.attributes)) == usable_crs(crs):
        return field
    return replace(column, attributes=attributes), values


def _ancillary_fields(
    file: netCDF4.Dataset, taken: Collection[str], but: Collection[str] = ()
) -> Iterator[_Field]:
    """Yield the input's fields. One whose name is `taken` by ours gains the ending _input."""
    positions = [*_copies_of(file, "x"), *_copies_of(file, "y")]
    for source, variable in _passed_through(file).items():
        if source not in but:
            name = str(variable.field)
            field = _copied(file, f"{name}_input" if name.lower() in taken else name, source)
            yield _with_crs(file, field) if source in positions else field


def _missing_places(file: netCDF4.Dataset, taken: Collection[str]) -> Iterator[_Field]:
    """Yield the positions and lines that no field of the input gives as the result has them."""
    names = ["line", "line_name", "x", "y"]
    if "line_name" in file.variables and _copies_of(file, "line_name"):
        names.remove("line")
    if "survey" in file.variables and "survey" not in _passed_through(file):
        names += ["elevation", "survey"]
    for name in names:
        if name not in file.variables or _copies_of(file, name):
            continue
        if name == "line_name" or np.isfinite(file.variables[name][:]).any():
            if name in ("x", "y"):
                yield _with_crs(file, _copied(file, f"{name}_m" if name in taken else name, name))
            else:
                yield _copied(file, name)


def _data_columns(file: netCDF4.Dataset) -> dict[tuple[int, str], list[int]]:
    """Return the columns of the data that belong to each system's number and component."""
    dim = "channel" if "channel" in file.dimensions else "datum"
    systems, components = (file.variables[f"{dim}_{key}"][:] for key in ("system", "component"))
    columns: dict[tuple[int, str], list[int]] = {}
    for column, key in enumerate(zip(systems.tolist(), components, strict=True)):
        columns.setdefault(key, []).append(column)
    return columns


def _solved_scale_factors(file: netCDF4.Dataset) -> list[str]:
    pattern = re.compile(r"inverted_scale_factor_\d+_(.|in_phase|quadrature)")
    return list(filter(pattern.fullmatch, file.variables))


def _model_fields(file: netCDF4.Dataset, extras: Collection[str]) -> Iterator[_Field]:
    layers = len(file.dimensions["layer"])
    solved = [name for name in file.variables if f"{name}_uncertainty" in file.variables]
    yield from (_copied(file, f"input_{name}", decimals=3) for name in ELEMENTS)
    inverted = [f"inverted_{name}" for name in ELEMENTS]
    yield from (_copied(file, name, decimals=4) for name in inverted if name in solved)
    yield _copied(file, "ndata", "data_count")
    if _solved_scale_factors(file):  # ga-aem then writes one for every component that is fitted
        for system, component in _data_columns(file):
            name = f"scalingfactor_EMSystem_{system}_{component.upper()}"
            kinds = (f"{kind}_scale_factor_{system}_{component}" for kind in ("inverted", "input"))
            source = next((source for source in kinds if source in file.variables), None)
            yield (
                _copied(file, name, source, decimals=4)
                if source
                else _constant(name, 1.0, decimals=4)
            )
    yield _constant("nlayers", layers, description="layers")
    yield _copied(file, "conductivity", computed=True)
    yield _copied(file, "thickness", decimals=3)

    top = operator.itemgetter("depth_top")

    def bottom(rows: _Rows) -> NDArray[Any]:
        return np.asarray(top(rows) + rows["thickness"])

    def elevation(rows: _Rows) -> NDArray[Any]:
        return np.asarray(rows["elevation"][:, None] - top(rows))

    depths: dict[str, tuple[str, _Values]] = {
        "depth_top": ("depth to the layer's top", top),
        "depth_top_negative": ("minus the depth to the layer's top", lambda rows: 0 - top(rows)),
        "depth_bottom": ("depth to the layer's bottom", bottom),
        "depth_bottom_negative": ("minus the depth to the layer's bottom", lambda r: -bottom(r)),
        "elevation_interface": ("elevation of the layer's top", elevation),
    }
    for name, (meaning, values) in depths.items():
        if name in extras:
            yield Column(name, layers, "m", meaning, decimals=3), values
    for kind in ("sensitivity", "uncertainty"):
        if kind in extras:
            yield from (_copied(file, f"{name}_{kind}", computed=True) for name in solved)


def _data_fields(file: netCDF4.Dataset, extras: Collection[str]) -> Iterator[_Field]:
    """Yield each component's secondary field, after its primary if the total was fitted."""
    has_channels = "channel" in file.dimensions
    all_units = str(file.variables["observed"].units).split("; ")  # each system's, or one for all

    def bands(source: str, first: int, count: int) -> _Values:
        return lambda rows: rows[source][:, first : first + count]

    for kind in (kind for kind in ("observed", "noise", "predicted") if kind in extras):
        for (system, component), columns in _data_columns(file).items():
            first, units = columns[0], all_units[min(system, len(all_units)) - 1]
            name = f"{kind}_EMSystem_{system}_{component.upper()}"
            meaning = f"{kind} {component.upper()} of system {system}"
            if has_channels and kind != "noise" and file.variables["channel_total_field"][first]:
                column = Column(f"{name}P", 1, units, f"{meaning} primary", computed=True)
                yield column, bands(f"{kind}_primary", first, 1)
            column = Column(f"{name}S", len(columns), units, f"{meaning} secondary", computed=True)
            yield column, bands(f"{kind}_secondary" if has_channels else kind, first, len(columns))


def _term_fields(file: netCDF4.Dataset, term: str, label: str) -> Iterator[_Field]:
    yield _copied(file, f"Alpha_{label}", f"alpha_{term}", computed=True)
    yield _copied(file, f"Phi_{label}", f"model_norm_{term}", computed=True)


def _fit_fields(file: netCDF4.Dataset) -> Iterator[_Field]:
    for term, label in _TERMS.items():
        if f"alpha_{term}" in file.variables:
            yield from _term_fields(file, term, label)
    if "overall_misfit" in file.variables:
        overall = float(file.variables["overall_misfit"][...])
        yield _copied(file, "SamplePhiD", "misfit", computed=True)
        yield _constant(
            "PhiD", overall, description="data misfit of the whole survey", computed=True
        )
    elif "bunch_misfit" in file.variables:
        yield _copied(file, "SamplePhiD", "misfit", computed=True)
        yield _copied(file, "PhiD", "bunch_misfit", computed=True)
    else:
        yield _copied(file, "PhiD", "misfit", computed=True)
    yield _copied(file, "PhiM", "model_norm", computed=True)
    yield _copied(file, "Lambda", "trade_off", computed=True)
    yield _copied(file, "Iterations", "iterations")
    yield _copied(file, "doi", decimals=1)
    yield _copied(file, "status")
    if "doi_conservative" in file.variables:
        yield _copied(file, "doi_conservative", decimals=1)
    if "phase_uncertainty" in file.variables:
        for name in (*POLARISATION, "phase", "phase_time_constant"):
            yield _copied(file, name, computed=True)


def _posterior_fields(file: netCDF4.Dataset) -> Iterator[_Field]:
    """Yield the fields of garjmcmctdem's table, and then our own diagnostics."""
    yield _copied(file, "uniqueid", "record")
    for name, source in _NUMBERS.items():
        yield _copied(file, name, source) if source in file.variables else _constant(name, np.nan)
    yield from (_copied(file, name) for name in ("line", "fiducial"))
    yield _with_crs(file, _copied(file, "easting", "x"))
    yield _with_crs(file, _copied(file, "northing", "y"))
    yield _copied(file, "elevation")
    if "chains" in file.variables:  # which a network does not have
        yield _constant("nchains", int(file["chains"][...]))
        yield _copied(file, "nsamples", "iterations")
        yield _copied(file, "nburnin", "warm_up")
        yield _constant("sampletime", np.nan)  # a result must not depend on the machine
        yield _copied(file, "misfit_lowest", "best_misfit", computed=True)
        yield _copied(file, "misfit_average", "mean_misfit", computed=True)

    cells, has_samples = len(file.dimensions["layer"]), "samples" in file.variables
    yield _constant("ndepthcells", cells)
    yield _copied(file, "depthcelltop", "depth_top", decimals=3)
    for kind, source in _POSTERIOR_MODELS.items():
        if source in file.variables:
            yield _copied(file, f"conductivity_{kind}", source, computed=True)
    if has_samples:
        count = Column("changepoint", cells, description="samples with an interface in the cell")
        yield count, lambda rows: np.round(rows["interface_probability"] * rows["samples"][:, None])
    else:
        yield _copied(file, "interface_probability", computed=True)
    for name in (name for name in file.variables if name.startswith("inverted_")):
        stem, _, kind = name.removeprefix("inverted_").rpartition("_")
        if kind in ("mean", "std"):
            yield _copied(file, f"{stem}_inv_{kind}", name, computed=True)
        elif not has_samples or stem.startswith("noise"):
            yield _copied(file, name, computed=True)
    for name in _DIAGNOSTICS.split():
        if name in file.variables:
            yield _copied(file, name, computed=file[name].dtype.kind == "f")
    if "line_name" in file.variables:
        yield _copied(file, "line_name")
