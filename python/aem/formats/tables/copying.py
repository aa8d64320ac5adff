"""Writes a table's fields in another format, a block of records at a time."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from aem.errors import InputError
from aem.formats.models.result_file import field_variables, write_netcdf
from aem.formats.staging import Staging
from aem.formats.tables.fields import POSITION, Field, matching
from aem.formats.tables.table import Table
from aem.formats.tables.writing import Column, write_table
from aem.spatial.crs import header_attributes

TABLE_SUFFIXES = (".dat", ".asc", ".csv", ".nc")


def require_table_name(target: Path) -> None:
    if target.suffix.lower() not in TABLE_SUFFIXES:
        raise InputError(
            f"{target}: a table converts to {', '.join(TABLE_SUFFIXES)}; change the name's ending"
        )


def copy_table(
    staging: Staging,
    target: Path,
    fields: Sequence[Field],
    tables: Callable[[], Iterator[Table]],
    count: int,
    crs: str,
) -> None:
    """`tables` gives the `count` records, and may be asked for them twice."""

    def chunks(wanted: Sequence[int]) -> Iterator[list[NDArray[Any]]]:
        return ([table._read(fields[i]) for i in wanted] for table in tables())

    if target.suffix.lower() == ".nc":
        blocks = (field_variables(table, fields) for table in tables())
        write_netcdf(staging.path_for(target), count, blocks, {"crs": crs} if crs else {})
        return
    names = [one.name for one in fields]
    positions = [name for one in POSITION.values() for name in matching(names, one)[:1]]
    columns = [
        Column(
            one.name,
            one.bands,
            one.units,
            one.description,
            one.attributes or (header_attributes(crs) if one.name in positions else {}),
        )
        for one in fields
    ]
    write_table(staging, target, columns, chunks, ["dfn"])
