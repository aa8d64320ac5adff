"""Opens a job's files and binds it to its table, so that mistakes show before any work is done."""

import itertools
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aem._arrays import Floats, Integers
from aem._options import Options, changed
from aem.errors import InputError, located, warn
from aem.formats.logs.reading import log_files, read_logs
from aem.formats.models.reading import read_models
from aem.formats.places import Key, Places
from aem.formats.tables.line_field import LineField
from aem.formats.tables.netcdf_table import NetcdfTable
from aem.formats.tables.reading import open_table
from aem.formats.tables.table import (
    ROWS_AT_ONCE,
    Records,
    Schema,
    Source,
    Table,
    TableOptions,
    overlapping,
)
from aem.formats.tables.workbench_data import WorkbenchData
from aem.inversion.layering import automatic_depth, shallowness
from aem.inversion.parameters import ParameterLayout
from aem.inversion.problem import usable
from aem.jobs.reading.binding import Binder
from aem.jobs.reading.block_reader import BlockReader, Parcel, TableBlock
from aem.jobs.reading.load import require_file
from aem.jobs.reading.processing import JobProcessing
from aem.jobs.reading.selection import choose_records
from aem.jobs.reading.spec import InversionJob
from aem.jobs.reading.workbench_job import completed
from aem.methods import every_method, find_method
from aem.methods.context import Workers
from aem.methods.contract import Inversion, Method
from aem.methods.task import Task, neighbour_rows
from aem.processing.edits import Whereabouts
from aem.spatial.crs import field_crs, in_metres
from aem.survey.logs import BoreholeLog

if TYPE_CHECKING:
    import xarray

_SAMPLE = 200  # records


