"""A row for each sounding: a GeoPackage, and Aarhus Workbench's `.xyz` files."""

import re
import warnings
from collections.abc import Callable
from functools import partial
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
from aem.products import catalogue
from aem.products.decays import Decays, stored_systems
from aem.products.exports import Export
from aem.products.layered import LayeredModels
from aem.products.options import ProductOptions
from aem.spatial.crs import usable_crs
from aem.survey.result import block_slices

Columns = dict[str, NDArray[Any]]

_POINTS_AT_ONCE, _ROWS_AT_ONCE = 50_000, 4096
_DUMMY = 9999
_DECIMALS = {"LINE_NO": 4, "UTMX": 2, "UTMY": 2, "FID": 6, "RECORD": 0, "NUMDATA": 0, "SEGMENT": 0}


def _numbered(pattern: str, values: Floats) -> Columns:
    """Return a column for each layer or gate, with its number from 1 in the pattern's braces."""
    return {pattern.format(number): column for number, column in enumerate(values.T, 1)}


def write_geopackage(staging: Staging, files: list[Path], export: Export) -> None:
    """Write the soundings as points with a column for each layer, and the flight lines."""
    import pyogrio
    import shapely

    layered, quantity, path = export.layered, export.quantity, staging.path_for(files[0])
    crs, rows = layered.known_crs("the GeoPackage has") or None, layered.lines.located
    path.unlink(missing_ok=True)

    def write(layer: str, shapes: Any, columns: Columns, about: str, append: bool = False) -> None:
        with warnings.catch_warnings():
            # Of the temporary name's ending, and of a missing CRS, which has its own warning.
            warnings.filterwarnings("ignore", ".*(extension|'crs' was not provided)")
            try:
                pyogrio.raw.write(
                    str(path),
                    shapely.to_wkb(shapes),
                    list(columns.values()),
                    list(columns),
                    layer=layer,
                    driver="GPKG",
                    geometry_type=shapes[0].geom_type,
                    crs=crs,
                    dataset_options={"VERSION": "1.2"},
                    layer_options={"DESCRIPTION": about},
                    append=append,
                )
            except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
                raise OSError(f"{files[0]} could not be written ({error})") from None

    about = (
        f"{quantity.title} is in {quantity.units}. Depths and elevations are in metres. Layers "
        "count from 1 at the top."
    )
    columns, blocks = _point_columns(export), block_slices(len(rows), _POINTS_AT_ONCE)
    for block in tracked(blocks, len(rows), "soundings written", _POINTS_AT_ONCE):
        some = {name: values[rows[block]] for name, values in columns.items()}
        points = shapely.points(layered.places[rows[block]])
        write("soundings", points, some, about, append=block.start > 0)
    lines = {line: rows for line, rows in layered.lines.rows.items() if len(rows) > 1}
    if lines:
        paths = [shapely.linestrings(layered.places[rows]) for rows in lines.values()]
        write("lines", paths, _line_columns(layered, list(lines)), "The flight lines.")


def _line_columns(layered: LayeredModels, numbers: Any) -> Columns:
    known = {line: layered.line_name(line) for line in layered.lines.rows}
    names = np.array([known.get(line) for line in numbers], dtype=object)
    return {"line": np.array(numbers, dtype=float), "line_name": names}


def _point_columns(export: Export) -> Columns:
    layered, quantity, models = export.layered, export.quantity, export.layered.dataset
    columns = _line_columns(layered, layered.lines.number)
    for name in ("fiducial", "elevation", "misfit", "doi", "doi_conservative"):
        if name in models.variables:
            columns[name] = np.asarray(getattr(layered, name, models[name]), dtype=float)
    for product in catalogue.per_sounding():
        if product.in_table and product.kind == "grids":  # the other kinds need options
            columns |= {new.name: new.values for new in product.compute(layered, ProductOptions())}
    columns |= _numbered(quantity.name + "_{:02d}", quantity.values)
    columns |= _numbered("depth_top_{:02d}", layered.depth_top)
    for name in (f"{quantity.name}_p10", f"{quantity.name}_p90"):
        if name in models:
            bound = np.where(np.isnan(quantity.values), np.nan, models[name])
            columns |= _numbered(name + "_{:02d}", bound)
    return columns


