"""Opens a job's files and binds it to its table, so that mistakes show before any work is done."""

import itertools
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aem._arrays import Floats, Integers
from aem._options import Options, changed
from aem.errors import InputError, located, warn
from aem.formats.logs import log_files, read_logs
from aem.formats.models import read_models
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
from aem.formats.tables.workbench import WorkbenchData
from aem.inversion.calibration import calibrated
from aem.inversion.layering import automatic_depth, shallowness
from aem.inversion.options import Calibration
from aem.inversion.parameters import ParameterLayout
from aem.inversion.problem import Problem, usable
from aem.jobs.reading.binding import Binder
from aem.jobs.reading.block_reader import BlockReader, Parcel, TableBlock
from aem.jobs.reading.load import load_job, require_file
from aem.jobs.reading.processing import STAGE, JobProcessing
from aem.jobs.reading.selection import choose_records
from aem.jobs.reading.several_surveys import SeveralSurveys
from aem.jobs.reading.spec import InversionJob
from aem.jobs.reading.workbench_job import completed
from aem.methods import every_method, find_method
from aem.methods.context import Workers
from aem.methods.contract import Inversion, Method
from aem.methods.task import Block, Task, neighbour_rows
from aem.physics.frequency_system import CALIBRATION, FrequencySystem
from aem.spatial.crs import field_crs, in_metres, to_crs
from aem.survey.logs import BoreholeLog
from aem.survey.survey import Positions

if TYPE_CHECKING:
    import xarray

