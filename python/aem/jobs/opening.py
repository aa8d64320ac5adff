"""Opens a job's files and binds it to its table, so that mistakes show before any work is done."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aem._options import Options, changed
from aem.errors import InputError, OptionError, located, warn
from aem.formats.logs import log_files, read_logs
from aem.formats.models import read_models
from aem.formats.places import Key, Places, require_file
from aem.formats.tables.line_field import LineField
from aem.formats.tables.netcdf_table import NetcdfTable
from aem.formats.tables.reading import open_survey_table
from aem.formats.tables.table import Source, TableOptions
from aem.inversion.sounding_solver import SoundingSolver
from aem.jobs.binding import Binder
from aem.jobs.loading import completed, load_job
from aem.jobs.reader import BlockReader
from aem.jobs.selection import choose_records
from aem.jobs.soundings import JobProcessing, SeveralSurveys, TableSoundings, joined
from aem.jobs.spec import ForwardJob, InversionJob
from aem.jobs.toml_files import to_toml
from aem.methods import every_method, find_method
from aem.methods.contract import Input, Method
from aem.methods.preparation import Setup, prepare
from aem.methods.task import SAMPLE_SIZE, Block
from aem.processing.options import Processing
from aem.processing.plan import Partition
from aem.processing.processor import Processor
from aem.survey.joining import warn_if_apart
from aem.survey.logs import BoreholeLog

if TYPE_CHECKING:
    import xarray

JobSetup = Setup[TableSoundings | SeveralSurveys]

_OWN_TABLES = ("input", "system", "geometry", "processing", "calibration")  # of each survey


@dataclass(frozen=True)
class Request:
    """A job's file, with the options of the command that runs it."""

    job: Path
    method: str | Options | None = None
    threads: int = 1
    output: Path | None = None
    overwrite: bool = False
    petsc_options: tuple[str, ...] = ()

    def applied_to(self, job: InversionJob) -> InversionJob:
        """Return the job with this request's method and options."""
        method = find_method(self.method or job.method)
        job = replace(job, method=method.name)
        options: Any = self.method if isinstance(self.method, Options) else job.options
        if self.petsc_options:
            if not hasattr(options, "petsc_options"):
                takers = (
                    other for other in every_method() if hasattr(other.options, "petsc_options")
                )
                raise InputError(
                    f"{self.petsc_options[0]} is not an option here; PETSc's options serve only "
                    f"--method {' or '.join(other.name for other in takers)}"
                )
            options = replace(options, petsc_options=(*options.petsc_options, *self.petsc_options))
        return replace(
            job, tables=(job.tables or {}) | ({method.table: options} if options else {})
        )


def load_inversion(path: Path) -> tuple[InversionJob, Places]:
    job, places = load_job(path)
    if isinstance(job, ForwardJob):
        raise InputError(f"{path}: this is a forward job; run it with 'aem forward'")
    return job, places


def open_job(request: Request, loaded: tuple[InversionJob, Places] | None = None) -> JobSetup:
    """Open all that a job names, and prepare it. `loaded` is the job, if it has been read."""
    job, places = loaded or load_inversion(request.job)
    job = request.applied_to(job)
    method, soundings = find_method(job.method), joined(open_surveys(job, places))
    _warn_of_idle_keys(job, method, places)
    previous = None
    if job.input.previous and "previous" in method.accepts:
        with located(places()):
            previous = read_models(job.input.previous)
    setup = Setup(
        soundings,
        method,
        job.options,
        _solver(job),
        is_depth_automatic=job.earth.depth == "auto",
        calibration=job.calibration,
        logs=_logs(job, places) if "logs" in method.accepts else [],
        models=_models(job, places) if "models" in method.accepts else {},
        previous=previous,
    )
    return prepare(setup)


def _solver(job: InversionJob) -> SoundingSolver:
    return SoundingSolver(job.regularisation, job.solver, job.output.covariance)