def workbench_data_files(path: Path, layered: LayeredModels) -> list[Path]:
    """Return the files of the data and of the models' responses, if there are decays."""
    models, stem = layered.dataset, re.sub(r"(?i)_inv$", "", path.stem)
    if "observed" not in models or "predicted" not in models or "datum_frequency" in models:
        return []
    return [path.with_name(f"{stem}_{kind}{path.suffix}") for kind in ("dat", "syn")]


def write_workbench(staging: Staging, files: list[Path], export: Export) -> None:
    """Write the models, and any data and responses, as Workbench would export them."""
    layered = export.layered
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
    _write_xyz(staging.path_for(files[0]), header, layered.mapped, partial(_model_columns, export))
    if not files[1:]:
        return
    first = Decays.of(layered.dataset.isel(sounding=layered.mapped[:1]))
    unit, factors = _data_unit(layered.dataset, first)
    times = " ".join(f"{time:.6E}" for time in first.times)
    header |= {"DATA UNIT": unit, "NUMBER OF GATES": str(len(factors)), "GATE TIMES (s)": times}
    for path, is_response in zip(files[1:], (False, True), strict=True):
        columns = partial(_data_columns, layered, factors, is_response)
        _write_xyz(staging.path_for(path), header, layered.mapped, columns)


def _data_unit(models: xarray.Dataset, decays: Decays) -> tuple[str, Floats]:
    """Return Workbench's unit, and each gate's factor into it.

    Its data are for a unit moment, and its Z and Y have the opposite sign to ours. Normalised data,
    and a mixture of B and dB/dt, are left as they are.
    """
    factors, systems = np.ones(len(decays.times)), time_domain(stored_systems(models))
    outputs = {system.output for system in systems}
    if len(outputs) != 1 or any(system.normalisation != "none" for system in systems):
        return decays.units, factors
    for series in decays.series:
        system, axis = systems[series.system], "xyz".index(series.component)
        sign = 1 if series.component == "x" else -1
        factors[series.columns] = sign / (system.moment * np.asarray(system.scale)[axis])
    return "dB/dt [V/Am^4]" if outputs == {"dB/dt"} else "B [T/Am^2]", factors


def _read(models: xarray.Dataset, rows: Integers, *names: str) -> Any:
    """Return some rows of the first of these variables that there is, or NaN."""
    for name in names:
        if name in models.variables:  # reading a run of rows is far quicker than picking them
            return models[name][rows[0] : rows[-1] + 1].to_numpy()[rows - rows[0]]
    return np.full(len(rows), np.nan)


def _sounding_columns(layered: LayeredModels, rows: Integers) -> Columns:
    models, lines = layered.dataset, layered.lines
    columns: Columns = {"LINE_NO": np.nan_to_num(lines.number[rows])}
    if layered.line_names:
        names = map(layered.line_name, lines.number[rows])
        columns["LINE_NO_NAME"] = np.array(list(map(word, names)))
    return columns | {
        "UTMX": lines.x[rows],
        "UTMY": lines.y[rows],
        "FID": _read(models, rows, "fiducial"),
        "RECORD": rows + 1.0,
        "ELEVATION": layered.elevation[rows],
        "ALT": _read(models, rows, "input_tx_height"),
        "INVALT": _read(models, rows, "inverted_tx_height", "input_tx_height"),
        "NUMDATA": _read(models, rows, "data_count"),
        "RESDATA": np.sqrt(layered.misfit[rows]),
    }


