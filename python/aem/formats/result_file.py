"""Results as NetCDF: opens them, and writes them a block of soundings at a time."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import netCDF4

from aem.errors import InputError, some_of
from aem.formats.tables.fields import Field
from aem.formats.tables.netcdf_table import open_netcdf
from aem.formats.tables.table import Table
from aem.formats.text import PathLike, first_bytes
from aem.survey.result import (
    COORDINATES,
    FORMAT_VERSION,
    Variable,
    Variables,
    cf_attributes,
    join,
    with_cf_description,
    with_coordinates,
)

if TYPE_CHECKING:
    import xarray

_LOADED_AT_ONCE = 256 << 20  # bytes
_WRITTEN_AT_ONCE = 6 << 20  # bytes


def open_result(path: PathLike, *, lazy: bool | None = None) -> "xarray.Dataset":
    """Open a result that `aem invert` or `run` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : path
        The result's NetCDF file, or the folder that holds it.
    lazy : bool, optional
        True leaves the file open, and reads only what is used; close it with `result.close()`.
        False reads it whole. By default a file of over 256 MB is opened lazily.

    Returns
    -------
    xarray.Dataset
        The variables that the manual's page on results lists.

    Raises
    ------
    InputError
        If the file is not a result, or is of a later format than this release reads.

    Examples
    --------
    >>> import aem
    >>> folder = aem.datasets.demo_folder()
    >>> aem.datasets.demo_result().to_netcdf(folder / "result.nc")
    >>> with aem.open_result(folder / "result.nc", lazy=True) as result:
    ...     result.conductivity.units
    'S/m'
    """
    import xarray

    path = result_path(path)
    first_bytes(path, 0)
    with open_netcdf(path) as file:
        if not is_result(file):
            raise InputError(
                f"{path}: this is not a result of aem; read other tables with aem.read_table"
            )
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    if lazy is None:
        lazy = path.stat().st_size > _LOADED_AT_ONCE
    if not lazy:
        return with_coordinates(xarray.load_dataset(path, engine="netcdf4", **options))
    stored = xarray.open_dataset(path, engine="netcdf4", decode_cf=False)
    for variable in stored.variables.values():
        if variable.encoding.get("dtype") is str:  # which xarray would read at once
            del variable.encoding["dtype"]
    return with_coordinates(xarray.decode_cf(stored, **options))


def result_path(path: PathLike) -> Path:
    """Return the file itself, or the one result in a run's folder."""
    path = Path(path)
    if path.suffix.lower() in (".toml", ".con"):
        raise InputError(f"{path} is a job; give the result that 'aem invert' makes from it")
    if not path.is_dir():
        return path
    files = sorted(path.glob("*.nc"))
    if len(files) != 1:
        names = f" ({some_of([file.name for file in files])})" if files else ""
        raise InputError(f"{path} is a folder with {len(files)} .nc files{names}; name the result")
    return files[0]


def write_result(
    path: Path, count: int, blocks: Iterable[Variables], attrs: Mapping[str, Any]
) -> None:
    """Write a result of `count` soundings, described by the CF conventions."""

    def described(first: Variables) -> Variables:
        variables = with_cf_description(first, attrs.get("crs", ""))
        # GDAL reads the soundings as points only if every list along another dimension, such as
        # the gates' times, is named as a coordinate.
        lists = {
            name: variable.dims[0]
            for name, variable in variables.items()
            if len(variable.dims) == 1 and (not variable.by_sounding or name in COORDINATES)
        }
        for name, variable in variables.items():
            along = [
                other for other, dim in lists.items() if dim in variable.dims and other != name
            ]
            if along and name not in COORDINATES:
                variable.attrs["coordinates"] = " ".join(along)
        return variables

    blocks = (block if index else described(block) for index, block in enumerate(blocks))
    write_netcdf(path, count, blocks, cf_attributes(attrs))


def is_result(file: netCDF4.Dataset) -> bool:
    """Whether aem wrote this file as a result. Raises InputError if its format is too new."""
    if not {"format_version", "aem_version"} <= set(file.ncattrs()):
        return False
    if file.format_version > FORMAT_VERSION:
        raise InputError(
            f"{file.filepath()}: aem {file.aem_version} wrote this in format "
            f"{file.format_version}, and this version reads up to {FORMAT_VERSION}; upgrade aem"
        )
    return True


def write_netcdf(
    path: Path, count: int, blocks: Iterable[Variables], attrs: Mapping[str, Any]
) -> None:
    """Write `count` soundings, holding only a few blocks in memory."""
    with _writing(path):
        file = netCDF4.Dataset(path, "w")
    try:
        file.setncatts(dict(attrs))
        file.createDimension("sounding", count)
        start = 0
        for block in _joined(blocks):
            with _writing(path):
                start = _append(file, block, start)
    finally:
        with _writing(path):
            file.close()


def _joined(blocks: Iterable[Variables]) -> Iterator[Variables]:
    """Join small blocks, since each write costs as much as a few hundred soundings of data."""
    waiting, size = [], 0
    for index, block in enumerate(blocks):
        waiting.append(block)
        size += sum(variable.data.nbytes for variable in block.values())
        if index == 0 or size > _WRITTEN_AT_ONCE:
            yield join(waiting) if len(waiting) > 1 else block
            waiting, size = [], 0
    if waiting:
        yield join(waiting)


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise OSError(f"{path} could not be written ({error}); the disk may be full") from None


def _append(file: netCDF4.Dataset, block: Variables, start: int) -> int:
    """Write a block from the sounding `start` on, and return where the next one starts."""
    end = start
    for name, variable in block.items():
        if start == 0:
            _create(file, name, variable)
        if variable.by_sounding:
            end = start + len(variable.data)
            file.variables[name][start:end] = variable.data
    return end


def _create(file: netCDF4.Dataset, name: str, variable: Variable) -> None:
    for dim, size in zip(variable.dims, variable.data.shape, strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    is_text = variable.data.dtype.kind == "O"
    created = file.createVariable(
        name,
        str if is_text else variable.data.dtype,
        variable.dims,
        fill_value=None if is_text else False,
    )
    created.setncatts(variable.attrs)
    created.set_auto_maskandscale(False)
    if not variable.by_sounding:
        created[...] = variable.data


def field_variables(table: Table, fields: Iterable[Field], taken: Iterable[str] = ()) -> Variables:
    """Return fields under names that NetCDF allows. The attribute `field` keeps the original."""
    variables: Variables = {}
    reserved = {*taken, "sounding"}
    for field in fields:
        name = re.sub(r"[^\w.+-]+", "_", field.name).strip("_.+-")[:200] or "field"
        while name in reserved or name in variables:
            name = f"input_{name}"
        dims = ("sounding", f"{name}_band") if field.bands > 1 else ("sounding",)
        attrs = {"long_name": field.description, "units": field.units, **field.attributes}
        attrs = {key: text for key, text in (attrs | {"field": field.name}).items() if text}
        variables[name] = Variable(dims, table._read(field), attrs)
    return variables