def with_survey(setup: JobSetup, survey: TableSoundings) -> JobSetup:
    """Return the setup of that survey alone, with the method and the options of its job."""
    job, method = survey.job, find_method(survey.job.method)
    return replace(setup, soundings=survey, method=method, options=job.options, solver=_solver(job))


def job_attributes(setup: JobSetup, sample: Block) -> dict[str, Any]:
    """Return the attributes of a job's result."""
    first = setup.soundings.surveys[0]
    return setup.attributes(sample, to_toml(first.job, first.places.path.parent))


def input_files(setup: JobSetup) -> list[Path]:
    """Return the files that the job reads, which no output may replace."""
    paths: list[Path | None] = []
    for survey in setup.soundings.surveys:
        job = survey.job
        paths += [survey.places.path, job.input.polygon, job.input.previous, *survey.source.files]
        paths += [path for system in job.system for path in (system.file, *system.tables)]
        paths += [models.file for models in job.model]
        paths += job.processing._files if job.processing else []
        paths += [path for log in job.log if setup.logs for path in log_files(log.file)]
    return list(filter(None, paths))


def open_surveys(job: InversionJob, places: Places) -> list[TableSoundings]:
    """Open a job's own survey, and then any others that it lists."""
    first = open_survey(job, places)
    return [first, *(_other_survey(first, index) for index in range(len(job.survey)))]


def open_survey(job: InversionJob, places: Places) -> TableSoundings:
    spec = job.input
    for key in ("file", "header", "previous"):
        if getattr(spec, key):
            require_file(getattr(spec, key), places("input", key))
    options = TableOptions(**{key: getattr(spec, key) for key in vars(TableOptions())})
    source = open_survey_table(spec.file, options)
    job, places = completed(job, places, source)
    reader = Binder(job, places, source).reader()
    records, line, positions = choose_records(job.input, places, source, reader)
    if line:
        source, reader = _with_lines(source, reader, line)
    survey = TableSoundings(job, places, source, reader, records, positions)
    if job.processing and changed(job.processing):
        return replace(survey, processing=_planned(survey, job.processing))
    return survey


def _with_lines(source: Source, reader: BlockReader, line: LineField) -> tuple[Source, BlockReader]:
    """Read a column of lines as text if some of them are names, and pass it through as that."""
    if not line.names and not isinstance(source, NetcdfTable):
        return source, reader
    ancillary = []
    for field, bound in reader.ancillary:
        is_named = line.names and bound.is_plain and field.columns == line.written.columns
        ancillary.append((replace(field, is_text=True) if is_named else field, bound))
    return line.reading(source), replace(reader, line=line, ancillary=ancillary)


