"""Opens a table in any of the formats that are read."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from aem.errors import InputError, warn
from aem.formats.table import Source, Table
from aem.formats.text import PathLike, existing, first_bytes
from aem.formats.text_table import TextOptions, TextTable

ALL_RECORDS = range(sys.maxsize)


def read_table(
    path: PathLike,
    header: PathLike | None = None,
    *,
    skip_lines: int = 0,
    null: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read ASEG-GDF2, a table with a `.hdr`, CSV, Geosoft XYZ, Aarhus XYZ, NetCDF or bare columns.

    The format, delimiter, decimal mark and encoding are found from the file. A damaged row is kept
    as nulls, and a warning gives its line.

    Parameters
    ----------
    header
        A `.dfn`, `.hdr` or `.csv` header. By default, the one of the same name beside the table.
    skip_lines
        Lines to pass over at the top. Titles and comments are passed over anyway.
    null
        A value that means "no data", beside any that the file declares.
    decimal, encoding
        "." or ","; and a name such as "cp1250". Give these only if a message asks for them.
    """
    options = TextOptions(
        None if header is None else Path(header), skip_lines, null, decimal, encoding
    )
    source = open_table(Path(path), options)
    blocks = [table for _, table in source.blocks(ALL_RECORDS, 4096)]
    if not blocks:
        raise InputError(f"{path}: there are no records")
    warn_of_faults([fault.message for block in blocks for fault in block._faults])
    return Table(
        source.schema,
        np.concatenate([block._values for block in blocks]),
        {c: [word for block in blocks for word in block._texts[c]] for c in blocks[0]._texts},
        np.concatenate([block._records for block in blocks]),
        None,
    )


def warn_of_faults(messages: list[str]) -> None:
    if messages:
        more = f"; and {len(messages) - 5} more" if len(messages) > 5 else ""
        warn(f"{'; '.join(messages[:5])}{more}. These are read as null; mend the file to use them")


def open_table(path: Path, options: TextOptions) -> Source:
    if path.suffix.lower() in (".dfn", ".hdr"):
        first_bytes(path, 0)
        candidates = (existing(path.with_suffix(suffix)) for suffix in (".dat", ".asc", ".txt", ""))
        data = next((found for found in candidates if found and found.is_file()), None)
        if data is None:
            raise InputError(
                f"{path}: this is a header, and no .dat lies beside it; name the data file"
            )
        return TextTable(data, replace(options, header=path))
    if is_netcdf(path):
        from aem.formats.netcdf_table import NetcdfTable

        if options != TextOptions(null=options.null):
            raise InputError(
                f"{path}: NetCDF needs no header, skipped lines, decimal or encoding; leave "
                "them out"
            )
        return NetcdfTable(path, options.null)
    return TextTable(path, options)


def is_netcdf(path: Path) -> bool:
    return first_bytes(path, 4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
