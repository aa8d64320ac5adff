"""Aarhus Workbench's three `.xyz` files: the models, the data, and the models' responses."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from aem._arrays import Floats, Integers
from aem._progress import tracked
from aem._version import __version__
from aem.formats.staging import Staging
from aem.formats.tables._record_writer import print_numbers
from aem.formats.tables.writing import word
from aem.physics.system import time_domain
from aem.products.decays import Decays, stored_systems
from aem.products.layered import LayeredModels
from aem.spatial.crs import usable_crs
from aem.survey.result import block_slices

_ROWS_AT_ONCE = 4096
_DUMMY = 9999
_DECIMALS = {"LINE_NO": 4, "UTMX": 2, "UTMY": 2, "FID": 6, "RECORD": 0, "NUMDATA": 0, "SEGMENT": 0}
Columns = dict[str, NDArray[Any]]


def paths(path: Path, models: xarray.Dataset, layered: LayeredModels) -> list[Path]:
    stem = re.sub(r"(?i)_inv$", "", path.stem)
    has_decays = "observed" in models and "predicted" in models and "datum_frequency" not in models
    kinds = ("dat", "syn") if has_decays else ()
    return [path, *(path.with_name(f"{stem}_{kind}{path.suffix}") for kind in kinds)]


def write(
    staging: Staging, files: list[Path], models: xarray.Dataset, layered: LayeredModels
) -> None:
    header = {
        "INFO": f"Written by aem {__version__} in the form of an Aarhus Workbench export",
        "DUMMY": str(_DUMMY),
        "LENGTH UNIT": "Meter",
        "NUMBER OF LAYERS": str(layered.conductivity.shape[1]),
        "MODEL UNIT": "Resistivity (Ohm-m) / conductivity (mS/m)",
    }
    if crs := usable_crs(layered.crs):
        code = crs.to_epsg()
        header["COORDINATE SYSTEM"] = f"{crs.name} (epsg:{code})" if code else crs.to_wkt()
    parts = [layered.mapped[rows] for rows in block_slices(len(layered.mapped), _ROWS_AT_ONCE)]

    def each() -> Iterator[Integers]:
        return tracked(parts, len(layered.mapped), "soundings written", _ROWS_AT_ONCE)

    rows = (_models(models, layered, one) for one in each())
    _write(staging.path_for(files[0]), header, rows)
    for path, is_response in zip(files[1:], (False, True), strict=False):
        first = Decays.of(models.isel(sounding=parts[0][:1]))
        unit, factors = _data_unit(models, first)
        times = " ".join(f"{one:.6E}" for one in first.times)
        more = {"DATA UNIT": unit, "NUMBER OF GATES": str(len(factors)), "GATE TIMES (s)": times}
        rows = (_data(models, layered, one, factors, is_response) for one in each())
        _write(staging.path_for(path), header | more, rows)


def _data_unit(models: xarray.Dataset, decays: Decays) -> tuple[str, Floats]:
    """Workbench's data are for a unit moment, and its Z and Y have the opposite sign to ours."""
    factors, systems = np.ones(len(decays.times)), time_domain(stored_systems(models))
    kinds = {(one.output, one.normalisation != "none") for one in systems}
    if len(kinds) != 1 or next(iter(kinds))[1]:
        return decays.units, factors
    for one in decays.series:
        system, axis = systems[one.system], "xyz".index(one.component)
        factors[one.columns] = (-1 if axis else 1) / (
            system.moment * np.asarray(system.scale)[axis]
        )
    return "dB/dt [V/Am^4]" if systems[0].output == "dB/dt" else "B [T/Am^2]", factors


def _block(models: xarray.Dataset, rows: Integers) -> xarray.Dataset:
    """Reading a run of rows is far quicker than picking them."""
    return models.isel(sounding=slice(rows[0], rows[-1] + 1))


