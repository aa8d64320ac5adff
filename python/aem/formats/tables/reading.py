"""Opens a table in any of the formats that are read."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from aem.errors import InputError, require_flags, some_of, suggestion, warn
from aem.formats.soundings.source import GroundSoundings, holds_soundings
from aem.formats.tables.table import ROWS_AT_ONCE, Source, Table, TableOptions, join_tables
from aem.formats.tables.text_table import TextTable
from aem.formats.tables.workbench import WorkbenchData, is_export
from aem.formats.text import PathLike, existing, first_bytes, is_workbook, read_sheets

ALL_RECORDS = range(sys.maxsize)


def read_table(
    path: PathLike,
    header: PathLike | None = None,
    *,
    skip_lines: int = 0,
    null: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    group: str | None = None,
    join_moments: bool = False,
) -> Table:
    """Read a survey's table: ASEG-GDF2, CSV, Excel, Geosoft or Aarhus XYZ, NetCDF or bare columns.

    The format, delimiter, decimal mark and encoding are found from the file. A damaged row is kept
    as nulls, and a warning gives its line. USF, TEM-FAST and AarhusInv files give a record for each
    ground sounding.

    Parameters
    ----------
    path : path
        The table.
    header : path, optional
        A `.dfn`, `.hdr` or `.csv` header. By default, the one of the same name beside the table.
    skip_lines : int, default 0
        Lines to pass over at the top. Titles and comments are passed over anyway.
    null : float, optional
        A value that means "no data", beside any that the file declares.
    decimal : "." or ",", optional
        The decimal mark. Give it only if a message asks for it.
    encoding : str, optional
        The text's code page, such as "cp1250", likewise.
    group : str, optional
        The NetCDF group or the workbook's sheet to read, if there are several.
    join_moments : bool, default False
        For an Aarhus Workbench data export: give one record for each sounding and not for each
        moment, with NaN for the gates that are not in use, as a job reads it.

    Returns
    -------
    Table
        The fields by name, in the file's own units.

    Raises
    ------
    InputError
        If the file cannot be read as a table, or its numbers are ambiguous.

    Examples
    --------
    >>> import aem
    >>> table = aem.read_table(aem.datasets.demo_folder() / "survey.dat")
    >>> table["LMZ"].shape
    (1661, 18)
    """
    require_flags(join_moments=join_moments)
    header = None if header is None else Path(header)
    source = open_table(
        Path(path), TableOptions(header, skip_lines, null, decimal, encoding, group)
    )
    if join_moments:
        if not is_export(source.schema):
            raise InputError(
                f"{path}: join_moments serves only Aarhus Workbench data exports; leave it out"
            )
        source = WorkbenchData(source)
    return read_whole(source)


def read_whole(source: Source) -> Table:
    """Read every record, and warn of those that are damaged."""
    blocks = [table for _, table in source.blocks(ALL_RECORDS, ROWS_AT_ONCE)]
    if not blocks:
        raise InputError(f"{source.schema.path}: there are no records")
    table = join_tables(blocks)
    warn_of_faults([fault.message for fault in table._faults])
    return table


def warn_of_faults(messages: Sequence[str]) -> None:
    if messages:
        warn(f"{some_of(messages, '; ')}. These are read as null; mend the file to use them")


def open_table(path: Path, options: TableOptions) -> Source:
    """Open a file by the first of `FORMATS` that knows it, or else as rows of text."""
    for open_format in FORMATS:
        if source := open_format(path, options):
            return source
    if options.group is not None:
        raise InputError(f"{path}: only NetCDF files and workbooks have groups; leave it out")
    if path.suffix.lower() in (".dfn", ".hdr"):
        candidates = (existing(path.with_suffix(suffix)) for suffix in (".dat", ".asc", ".txt", ""))
        data = next((file for file in candidates if file and file.is_file()), None)
        if data is None:
            raise InputError(
                f"{path}: this is a header, and no .dat lies beside it; name the data file"
            )
        return TextTable(data, replace(options, header=path))
    return TextTable(path, options)


def open_survey_table(path: Path, options: TableOptions) -> Source:
    """Open a table so that each record is a sounding, even if each moment has its own rows."""
    source = open_table(path, options)
    return WorkbenchData(source) if is_export(source.schema) else source


def _open_ground_soundings(path: Path, options: TableOptions) -> Source | None:
    if not (options.more_files or (options.header is None and holds_soundings(path))):
        return None
    if options != TableOptions(more_files=options.more_files):
        raise InputError(f"{path}: ground soundings need no options to read them; leave those out")
    return GroundSoundings([path, *options.more_files])


def _open_netcdf(path: Path, options: TableOptions) -> Source | None:
    if not is_netcdf(path):
        return None
    from aem.formats.tables.netcdf_table import NetcdfTable

    if options != TableOptions(null=options.null, group=options.group):
        raise InputError(
            f"{path}: NetCDF needs no header, skipped lines, decimal or encoding; leave them out"
        )
    return NetcdfTable(path, options.null, options.group)


def _open_sheet(path: Path, options: TableOptions) -> Source | None:
    if not is_workbook(path):
        return None
    if options.encoding:
        raise InputError(f"{path}: a workbook needs no encoding; leave it out")
    sheets = read_sheets(path)
    name = options.group or max(sheets, key=lambda name: len(sheets[name]))
    if name not in sheets:
        raise InputError(f"{path} has no sheet '{name}'; {suggestion(name, sheets)}")
    source = TextTable(path, options, sheets[name])
    if len(sheets) > 1:
        others = f"The sheet '{name}' is read; set group to choose among {', '.join(sheets)}"
        source.schema = replace(source.schema, elsewhere=others)
        if not options.group:
            warn(f"{path} has several sheets. {others}")
    return source


def is_netcdf(path: Path) -> bool:
    return first_bytes(path, 4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


# Each opens a file of its own kind, and returns None for any other.
FORMATS: list[Callable[[Path, TableOptions], Source | None]] = [
    _open_ground_soundings,
    _open_netcdf,
    _open_sheet,
]
