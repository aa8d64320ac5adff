"""Opens a job's files and binds it to its table, so that mistakes show before any work is done."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from aem.errors import InputError, located, warn
from aem.formats.line_field import LineField
from aem.formats.logs import log_files, read_logs
from aem.formats.models import read_models
from aem.formats.netcdf_table import NetcdfTable
from aem.formats.table import ROWS_AT_ONCE, Records, Schema, Source, Table, TableOptions
from aem.formats.tables import open_table
from aem.formats.workbench_data import WorkbenchData
from aem.inversion.problem import Problem
from aem.jobs.binding import Binder
from aem.jobs.load import load_job, require_file
from aem.jobs.recipe import Block, Recipe
from aem.jobs.selection import choose_records
from aem.jobs.spec import METHOD_TABLES, InversionJob, Places
from aem.jobs.workbench_job import completed
from aem.spatial.crs import field_crs, in_metres
from aem.survey.logs import BoreholeLog
from aem.survey.result import Variables, join

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Prepared:
    job: InversionJob
    places: Places
    source: Source
    recipe: Recipe
    records: Records  # those to invert
    logs: list[BoreholeLog]
    models: dict[str, "xarray.Dataset"]  # by file
    crs: str  # of x and y, in metres; empty if it is not known

    @property
    def inputs(self) -> list[Path]:
        """The files that no output may replace."""
        job = self.job
        named = [self.places.path, job.input.polygon, job.input.previous]
        named += [one.file for one in job.system] + [one.file for one in job.model]
        logs = [file for one in job.log if self.logs for file in log_files(one.file)]
        return [*filter(None, named), *self.source.files, *logs]

    def read_blocks(self) -> Iterator[tuple[Table, Block]]:
        """Every sounding, a few thousand at a time."""
        for _, table in self.source.blocks(self.records, ROWS_AT_ONCE):
            yield table, self.recipe.read(table)

    def read_whole(
        self, describe: Callable[[Table, Block], Variables]
    ) -> tuple[Problem, NDArray[Any], Variables]:
        """Every sounding, why each cannot be inverted, and what `describe` keeps of them."""
        problems, reasons, described = [], [], []
        for table, block in self.read_blocks():
            problems.append(block.problem)
            reasons.append(block.reasons)
            described.append(describe(table, block))
        return Problem.join(problems), np.concatenate(reasons), join(described)


def prepare(path: Path, changes: Callable[[InversionJob], InversionJob] | None = None) -> Prepared:
    job, places = load_job(path)
    if not isinstance(job, InversionJob):
        raise InputError(f"{path}: this is a forward job; run it with 'aem forward'")
    return prepare_job(changes(job) if changes else job, places)


def prepare_job(job: InversionJob, places: Places) -> Prepared:
    spec = job.input
    for key in ("file", "header", "previous"):
        if getattr(spec, key):
            require_file(getattr(spec, key), places("input", key))
    options = TableOptions(
        spec.header, spec.skip_lines, spec.null, spec.decimal, spec.encoding, spec.group
    )
    source = open_table(spec.file, options)
    if export := WorkbenchData.of(source):
        source, (job, places) = export, completed(job, export, places)
    crs, crs_unit = in_metres(_stated_crs(job, source.schema))
    recipe = Binder(job, places, source.schema, export, crs_unit).recipe()
    records, line = choose_records(job.input, places, source, recipe)
    if line:
        source, recipe = _with_lines(source, recipe, line)
    _warn_of_idle_tables(job, places)
    logs, models = _logs(job, places), _models(job, places)
    return Prepared(job, places, source, recipe, records, logs, models, crs)


def _stated_crs(job: InversionJob, schema: Schema) -> str:
    if stated := job.input.crs or schema.crs:
        return stated
    x = schema.find(job.input.x) if isinstance(job.input.x, str) else None
    return field_crs({**x.attributes, "comment": x.description}) if x else ""


def _with_lines(source: Source, recipe: Recipe, line: LineField) -> tuple[Source, Recipe]:
    """A column of lines passes through as numbers, unless some of them are names."""
    if not line.names and not isinstance(source, NetcdfTable):
        return source, recipe
    ancillary = [
        (replace(field, is_text=True), bound)
        if line.names and bound.is_plain and field.columns == line.written.columns
        else (field, bound)
        for field, bound in recipe.ancillary
    ]
    return line.reading(source), replace(recipe, line=line, ancillary=ancillary)


def _warn_of_idle_tables(job: InversionJob, places: Places) -> None:
    for key, given, methods in (
        *(
            ((table,), getattr(job, table) != InversionJob.model_fields[table].default, [method])
            for method, table in METHOD_TABLES.items()
        ),
        (("log",), job.log, ["aao", "lpc"]),
        (("model",), job.model, ["lpc"]),
        (("input", "previous"), job.input.previous, ["lpc", "3d"]),
    ):
        if given and job.method not in methods:
            warn(f"{places(*key)}this has no effect without --method {' or '.join(methods)}")


def _models(job: InversionJob, places: Places) -> dict[str, "xarray.Dataset"]:
    models = {}
    for index, one in enumerate(job.model if job.method == "lpc" else ()):
        with located(places("model", index, "file")):
            name = f"{one.file}" + f" ({index + 1})" * (str(one.file) in models)
            models[name] = read_models(one.file, **one.model_dump(exclude={"file"}))
    return models


def _logs(job: InversionJob, places: Places) -> list[BoreholeLog]:
    if job.method not in ("aao", "lpc"):
        return []
    logs = []
    for index, one in enumerate(job.log):
        with located(places("log", index, "file")):
            logs += read_logs(one.file, **one.model_dump(exclude={"file"}))
    return logs