def _common(models: xarray.Dataset, layered: LayeredModels, rows: Integers) -> Columns:
    def own(*names: str) -> Floats:
        name = next((one for one in names if one in models.variables), None)
        return (
            models[name][rows[0] : rows[-1] + 1].to_numpy()[rows - rows[0]]
            if name
            else np.full(len(rows), np.nan)
        )

    lines = layered.lines
    found: Columns = {"LINE_NO": np.nan_to_num(lines.number[rows])}
    if layered.line_names:
        found["LINE_NO_NAME"] = np.array(
            [word(layered.line_name(one)) for one in lines.number[rows]]
        )
    return found | {
        "UTMX": lines.x[rows],
        "UTMY": lines.y[rows],
        "FID": own("fiducial"),
        "RECORD": rows + 1.0,
        "ELEVATION": layered.elevation[rows],
        "ALT": own("input_tx_height"),
        "INVALT": own("inverted_tx_height", "input_tx_height"),
        "NUMDATA": own("data_count"),
        "RESDATA": np.sqrt(layered.misfit[rows]),
    }


def _numbered(stem: str, values: Floats) -> Columns:
    return {f"{stem}_{index}": one for index, one in enumerate(values.T, 1)}


def _models(models: xarray.Dataset, layered: LayeredModels, rows: Integers) -> Columns:
    conductivity, tops = layered.conductivity[rows], layered.depth_top[rows]
    found = _common(models, layered, rows) | _numbered("RHO_I", 1 / conductivity)
    if "conductivity_uncertainty" in models:  # as a factor
        decades = _block(models, rows).conductivity_uncertainty.to_numpy()[rows - rows[0]]
        found |= _numbered("RHO_I_STD", 10 ** np.minimum(decades, 2))
    found |= _numbered("SIGMA_I", 1e3 * conductivity) | _numbered("DEP_TOP", tops)
    found |= _numbered("DEP_BOT", tops[:, 1:]) | _numbered("THK", np.diff(tops))
    return found | {
        "DOI_CONSERVATIVE": layered.doi_conservative[rows],
        "DOI_STANDARD": layered.doi[rows],
    }


def _data(
    models: xarray.Dataset,
    layered: LayeredModels,
    rows: Integers,
    factors: Floats,
    is_response: bool,
) -> Columns:
    """A row for each moment and component, with the others' gates null."""
    decays, own = Decays.of(_block(models, rows)), rows - rows[0]
    observed, count = decays.observed[own], len(decays.series)
    values = np.where(
        np.isnan(observed), np.nan, decays.predicted[own] if is_response else observed
    )
    is_own = np.zeros((count, len(factors)), dtype=bool)
    for index, one in enumerate(decays.series):
        is_own[index, one.columns] = True

    def spread(array: Floats) -> Floats:
        return np.where(is_own, array[:, None], np.nan).reshape(-1, len(factors))

    found = {name: np.repeat(one, count) for name, one in _common(models, layered, rows).items()}
    data = spread(values * factors)
    found |= {
        "NUMDATA": 1.0 * np.isfinite(data).sum(axis=1),
        "SEGMENT": np.tile(np.arange(1.0, count + 1), len(rows)),
    }
    found |= _numbered("DATA", data)
    if not is_response:
        with np.errstate(all="ignore"):
            found |= _numbered("DATASTD", spread(np.abs(decays.noise[own] / observed)))
    return {name: one[found["NUMDATA"] > 0] for name, one in found.items()}


def _write(path: Path, header: Mapping[str, str], blocks: Iterator[Columns]) -> None:
    with path.open("wb") as file:
        file.write(
            "".join(f"/{key}\n/{' '.join(one.split())}\n" for key, one in header.items()).encode()
        )
        for index, columns in enumerate(blocks):
            if not index:
                file.write(f"/ {' '.join(columns)}\n".encode())
            cells = [_printed(name, one) for name, one in columns.items()]
            file.write(np.hstack([*cells, np.full((len(cells[0]), 1), ord("\n"), np.uint8)]).data)


def _printed(name: str, values: NDArray[Any]) -> NDArray[np.uint8]:
    if values.dtype.kind == "U":
        width = values.dtype.itemsize // 4 + 1
        return np.char.rjust(values, width).astype(f"S{width}").view(np.uint8).reshape(-1, width)
    decimals, numbers = _DECIMALS.get(name), np.array(values, dtype=float)[:, None]
    if decimals is None:  # no value may be printed like the null
        numbers[np.abs(numbers - _DUMMY) < 1e-3] = _DUMMY + 2e-3
    cells = np.full((len(values), 15 if decimals is None else 13 + decimals), ord(" "), np.uint8)
    is_scaled = decimals is None
    print_numbers(
        cells,
        numbers,
        cells.shape[1],
        6 if decimals is None else decimals,
        is_scaled,
        b"%d" % _DUMMY,
    )
    return cells
