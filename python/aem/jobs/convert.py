"""Converts a job to TOML, or a table or a result to another format."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from aem.errors import InputError
from aem.formats.netcdf_table import open_netcdf
from aem.formats.result_file import field_variables, is_result, write_netcdf
from aem.formats.result_table import ALL_EXTRAS, write_result_table
from aem.formats.staging import Staging, guard_outputs, staged
from aem.formats.table import Source, Table
from aem.formats.table_writer import Column, table_paths, write_table
from aem.formats.tables import ALL_RECORDS, is_netcdf, open_table, warn_of_faults
from aem.formats.text_table import TextOptions
from aem.jobs.load import load_job
from aem.jobs.toml_job import to_toml

_TABLES = (".dat", ".asc", ".csv", ".nc")
_ROWS_AT_ONCE = 2048


def convert(source: Path, target: Path, options: TextOptions, overwrite: bool) -> list[Path]:
    """Returns the files written."""
    suffix = target.suffix.lower()
    is_job = source.suffix.lower() in (".con", ".toml")
    if suffix not in ((".toml",) if is_job else _TABLES):
        choices = (
            "a job converts to .toml" if is_job else f"a table converts to {', '.join(_TABLES)}"
        )
        raise InputError(f"{target}: {choices}; change the name's ending")
    if is_job:
        if options != TextOptions():
            raise InputError(
                f"{source}: the options for reading tables do not apply to a job; leave them out"
            )
        job, _ = load_job(source)
        guard_outputs([target], [source], overwrite)
        with staged() as staging:
            staging.write_text(target, to_toml(job, target.parent))
        return [target]

    table = open_table(source, options)
    paths = [target] if suffix == ".nc" else table_paths(target, ["dfn"])
    guard_outputs(paths, table.files, overwrite)
    with staged() as staging:
        if is_netcdf(source):
            with open_netcdf(source) as file:
                if is_result(file):
                    if suffix == ".nc":
                        raise InputError(f"{source} is already NetCDF; convert it to .dat or .csv")
                    if "layer" not in file.dimensions:
                        raise InputError(f"{source} is a 3D result; ask for a table in its job")
                    write_result_table(staging, target, file, ALL_EXTRAS, ["dfn"])
                    return paths
        _copy_table(staging, table, target)
    return paths


def _copy_table(staging: Staging, source: Source, target: Path) -> None:
    fields, faults = source.schema.fields, {}

    def tables() -> Iterator[Table]:
        for _, table in source.blocks(ALL_RECORDS, _ROWS_AT_ONCE):
            faults.update(dict.fromkeys(fault.message for fault in table._faults))
            yield table

    def chunks(wanted: Sequence[int]) -> Iterator[list[NDArray[Any]]]:
        return ([table._read(fields[i]) for i in wanted] for table in tables())

    if target.suffix.lower() == ".nc":
        blocks = (field_variables(table, fields) for table in tables())
        attrs = {"crs": source.schema.crs} if source.schema.crs else {}
        write_netcdf(staging.path_for(target), source.count(), blocks, attrs)
    else:
        columns = [
            Column(one.name, one.bands, one.units, one.description, one.attributes)
            for one in fields
        ]
        write_table(staging, target, columns, chunks, ["dfn"])
    warn_of_faults(list(faults))
