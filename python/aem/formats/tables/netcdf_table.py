"""Reads NetCDF point data as a table."""

import copy
import itertools
from collections import Counter
from collections.abc import Container, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats
from aem.errors import InputError, warn
from aem.formats.tables._tokeniser import to_number
from aem.formats.tables.fields import Field
from aem.formats.tables.table import Records, Schema, Source, Table
from aem.spatial.crs import grid_mapping_crs


def open_netcdf(path: Path) -> netCDF4.Dataset:
    try:
        return netCDF4.Dataset(path)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{path}: cannot be read as NetCDF ({error}); it may be damaged or cut short"
        ) from None


def table_groups(group: Any) -> dict[str, Any]:
    """Return this group and those within it that hold arrays, by their paths."""
    has_arrays = any(variable.ndim for variable in group.variables.values())
    groups = {group.path: group} if has_arrays else {}
    for inner in group.groups.values():
        groups |= table_groups(inner)
    return groups


def crs_attributes(variable: Any) -> dict[str, str]:
    """Return the datum and projection that a variable states, as ASEG-GDF2 has them."""
    keys = [key for key in ("datum", "projection") if key in variable.ncattrs()]
    return {key: str(variable.getncattr(key)) for key in keys}


def _chosen_group(path: Path, groups: dict[str, Any], name: str | None) -> Any:
    if not groups:
        raise InputError(f"{path}: there are no arrays to read as a table")
    if name is None:
        return max(groups.values(), key=lambda group: len(group.variables))
    wanted = f"/{name.strip('/')}".lower()
    fitting = [key for key in groups if key.lower() == wanted]
    fitting = fitting or [key for key in groups if key.lower().endswith(wanted)]
    if len(fitting) != 1:
        raise InputError(
            f"{path} has {'several groups' if fitting else 'no group'} called '{name}'; set group "
            f"to one of {', '.join(fitting or groups)}"
        )
    return groups[fitting[0]]


def _crs(group: Any) -> str:
    """Return the CRS from a `crs` attribute or a CF grid mapping, here or in an outer group."""
    lineage = [group]
    while lineage[-1].parent is not None:
        lineage.append(lineage[-1].parent)
    for holder in lineage:
        if "crs" in holder.ncattrs():
            return str(holder.crs)
    mappings = (str(getattr(variable, "grid_mapping", "")) for variable in group.variables.values())
    names = [name.split(":")[0].split("/")[-1].strip() for name in mappings if name]
    for name, holder in itertools.product((*names, "spatial_ref", "crs"), lineage):
        if name in holder.variables:
            return grid_mapping_crs(holder.variables[name].__dict__)  # its attributes
    return ""


class NetcdfTable(Source):
    """A NetCDF group as a table, whose records lie along the dimension that most arrays start with.

    A variable on a `line` dimension is spread over the records by `line_index`, as in Geoscience
    Australia's line data. Of several groups, the one with the most variables is read by default.
    """

    def __init__(self, path: Path, null: float | None = None, group: str | None = None) -> None:
        self.files: tuple[Path, ...] = (path,)
        self._null = null
        self._as_text: frozenset[int] = frozenset()
        with open_netcdf(path) as file:
            groups = table_groups(file)
            chosen = _chosen_group(path, groups, group)
            self.group: str = chosen.path
            arrays = [variable for variable in chosen.variables.values() if variable.ndim]
            votes = Counter(array.dimensions[0] for array in arrays)
            sizes = {array.dimensions[0]: array.shape[0] for array in arrays}
            usual = [name for name in ("sounding", "point", "record", "index") if name in votes]
            self._dimension = usual[0] if usual else max(votes, key=lambda d: (votes[d], sizes[d]))
            self._count = int(sizes[self._dimension])
            has_line_index = any(array.name == "line_index" for array in arrays)
            fields, columns = [], 0
            for array in arrays:
                by_line = has_line_index and array.dimensions == ("line",)
                if by_line or (self._dimension in array.dimensions and array.ndim <= 2):
                    fields.append(self._field(array, columns))
                    columns += fields[-1].bands
            self.schema = Schema(path, tuple(fields), columns, _crs(chosen))
        if len(groups) > 1:
            others = (
                f"The group {self.group} is read; set group to choose among {', '.join(groups)}"
            )
            self.schema = replace(self.schema, elsewhere=others)
            if group is None:
                warn(f"{path} has several groups. {others}")

    def _field(self, variable: Any, column: int) -> Field:
        is_characters = variable.dtype == np.dtype("S1")
        is_single = variable.ndim == 1 or is_characters
        bands = 1 if is_single else max(int(variable.size // max(self._count, 1)), 1)
        attrs = {key: str(variable.getncattr(key)) for key in variable.ncattrs()}
        return Field(
            variable.name,
            range(column, column + bands),
            is_text=is_characters or np.dtype(variable.dtype).kind in "OSU",
            null=attrs.get("null_value"),  # as the USGS declares it
            units=attrs.get("units", ""),
            description=attrs.get("long_name", ""),
            attributes=crs_attributes(variable),
        )

    def count(self) -> int:
        return self._count

    def with_text(self, column: int) -> "NetcdfTable":
        other = copy.copy(self)
        other._as_text |= {column}
        return other

    def blocks(
        self, records: Records, size: int, skip: Container[int] = ()
    ) -> Iterator[tuple[int, Table]]:
        if isinstance(records, range):
            records = range(records.start, min(records.stop, self._count), records.step)
        with open_netcdf(self.files[0]) as file:
            group = file if self.group == "/" else file[self.group]
            for index, first in enumerate(range(0, len(records), size)):
                if index not in skip:
                    yield index, self._read(group, records[first : first + size])

    def _read(self, group: Any, records: Records) -> Table:
        rows: Any = records
        if isinstance(records, range):
            rows = slice(records.start, records.stop, records.step)
        values = np.full((len(records), self.schema.columns), np.nan)
        texts: dict[int, list[str]] = {}
        for field in self.schema.fields:
            array = group[field.name]
            data: NDArray[Any]
            if self._dimension not in array.dimensions:
                data = array[:][np.asarray(group["line_index"][rows])]
            else:
                data = array[rows] if array.dimensions[0] == self._dimension else array[:, rows].T
            if data.dtype == np.dtype("S1") and data.ndim == 2:
                data = netCDF4.chartostring(data)
            data = data.reshape(len(records), field.bands)
            if not field.is_text:
                values[:, field.columns] = self._without_nulls(data, field)
            for band, column in enumerate(field.columns):
                if field.is_text:
                    texts[column] = list(map(str, data[:, band]))
                elif column in self._as_text:
                    # Printed in the file's own precision, in which 100101.01 has no further digits.
                    words = np.asarray(data[:, band]).astype(str)
                    texts[column] = np.where(np.isnan(values[:, column]), "", words).tolist()
        return Table(self.schema, values, texts, np.array(records), None)

    def _without_nulls(self, data: NDArray[Any], field: Field) -> Floats:
        values: Floats = np.ma.filled(data.astype(np.float64), np.nan)
        for null in (self._null, to_number(field.null or "")):
            if null is not None:
                with np.errstate(over="ignore"):
                    values[(values == null) | (values == np.float32(null))] = np.nan
        return values