@dataclass(frozen=True)
class OpenJob:
    job: InversionJob
    places: Places
    source: Source
    reader: BlockReader
    records: Records  # those to invert
    logs: list[BoreholeLog]
    models: dict[str, "xarray.Dataset"]  # by file
    crs: str  # of x and y, in metres; empty if it is not known
    binder: Binder
    whereabouts: Whereabouts  # of the records that are chosen, before any thinning
    watch: Callable[[], None] = lambda: None  # called whenever a part of the table has been read
    is_depth_automatic: bool = False
    processing: JobProcessing | None = None

    @property
    def inputs(self) -> list[Path]:
        """The files that no output may replace."""
        job = self.job
        named = [self.places.path, job.input.polygon, job.input.previous]
        named += [one.file for one in job.system] + [one.file for one in job.model]
        named += [path for one in job.system for path in one.tables]
        named += job.processing._files if job.processing else []
        logs = [file for one in job.log if self.logs for file in log_files(one.file)]
        return [*filter(None, named), *self.source.files, *logs]

    @property
    def method(self) -> Method:
        return find_method(self.job.method)

    @property
    def read(self) -> Callable[[Parcel], TableBlock]:
        return self.reader.read_parcel

    def _parcel(self, table: Table) -> Parcel:
        return Parcel(table, self.processing.processed(table._records) if self.processing else None)

    def parcels(self, size: int, skip: Container[int] = ()) -> Iterator[tuple[int, Parcel]]:
        for index, table in self.source.blocks(self.records, size, skip):
            self.watch()
            yield index, self._parcel(table)
        self.watch()

    def neighbourhoods(
        self, size: int, offsets: Integers, skip: Container[int]
    ) -> Iterator[tuple[Parcel, Integers]]:
        """Among all of the file's records, as in ga-aem; or among those that are processed."""
        pool = np.asarray(self.records) if self.processing else np.arange(self.source.count())
        own = np.searchsorted(pool, self.records)
        wanted = list(neighbour_rows(own, len(pool), size, offsets, skip))
        tables = overlapping(self.source, [pool[rows] for rows, _ in wanted])
        return (
            (self._parcel(table), near) for table, (_, near) in zip(tables, wanted, strict=True)
        )

    def sample(self) -> TableBlock:
        """Records from all over the survey."""
        records = self.records[:: -(-len(self.records) // _SAMPLE)]
        ((_, table),) = self.source.blocks(records, _SAMPLE)
        return self.read(self._parcel(table))

    def processed(self, workers: Workers, pieces: int | None = None) -> "OpenJob":
        """With its data culled and stacked, if the job says so; or only so many pieces of them."""
        if self.processing is None:
            return self
        chosen = self.processing.some(pieces) if pieces else self.processing
        done = chosen.done(self.source, self.reader, workers)
        self.watch()
        return replace(self, processing=done, records=done.records)

    def warn_if_shallow(self, parameters: ParameterLayout, below: Floats) -> None:
        """`below` is how far each sounding sees below the model."""
        mend = 'give depth = "auto" under [earth], or deeper layers'
        if not self.is_depth_automatic and (message := shallowness(parameters, below, mend)):
            warn(self.places("earth") + message)

    def read_blocks(self) -> Iterator[TableBlock]:
        """Every sounding, a few thousand at a time."""
        return (self.read(parcel) for _, parcel in self.parcels(ROWS_AT_ONCE))

    def inversion(self, sample: TableBlock, ranks: int = 1) -> Inversion:
        """Raises InputError if the job's method cannot be carried out."""
        job, method = self.job, self.method
        with located(self.places()):
            path = job.input.previous if "previous" in method.accepts else None
            previous = read_models(path) if path else None
            others = self.logs, self.models, previous, ranks
            return method.prepare(Task(self, sample, self.reader.solver, job.options, *others))


def open_job(job: InversionJob, places: Places) -> OpenJob:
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
    binder = Binder(job, places, source.schema, export, crs_unit)
    reader = binder.reader()
    records, line, whereabouts = choose_records(job.input, places, source, reader)
    if line:
        source, reader = _with_lines(source, reader, line)
    method = find_method(job.method)
    _warn_of_idle_keys(job, method, places)
    logs = _logs(job, places) if "logs" in method.accepts else []
    models = _models(job, places) if "models" in method.accepts else {}
    opened = OpenJob(job, places, source, reader, records, logs, models, crs, binder, whereabouts)
    if job.processing and changed(job.processing):
        wanted = job.processing
        if job.polarisation and wanted.keep_polarised is None and wanted._tests_decays:
            wanted = replace(wanted, keep_polarised=True)
        steps = JobProcessing.of(wanted, places, source, reader, records, whereabouts, crs)
        opened = replace(opened, processing=steps, records=steps.records)
    return _with_automatic_depth(opened) if job.earth.depth == "auto" else opened


def _with_automatic_depth(opened: OpenJob) -> OpenJob:
    """The job then holds the depth that was found, so its result and checkpoint record that."""
    job, sample = opened.job, opened.sample()
    blocks = itertools.chain([sample], opened.read_blocks())
    sound = next((one for one in blocks if (one.reasons == "").any()), None)
    if sound is None:
        return opened  # the checks will say why
    depth = automatic_depth(sound.problem.take(usable(sound.reasons)), job.solver)
    depth = max(depth, (job.earth.first_thickness or 0) * (opened.reader.layers - 1))
    job = replace(job, earth=replace(job.earth, depth=depth))
    reader = replace(opened.reader, thickness=replace(opened.binder, job=job).thickness())
    return replace(opened, job=job, reader=reader, is_depth_automatic=True)


def _stated_crs(job: InversionJob, schema: Schema) -> str:
    if stated := job.input.crs or schema.crs:
        return stated
    x = schema.find(job.input.x) if isinstance(job.input.x, str) else None
    return field_crs({**x.attributes, "comment": x.description}) if x else ""


def _with_lines(source: Source, reader: BlockReader, line: LineField) -> tuple[Source, BlockReader]:
    """A column of lines passes through as numbers, unless some of them are names."""
    if not line.names and not isinstance(source, NetcdfTable):
        return source, reader
    ancillary = [
        (replace(field, is_text=True), bound)
        if line.names and bound.is_plain and field.columns == line.written.columns
        else (field, bound)
        for field, bound in reader.ancillary
    ]
    return line.reading(source), replace(reader, line=line, ancillary=ancillary)


def _warn_of_idle_keys(job: InversionJob, method: Method, places: Places) -> None:
    def warn_unless(key: Key, is_taken: Callable[[Method], bool]) -> None:
        if not is_taken(method):
            takers = " or ".join(one.name for one in every_method() if is_taken(one))
            warn(f"{places(*key)}this has no effect without --method {takers}")

    for table in (table for table, one in (job.tables or {}).items() if changed(one)):
        warn_unless((table,), lambda one, table=table: one.table == table)  # type: ignore[misc]
    for key, name, is_given in (
        (("log",), "logs", job.log),
        (("model",), "models", job.model),
        (("input", "previous"), "previous", job.input.previous),
        (("regularisation",), "regularisation", changed(job.regularisation)),
    ):
        if is_given:
            warn_unless(key, lambda one, name=name: name in one.accepts)  # type: ignore[misc]
    if job.output.covariance and "covariance" not in method.accepts:
        raise InputError(
            f"{places('output', 'covariance')}a {method.title} result has none; leave it out"
        )
    if method.result == "volume" and job.output.table and "fields" in changed(job.output):
        warn(f"{places('output')}the table of a 3D result has only the models and their misfit")


def _arguments(table: Options) -> dict[str, Any]:
    return {"path" if key == "file" else key: one for key, one in vars(table).items()}


def _models(job: InversionJob, places: Places) -> dict[str, "xarray.Dataset"]:
    models = {}
    for index, one in enumerate(job.model):
        with located(places("model", index, "file")):
            name = f"{one.file}" + f" ({index + 1})" * (str(one.file) in models)
            models[name] = read_models(**_arguments(one))
    return models


def _logs(job: InversionJob, places: Places) -> list[BoreholeLog]:
    logs = []
    for index, one in enumerate(job.log):
        with located(places("log", index, "file")):
            logs += read_logs(**_arguments(one))
    return logs