_SAMPLE = 200  # records
_APART = 10_000.0  # m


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
    whereabouts: Positions  # of the records that are chosen, before any thinning
    watch: Callable[[], None] = lambda: None  # called whenever a part of the table has been read
    is_depth_automatic: bool = False
    processing: JobProcessing | None = None
    others: tuple["OpenJob", ...] = ()  # the other surveys; all else here is of the job's own

    @property
    def surveys(self) -> tuple["OpenJob", ...]:
        return (replace(self, others=()), *self.others)

    @cached_property
    def soundings(self) -> "OpenJob | SeveralSurveys":
        """Those of every survey."""
        return SeveralSurveys(self.surveys) if self.others else self

    def watched(self, watch: Callable[[], None]) -> "OpenJob":
        return replace(self, watch=watch, others=tuple(one.watched(watch) for one in self.others))

    @property
    def inputs(self) -> list[Path]:
        """The files that no output may replace."""
        job = self.job
        named = [self.places.path, job.input.polygon, job.input.previous]
        named += [one.file for one in job.system] + [one.file for one in job.model]
        named += [path for one in job.system for path in one.tables]
        named += job.processing._files if job.processing else []
        logs = [file for one in job.log if self.logs for file in log_files(one.file)]
        return [
            *filter(None, named),
            *self.source.files,
            *logs,
            *(path for one in self.others for path in one.inputs),
        ]

    @property
    def method(self) -> Method:
        return find_method(self.job.method)

    @property
    def read(self) -> Callable[[Parcel], TableBlock]:
        return self.reader.read_parcel

    def parcel(self, table: Table) -> Parcel:
        return Parcel(table, self.processing.processed(table._records) if self.processing else None)

    def parcels(self, size: int, skip: Container[int] = ()) -> Iterator[tuple[int, Parcel]]:
        for index, table in self.source.blocks(self.records, size, skip):
            self.watch()
            yield index, self.parcel(table)
        self.watch()

    def neighbourhoods(
        self, size: int, offsets: Integers, skip: Container[int]
    ) -> Iterator[tuple[Parcel, Integers]]:
        """Among all of the file's records, as in ga-aem; or among those that are processed."""
        pool = np.asarray(self.records) if self.processing else np.arange(self.source.count())
        own = np.searchsorted(pool, self.records)
        wanted = list(neighbour_rows(own, len(pool), size, offsets, skip))
        tables = overlapping(self.source, [pool[rows] for rows, _ in wanted])
        return ((self.parcel(table), near) for table, (_, near) in zip(tables, wanted, strict=True))

    def sample(self) -> TableBlock:
        """Records from all over the survey."""
        records = self.records[:: -(-len(self.records) // _SAMPLE)]
        ((_, table),) = self.source.blocks(records, _SAMPLE)
        return self.read(self.parcel(table))

    def processed(self, workers: Workers, pieces: int | None = None) -> "OpenJob":
        """With its data culled and stacked, if the job says so; or only so many pieces of them."""
        others = tuple(one.processed(workers, pieces) for one in self.others)
        if self.processing is None:
            return replace(self, others=others)
        chosen = self.processing.some(pieces) if pieces else self.processing
        done = chosen.done(self.source, self.reader, workers)
        self.watch()
        return replace(self, processing=done, records=done.records, others=others)

    def warn_if_shallow(self, parameters: ParameterLayout, below: Floats) -> None:
        """`below` is how far each sounding sees below the model."""
        mend = 'give depth = "auto" under [earth], or deeper layers'
        has_layers = self.method.result == "layers" and not self.is_depth_automatic
        if has_layers and (message := shallowness(parameters, below, mend)):
            warn(self.places("earth") + message)

    def read_blocks(self) -> Iterator[TableBlock]:
        """Every sounding, a few thousand at a time."""
        return (self.read(parcel) for _, parcel in self.parcels(ROWS_AT_ONCE))

    def inversion(self, sample: Block, ranks: int = 1) -> Inversion:
        """Raises InputError if the job's method cannot be carried out."""
        job, method = self.job, self.method
        with located(self.places()):
            path = job.input.previous if "previous" in method.accepts else None
            previous = read_models(path) if path else None
            others = self.logs, self.models, previous, ranks
            return method.prepare(
                Task(self.soundings, sample, self.reader.solver, job.options, *others)
            )


def open_job(job: InversionJob, places: Places) -> OpenJob:
    opened = _open_survey(job, places)
    others = tuple(_other_survey(opened, index) for index in range(len(job.survey)))
    opened = replace(opened, others=others)
    _warn_of_idle_keys(opened.job, opened.method, opened.places)
    return _with_automatic_depth(opened) if job.earth.depth == "auto" else opened


def _other_survey(first: OpenJob, index: int) -> OpenJob:
    path, place = first.job.survey[index].job, first.places("survey", index, "job")
    require_file(path, place)
    own, places = load_job(path)
    if not isinstance(own, InversionJob) or own.survey:
        raise InputError(f"{place}{path} must invert just one survey; list every survey here")
    tables = ("input", "system", "geometry", "processing", "calibration", "survey")
    job = replace(first.job, log=(), model=(), **{name: getattr(own, name) for name in tables})
    places = replace(places, known={k: v for k, v in places.known.items() if k[0] in tables})
    opened = _open_survey(job, places, f"{STAGE}{index + 2}-")
    theirs = to_crs(opened.whereabouts.x, opened.whereabouts.y, opened.crs, first.crs)
    gaps = [
        max(np.nanmin(a) - np.nanmax(b), np.nanmin(b) - np.nanmax(a))
        for a, b in zip(theirs, (first.whereabouts.x, first.whereabouts.y), strict=True)
        if np.isfinite(a).any() and np.isfinite(b).any()
    ]
    if max(gaps, default=0) > _APART:
        warn(
            f"{place}this survey lies {max(gaps) / 1e3:,.0f} km from the job's own, so nothing "
            "ties them; give each job its crs"
        )
    return opened


def _open_survey(job: InversionJob, places: Places, stage: str = STAGE) -> OpenJob:
    spec = job.input
    for key in ("file", "header", "previous"):
        if getattr(spec, key):
            require_file(getattr(spec, key), places("input", key))
    options = TableOptions(
        spec.header,
        spec.skip_lines,
        spec.null,
        spec.decimal,
        spec.encoding,
        spec.group,
        spec.more_files,
    )
    source = open_table(spec.file, options)
    if export := WorkbenchData.of(source):
        source, (job, places) = export, completed(job, export, places)
    crs, crs_unit = in_metres(_stated_crs(job, source.schema))
    binder = Binder(job, places, source, crs_unit)
    reader = binder.reader()
    records, line, whereabouts = choose_records(job.input, places, source, reader)
    if line:
        source, reader = _with_lines(source, reader, line)
    method = find_method(job.method)
    logs = _logs(job, places) if "logs" in method.accepts else []
    models = _models(job, places) if "models" in method.accepts else {}
    opened = OpenJob(job, places, source, reader, records, logs, models, crs, binder, whereabouts)
    if job.processing and changed(job.processing):
        wanted = job.processing
        if job.polarisation and wanted.keep_polarised is None and wanted._decay_tests:
            wanted = replace(wanted, keep_polarised=True)
        steps = JobProcessing.of(wanted, places, source, reader, records, whereabouts, crs)
        opened = replace(opened, processing=replace(steps, stage=stage), records=steps.records)
    return _calibrated(opened, job.calibration) if job.calibration else opened


def _sound_sample(opened: OpenJob) -> Problem | None:
    """None if no sounding can be inverted; the checks will say why."""
    blocks = itertools.chain([opened.sample()], opened.read_blocks())
    sound = next((one for one in blocks if (one.reasons == "").any()), None)
    return sound.problem.take(usable(sound.reasons)) if sound else None


def _calibrated(opened: OpenJob, options: Calibration) -> OpenJob:
    """The job then holds what was found in place of its [calibration], as with the depth."""
    if (sample := _sound_sample(opened)) is None:
        return opened
    with located(opened.places("calibration")):
        systems = calibrated(sample, options)
    specs, bound = list(opened.job.system), list(opened.reader.systems)
    for index, one in enumerate(systems):
        if isinstance(one, FrequencySystem):
            found: dict[str, Any] = {
                name: tuple(getattr(one, name).tolist()) for name in CALIBRATION
            }
            specs[index], bound[index] = (
                replace(specs[index], **found),
                replace(bound[index], system=one),
            )
    job = replace(opened.job, system=tuple(specs), calibration=None)
    return replace(opened, job=job, reader=replace(opened.reader, systems=bound))


def _with_automatic_depth(opened: OpenJob) -> OpenJob:
    """The job then holds the depth that was found, so its result and checkpoint record that."""
    job, samples = opened.job, [one for one in map(_sound_sample, opened.surveys) if one]
    if not samples:
        return opened
    depth = max(automatic_depth(one, job.solver) for one in samples)
    depth = max(depth, (job.earth.first_thickness or 0) * (opened.reader.layers - 1))

    def deepened(one: OpenJob) -> OpenJob:
        job = replace(one.job, earth=replace(one.job.earth, depth=depth))
        reader = replace(one.reader, thickness=replace(one.binder, job=job).thickness())
        others = tuple(map(deepened, one.others))
        return replace(one, job=job, reader=reader, is_depth_automatic=True, others=others)

    return deepened(opened)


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
