"""Converts a job to TOML, or a table or a result to another format."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from aem._progress import tracked
from aem.errors import InputError
from aem.formats.result_file import is_result, result_path
from aem.formats.result_table import DEFAULT_EXTRAS, write_result_table
from aem.formats.staging import Staging, claimed, staged
from aem.formats.tables.fields import LINE, matching
from aem.formats.tables.line_field import LineField
from aem.formats.tables.netcdf_table import open_netcdf
from aem.formats.tables.reading import ALL_RECORDS, is_netcdf, open_table, warn_of_faults
from aem.formats.tables.table import ROWS_AT_ONCE, Source, Table, TableOptions
from aem.formats.tables.writing import TABLE_SUFFIXES, copy_table, table_paths
from aem.jobs.loading import is_job, load_job
from aem.jobs.toml_files import to_toml
from aem.survey.line_names import are_numbers


def convert(
    source: Path,
    target: Path,
    options: TableOptions,
    overwrite: bool,
    crs: str | None,
    mask_doi: bool,
) -> list[Path]:
    """Convert a file to the format that `target` is named for. Return the files written."""
    suffix = target.suffix.lower()
    if not is_job(source) and suffix not in TABLE_SUFFIXES:
        return _exported(result_path(source), target, options, crs, mask_doi, overwrite)
    if crs or mask_doi:
        raise InputError(f"--crs and --mask-doi do not serve {suffix} files; leave them out")
    if is_job(source):
        if suffix != ".toml":
            raise InputError(f"{target}: a job converts to .toml; change the name's ending")
        if options != TableOptions():
            raise InputError(
                f"{source}: the options for reading tables do not apply to a job; leave them out"
            )
        job, _ = load_job(source)
        with claimed([target], [source], overwrite), staged() as staging:
            staging.write_text(target, to_toml(job, target.parent, comments=True))
        return [target]

    source = result_path(source)
    table = open_table(source, options)
    paths = [target] if suffix == ".nc" else table_paths(target, ["dfn"])
    with claimed(paths, table.files, overwrite), staged() as staging:
        if is_netcdf(source):
            with open_netcdf(source) as file:
                if is_result(file):
                    if suffix == ".nc":
                        raise InputError(f"{source} is already NetCDF; convert it to .dat or .csv")
                    if "layer" not in file.dimensions:
                        raise InputError(f"{source} is a 3D result; ask for a table in its job")
                    write_result_table(staging, target, file, DEFAULT_EXTRAS, ["dfn"])
                    return paths
        _copy_table(staging, table, target)
    return paths


def _exported(
    source: Path,
    target: Path,
    options: TableOptions,
    crs: str | None,
    mask_doi: bool,
    overwrite: bool,
) -> list[Path]:
    from aem.formats.models import read_models
    from aem.products.exports import FORMATS, write_export

    if target.suffix.lower() not in FORMATS:
        raise InputError(
            f"{target}: a table converts to {', '.join(TABLE_SUFFIXES)}, and models also to "
            f"{', '.join(FORMATS)}; change the name's ending"
        )
    if options.decimal or options.encoding:
        raise InputError(f"{source}: with --decimal or --encoding, convert it to .csv first")
    reading = {"header": options.header, "null": options.null, "group": options.group}
    with read_models(source, **reading) as models:  # type: ignore[arg-type]
        return write_export(models, target, [source], crs, mask_doi, overwrite)


def _with_line_names(source: Source) -> Source:
    """Read the column of lines as text if it holds a name anywhere, however far down."""
    fields = {field.name: field for field in source.schema.fields if field.bands == 1}
    field = next((fields[name] for name in matching(fields, LINE)), None)
    if field is None or field.is_text:
        return source
    line = LineField.of(source.schema, field)
    if line.beside:
        return source
    blocks = line.reading(source).blocks(ALL_RECORDS, ROWS_AT_ONCE)
    if are_numbers({word for _, table in blocks for word, _ in line.words(table)}):
        return source
    named = line.reading(source)
    kept = (
        replace(other, is_text=True) if other is field else other for other in source.schema.fields
    )
    named.schema = replace(source.schema, fields=tuple(kept))
    return named


def _copy_table(staging: Staging, source: Source, target: Path) -> None:
    source = _with_line_names(source)
    fields, faults = source.schema.fields, {}
    count = source.count()

    def tables() -> Iterator[Table]:
        blocks = source.blocks(ALL_RECORDS, ROWS_AT_ONCE)
        for _, table in tracked(blocks, count, "records", ROWS_AT_ONCE):
            faults.update(dict.fromkeys(fault.message for fault in table._faults))
            yield table

    copy_table(staging, target, fields, tables, count, source.schema.crs)
    warn_of_faults(list(faults))
