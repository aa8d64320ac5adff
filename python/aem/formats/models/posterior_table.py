"""A posterior as the table that garjmcmctdem writes, field for field."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import netCDF4
import numpy as np

from aem.formats.models.result_table import (
    DEFAULT_EXTRAS,
    ResultField,
    ancillary_fields,
    copied,
    copies_of,
    data_fields,
    with_crs,
    write_fields,
    write_inversion_table,
)
from aem.formats.staging import Staging
from aem.formats.tables.writing import Column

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
