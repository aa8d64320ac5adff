"""Reads NetCDF point data as a table."""

from collections import Counter
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

from aem.errors import InputError
from aem.formats.table import Field, Records, Schema, Table


def open_netcdf(path: Path) -> netCDF4.Dataset:
    try:
        return netCDF4.Dataset(path)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{path}: cannot be read as NetCDF ({error}); it may be damaged or cut short"
        ) from None


class NetcdfTable:
    """The records lie along the dimension that most variables start with.

    A variable on a `line` dimension is spread over the records by `line_index`, as in Geoscience
    Australia's line data. In a file with groups, the group with the most variables is read.
    """

    def __init__(self, path: Path, null: float | None = None) -> None:
        self.files: tuple[Path, ...] = (path,)
        self._null = null
        with open_netcdf(path) as file:
            group = max(_groups(file), key=lambda one: len(one.variables))
            self._group = group.path
            variables = {name: one for name, one in group.variables.items() if one.dimensions}
            votes = Counter(one.dimensions[0] for one in variables.values())
            if not votes:
                raise InputError(f"{path}: there are no arrays to read as a table")
            sizes = {one.dimensions[0]: one.shape[0] for one in variables.values()}
            named = [name for name in ("sounding", "point", "record") if name in votes]
            self._dimension = named[0] if named else max(votes, key=lambda d: (votes[d], sizes[d]))
            self._count = int(sizes[self._dimension])
            fields, column = [], 0
            for name, one in variables.items():
                by_line = one.dimensions == ("line",) and "line_index" in variables
                if not (by_line or (self._dimension in one.dimensions and one.ndim <= 2)):
                    continue
                is_characters = one.dtype == np.dtype("S1")
                attrs = {key: str(one.getncattr(key)) for key in one.ncattrs()}
                fields.append(
                    Field(
                        name,
                        column,
                        bands=1
                        if one.ndim == 1 or is_characters
                        else int(one.size // max(self._count, 1)),
                        is_text=is_characters or np.dtype(one.dtype).kind in "OSU",
                        units=attrs.get("units", ""),
                        description=attrs.get("long_name", ""),
                        attributes={
                            key: attrs[key] for key in ("datum", "projection") if key in attrs
                        },
                    )
                )
                column += fields[-1].bands
            self.schema = Schema(
                path,
                tuple(fields),
                column,
                str(getattr(file, "crs", "")) if "crs" in file.ncattrs() else "",
            )

    def count(self) -> int:
        return self._count

    def blocks(
        self, records: Records, size: int, skip: Container[int] = ()
    ) -> Iterator[tuple[int, Table]]:
        if isinstance(records, range):
            records = range(records.start, min(records.stop, self._count), records.step)
        with open_netcdf(self.files[0]) as file:
            group = file if self._group == "/" else file[self._group]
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
            if field.is_text:
                texts |= {
                    field.column + band: list(map(str, data[:, band]))
                    for band in range(field.bands)
                }
            else:
                values[:, field.columns] = np.ma.filled(data.astype(np.float64), np.nan)
        if self._null is not None:
            values[(values == self._null) | (values == np.float32(self._null))] = np.nan
        return Table(self.schema, values, texts, np.array(records), None)


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for inner in group.groups.values():
        yield from _groups(inner)
