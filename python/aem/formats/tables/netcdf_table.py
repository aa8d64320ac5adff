"""Reads NetCDF point data as a table."""

import copy
from collections import Counter
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

from aem.errors import InputError, warn
from aem.formats.tables._tokeniser import to_number
from aem.formats.tables.fields import Field
from aem.formats.tables.table import Records, Schema, Table


def open_netcdf(path: Path) -> netCDF4.Dataset:
    try:
        return netCDF4.Dataset(path)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{path}: cannot be read as NetCDF ({error}); it may be damaged or cut short"
        ) from None


def table_groups(group: Any) -> dict[str, Any]:
    """The groups that hold arrays, by path."""
    found = {group.path: group} if any(one.ndim for one in group.variables.values()) else {}
    for inner in group.groups.values():
        found |= table_groups(inner)
    return found


def _chosen_group(path: Path, groups: dict[str, Any], name: str | None) -> Any:
    if not groups:
        raise InputError(f"{path}: there are no arrays to read as a table")
    if name is None:
        return max(groups.values(), key=lambda one: len(one.variables))
    wanted = f"/{name.strip('/')}".lower()
    fitting = [one for one in groups if one.lower() == wanted]
    fitting = fitting or [one for one in groups if one.lower().endswith(wanted)]
    if len(fitting) != 1:
        raise InputError(
            f"{path} has {'several groups' if fitting else 'no group'} called '{name}'; set group "
            f"to one of {', '.join(fitting or groups)}"
        )
    return groups[fitting[0]]


def _lineage(group: Any) -> Iterator[Any]:
    """A group, and then those that hold it."""
    while group is not None:
        yield group
        group = group.parent


def _crs(group: Any) -> str:
    """From a `crs` attribute, or from the grid mapping of the CF conventions."""
    for one in _lineage(group):
        if "crs" in one.ncattrs():
            return str(one.crs)
    mappings = (str(getattr(one, "grid_mapping", "")) for one in group.variables.values())
    names = [name.split(":")[0].split("/")[-1].strip() for name in mappings if name]
    for name in (*names, "spatial_ref", "crs"):
        for one in _lineage(group):
            if name in one.variables:
                from aem.spatial.crs import grid_mapping_crs

                mapping = one.variables[name]
                return grid_mapping_crs({key: mapping.getncattr(key) for key in mapping.ncattrs()})
    return ""


class NetcdfTable:
    """The records lie along the dimension that most variables start with.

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
            variables = {name: one for name, one in chosen.variables.items() if one.dimensions}
            votes = Counter(one.dimensions[0] for one in variables.values())
            sizes = {one.dimensions[0]: one.shape[0] for one in variables.values()}
            named = [name for name in ("sounding", "point", "record", "index") if name in votes]
            self._dimension = named[0] if named else max(votes, key=lambda d: (votes[d], sizes[d]))
            self._count = int(sizes[self._dimension])
            fields: list[Field] = []
            for one in variables.values():
                by_line = one.dimensions == ("line",) and "line_index" in variables
                if by_line or (self._dimension in one.dimensions and one.ndim <= 2):
                    fields.append(self._field(one, fields[-1].columns[-1] + 1 if fields else 0))
            others = (
                f"The group {self.group} is read; set group to choose among {', '.join(groups)}"
            )
            self.schema = Schema(
                path,
                tuple(fields),
                sum(one.bands for one in fields),
                _crs(chosen),
                elsewhere=others if len(groups) > 1 else "",
            )
        if self.schema.elsewhere and group is None:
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
            attributes={key: attrs[key] for key in ("datum", "projection") if key in attrs},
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
        rows = (
            slice(records.start, records.stop, records.step)
            if isinstance(records, range)
            else records
        )
        values = np.full((len(records), self.schema.columns), np.nan)
        texts: dict[int, list[str]] = {}
        for field in self.schema.fields:
            one = group[field.name]
            data: NDArray[Any]
            if self._dimension not in one.dimensions:
                data = one[:][np.asarray(group["line_index"][rows])]
            else:
                data = one[rows] if one.dimensions[0] == self._dimension else one[:, rows].T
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

    def _without_nulls(self, data: NDArray[Any], field: Field) -> NDArray[np.float64]:
        values: NDArray[np.float64] = np.ma.filled(data.astype(np.float64), np.nan)
        for null in (self._null, to_number(field.null or "")):
            if null is not None:
                with np.errstate(over="ignore"):
                    values[(values == null) | (values == np.float32(null))] = np.nan
        return values