def _planned(survey: TableSoundings, options: Processing) -> JobProcessing:
    """Read the files of a survey's processing, and cut the survey into pieces for it."""
    reader, records, positions = survey.reader, survey.chosen, survey.positions
    if survey.job.polarisation and options.keep_polarised is None and options._decay_tests:
        options = replace(options, keep_polarised=True)
    for path in options._files:
        if not path.is_dir():
            require_file(path, survey.place("processing"))
    sample = reader.survey(survey.source.read(records[:: len(records) // SAMPLE_SIZE + 1]))
    x = reader.positions.get("x")
    unit = x.unit.factor if x and x.unit else 1.0
    try:
        plan = Partition.of(positions.line, positions.x, positions.y, options)
        processor = Processor.of(options, sample, positions, reader.crs, unit)
    except OptionError as error:
        raise InputError(f"{survey.place('processing', error.args[0])}{error}") from None
    return JobProcessing(processor, plan, np.asarray(records))


def _other_survey(first: TableSoundings, index: int) -> TableSoundings:
    """Open one of a job's [[survey]] tables, with that survey's data and this job's inversion."""
    path, place = first.job.survey[index].job, first.place("survey", index, "job")
    require_file(path, place)
    own, places = load_job(path)
    if not isinstance(own, InversionJob) or own.survey:
        raise InputError(f"{place}{path} must invert just one survey; list every survey here")
    _warn_of_lost_tables(own, places, first)
    tables = {name: getattr(own, name) for name in _OWN_TABLES}
    job = replace(first.job, log=(), model=(), survey=(), **tables)
    known = {key: where for key, where in places.known.items() if key[0] in _OWN_TABLES}
    survey = open_survey(job, replace(places, known=known))
    if survey.processing:
        stage = f"{survey.processing.stage}{index + 2}-"
        survey = replace(survey, processing=replace(survey.processing, stage=stage))
    warn_if_apart(
        first.positions,
        first.reader.crs,
        survey.positions,
        survey.reader.crs,
        place,
        "the job's own",
    )
    return survey


def _warn_of_lost_tables(own: InversionJob, places: Places, first: TableSoundings) -> None:
    """Name the tables of another survey's job that differ from those of the job that lists it.

    Its earth and its output are passed over, as every job has those.
    """
    job, lost = first.job, dict[Key, str]()
    if own.polarisation not in (None, job.polarisation):
        lost["polarisation",] = "[polarisation]"
    theirs, ours = (
        {"regularisation": spec.regularisation, "solver": spec.solver, **(spec.tables or {})}
        for spec in (own, job)
    )
    for name, options in theirs.items():
        if changed(options) and options != ours.get(name):
            lost[name,] = f"[{name}]"
    for name in ("log", "model"):
        listed = {table.file.resolve() for table in getattr(job, name)}
        if any(table.file.resolve() not in listed for table in getattr(own, name)):
            lost[name, 0] = f"[[{name}]]"
    if own.input.previous:
        lost["input", "previous"] = "previous"
    for key, name in lost.items():
        warn(
            f"{places(*key)}{name} has no effect in a survey that {first.places.path} lists, as "
            "that job alone says how all are inverted; give it there"
        )


def _warn_of_idle_keys(job: InversionJob, method: Method, places: Places) -> None:
    """Name the tables that the job's method does not use."""
    idle: dict[Key, list[str]] = {}  # with the methods that would use each
    for table, options in (job.tables or {}).items():
        if changed(options) and table != method.table:
            idle[table,] = [other.name for other in every_method() if other.table == table]
    inputs: list[tuple[Key, Input, object]] = [
        (("log",), "logs", job.log),
        (("model",), "models", job.model),
        (("input", "previous"), "previous", job.input.previous),
        (("regularisation",), "regularisation", changed(job.regularisation)),
    ]
    for key, name, is_given in inputs:
        if is_given and name not in method.accepts:
            idle[key] = [other.name for other in every_method() if name in other.accepts]
    for key, takers in idle.items():
        warn(f"{places(*key)}this has no effect without --method {' or '.join(takers)}")
    if job.output.covariance and "covariance" not in method.accepts:
        raise InputError(
            f"{places('output', 'covariance')}a {method.title} result has none; leave it out"
        )
    if method.result == "volume" and job.output.table and "fields" in changed(job.output):
        warn(f"{places('output')}the table of a 3D result has only the models and their misfit")


def _arguments(table: Options) -> dict[str, Any]:
    """Return a table's keys as the arguments of the function that reads its file."""
    return {"path" if key == "file" else key: value for key, value in vars(table).items()}


def _models(job: InversionJob, places: Places) -> dict[str, "xarray.Dataset"]:
    models = {}
    for index, table in enumerate(job.model):
        name = f"{table.file} ({index + 1})" if str(table.file) in models else str(table.file)
        with located(places("model", index, "file")):
            models[name] = read_models(**_arguments(table))
    return models


def _logs(job: InversionJob, places: Places) -> list[BoreholeLog]:
    logs = []
    for index, table in enumerate(job.log):
        with located(places("log", index, "file")):
            logs += read_logs(**_arguments(table))
    return logs