def _model_columns(export: Export, rows: Integers) -> Columns:
    """Workbench needs the resistivity, so any other quantity is written beside it."""
    layered, quantity = export.layered, export.quantity
    is_conductivity, tops = quantity.name == "conductivity", layered.depth_top[rows]
    conductivity = (quantity.values if is_conductivity else layered.conductivity)[rows]
    columns = _sounding_columns(layered, rows) | _numbered("RHO_I_{}", 1 / conductivity)
    if "conductivity_uncertainty" in layered.dataset:  # as a factor, of at most 100
        decades = _read(layered.dataset, rows, "conductivity_uncertainty")
        columns |= _numbered("RHO_I_STD_{}", 10 ** np.minimum(decades, 2))
    columns |= _numbered("SIGMA_I_{}", 1e3 * conductivity) | _numbered("DEP_TOP_{}", tops)
    columns |= _numbered("DEP_BOT_{}", tops[:, 1:]) | _numbered("THK_{}", np.diff(tops))
    if not is_conductivity:
        columns |= _numbered(quantity.name.upper() + "_{}", quantity.values[rows])
    columns["DOI_CONSERVATIVE"] = layered.doi_conservative[rows]
    return columns | {"DOI_STANDARD": layered.doi[rows]}


def _data_columns(
    layered: LayeredModels, factors: Floats, is_response: bool, rows: Integers
) -> Columns:
    """Give each sounding a row for each moment and component, with the others' gates null."""
    decays = Decays.of(layered.dataset.isel(sounding=slice(rows[0], rows[-1] + 1)))
    within, count = rows - rows[0], len(decays.series)
    values = observed = decays.observed[within]
    if is_response:
        values = np.where(np.isnan(observed), np.nan, decays.predicted[within])
    in_series = np.array([np.isin(range(len(factors)), series.columns) for series in decays.series])

    def spread(array: Floats) -> Floats:
        return np.where(in_series, array[:, None], np.nan).reshape(-1, len(factors))

    data, common = spread(values * factors), _sounding_columns(layered, rows)
    columns = {name: np.repeat(column, count) for name, column in common.items()}
    columns["NUMDATA"] = np.isfinite(data).sum(axis=1)
    columns["SEGMENT"] = np.tile(np.arange(1, count + 1), len(rows))
    columns |= _numbered("DATA_{}", data)
    if not is_response:
        with np.errstate(all="ignore"):
            columns |= _numbered("DATASTD_{}", spread(np.abs(decays.noise[within] / observed)))
    return {name: column[columns["NUMDATA"] > 0] for name, column in columns.items()}


def _write_xyz(
    path: Path, header: dict[str, str], rows: Integers, columns_of: Callable[[Integers], Columns]
) -> None:
    blocks = block_slices(len(rows), _ROWS_AT_ONCE)
    with path.open("wb") as file:
        for key, text in header.items():
            file.write(f"/{key}\n/{' '.join(text.split())}\n".encode())
        for block in tracked(blocks, len(rows), "soundings written", _ROWS_AT_ONCE):
            columns = columns_of(rows[block])
            if block.start == 0:
                file.write(f"/ {' '.join(columns)}\n".encode())
            cells = [_printed(values, _DECIMALS.get(name)) for name, values in columns.items()]
            file.write(np.hstack([*cells, np.full((len(cells[0]), 1), ord("\n"), np.uint8)]).data)


def _printed(values: NDArray[Any], decimals: int | None) -> NDArray[np.uint8]:
    """Return a column's characters, as (row, width). Without `decimals` it has an exponent."""
    if values.dtype.kind == "U":
        width = values.dtype.itemsize // 4 + 1
        return np.char.rjust(values, width).astype(f"S{width}").view(np.uint8).reshape(-1, width)
    numbers, has_exponent = np.array(values, dtype=float)[:, None], decimals is None
    width, decimals = (15, 6) if decimals is None else (13 + decimals, decimals)
    if has_exponent:  # no value may be printed like the null
        numbers[np.abs(numbers - _DUMMY) < 1e-3] = _DUMMY + 2e-3
    cells = np.full((len(values), width), ord(" "), np.uint8)
    print_numbers(cells, numbers, width, decimals, has_exponent, b"%d" % _DUMMY)
    return cells
