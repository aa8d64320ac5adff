"""A job or a survey whose settings and edits can be changed, and is inverted a line at a time."""

import abc
import re
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from aem._arrays import Integers, evenly
from aem._options import changed
from aem._progress import Progress
from aem.advice.checks import checked_sample
from aem.errors import InputError
from aem.formats.staging import claimed, staged
from aem.formats.tables.edits import Edit, edits_text
from aem.formats.tables.table import TableInMemory
from aem.inversion.layering import DEFAULT_LAYERS
from aem.inversion.options import Regularisation
from aem.inversion.regularisation import model_norm
from aem.jobs.binding import Binder
from aem.jobs.opening import Request, input_files, job_attributes, open_job, with_survey
from aem.jobs.outputs import Outputs
from aem.jobs.soundings import JobProcessing, TableSoundings
from aem.jobs.spec import InversionJob
from aem.jobs.toml_files import to_toml
from aem.methods import DEFAULT, every_method, find_method
from aem.methods.context import Store, Workers
from aem.methods.contract import Method
from aem.methods.preparation import InMemory, Setup, usual_arguments, usual_setup, usual_unknowns
from aem.methods.task import Soundings
from aem.processing.options import Processing
from aem.processing.plan import Partition
from aem.processing.processor import Edits, Processor, processed
from aem.spatial.lines import FlightLines
from aem.survey.line_names import number_text
from aem.survey.observations import altered
from aem.survey.result import to_dataset
from aem.survey.survey import Positions, Survey

_OVERVIEW = 1200  # soundings that are inverted for the map, if there is no result yet
_FILE_NAME = re.compile(r"\w[\w .+()-]{0,100}")


def quick_methods() -> list[Method]:
    """Return the methods that can invert one line while the user waits."""
    return [
        method
        for method in every_method()
        if method.result == "layers"
        and "regularisation" in method.accepts
        and "neighbours" not in method.accepts
    ]


@dataclass(frozen=True)
class Settings:
    """What the user has changed of a job."""

    method: str
    norm: str
    reference: float | None = None  # S/m; None for the job's own
    smoothness: float = 1.0  # times the job's
    noise: float = 1.0  # likewise
    edits: tuple[Edit, ...] = ()  # beside the job's


class Workshop(abc.ABC):
    """Inverts lines as the viewer asks. Each browser tab holds its own `Settings`."""

    title: str
    save_name: str  # which the user is offered
    inputs: Sequence[Path] = ()  # which no saved file may replace
    stored_result: Path | None = None

    def __init__(self, setup: Setup[Soundings], positions: Positions, threads: int) -> None:
        self._positions, self._threads, self.logs = positions, threads, setup.logs
        sample, self._regularisation = checked_sample(setup), setup.solver.regularisation
        self.is_quick = setup.method in quick_methods()
        method = setup.method if self.is_quick else DEFAULT
        self.first = Settings(method.name, self._regularisation.norm)
        sound = sample.problem.take(sample.sound_rows[:1])
        self.reference = float(10 ** np.mean(np.log10(sound.group("conductivity"))))
        weights = model_norm(sound, replace(self._regularisation, norm="l2")).weights
        self._weights = {
            k: float(weights[k][0]) for k in ("smoothness", "flatness") if k in weights
        }
        x, y = positions.x, positions.y
        if not np.isfinite(x + y).any():
            x, y = np.arange(len(x), dtype=float), np.zeros(len(x))
        self.lines = FlightLines(x, y, positions.line).rows

    @abc.abstractmethod
    def _inverted(
        self, rows: Integers, settings: Settings | None, progress: Progress
    ) -> xarray.Dataset:
        """Invert those soundings; without settings, as delivered and each alone."""

    @abc.abstractmethod
    def targets(self, name: str, settings: Settings) -> list[Path]:
        """Return the files that `save` writes."""

    @abc.abstractmethod
    def save(self, name: str, settings: Settings, only: float | None, overwrite: bool) -> str:
        """Save the settings, for that line `only` if it is given. Say how to run them."""

    def line_name(self, number: float) -> str:
        """Return what to call a line; nothing if the survey has no lines."""
        is_known = np.isfinite(self._positions.line[self.lines[number][0]])
        return self._positions.line_names.get(number) or number_text(number) if is_known else ""

    def overview(self) -> xarray.Dataset:
        """Invert some soundings from all over the survey."""
        numbers = np.full(len(self._positions.line), np.nan)
        for number, own in self.lines.items():
            numbers[own] = number
        rows = np.arange(len(numbers))[evenly(len(numbers), _OVERVIEW)]
        return self._inverted(rows, None, Progress()).assign_coords(
            line=("sounding", numbers[rows])
        )

    def invert(self, number: float, settings: Settings, cancel: threading.Event) -> xarray.Dataset:
        """Invert one line. Raises CancelledError once `cancel` is set."""
        result = self._inverted(self.lines[number], settings, Progress(cancel=cancel))
        return result.assign_coords(line=("sounding", np.full(result.sizes["sounding"], number)))

    def _regularised(self, settings: Settings) -> Regularisation:
        weights: dict[str, Any] = {"norm": settings.norm}
        if settings.smoothness != 1:
            weights |= {
                k: float(f"{settings.smoothness * v:.4g}") for k, v in self._weights.items()
            }
        return replace(self._regularisation, **weights)

    def _editor(self, edits: Sequence[Edit], whole: Processor | None = None) -> Processor:
        """Return a processor with those edits, and the maps that `whole` has read already."""
        numbered = Edits.numbered(edits, self._positions.line_names)
        if whole:
            return replace(whole, edits=numbered)
        return Processor(Processing(), numbered, np.empty(0), [])

    def _stem(self, name: str) -> str:
        suffix = Path(self.save_name).suffix
        stem = name.strip().removesuffix(suffix)
        if not _FILE_NAME.fullmatch(stem):
            raise InputError(f"give a plain name, such as edited{suffix}, with no folder")
        return stem


class JobWorkshop(Workshop):
    """It saves another job beside the first, with any edits."""

    def __init__(self, path: Path, threads: int) -> None:
        self._path, self._setup = path, open_job(Request(path))
        self._survey, *others = self._setup.soundings.surveys
        if others:
            raise InputError(
                f"{path}: it has several surveys; view its result, or edit each by its own job"
            )
        super().__init__(self._setup, self._survey.positions, threads)
        self.title, self.save_name = path.name, f"{path.stem}-edited.toml"
        self.inputs, result = input_files(self._setup), Outputs.of(self._setup, None).result
        self.stored_result = result if result.is_file() else None
        self._records = np.asarray(self._survey.chosen)
        self._held: dict[bytes, TableInMemory] = {}  # the rows that were last inverted
        self._lock = threading.Lock()

    def _job(self, settings: Settings) -> InversionJob:
        """Return the job as those settings change it, but without their edits."""
        job = self._survey.job
        earth = job.earth
        if settings.reference is not None:
            given = replace(earth.conductivity, value=settings.reference, reference=None)
            earth = replace(earth, conductivity=given)
        systems = (
            replace(spec, noise_scale=spec.noise_scale * settings.noise) for spec in job.system
        )
        return replace(
            job,
            method=settings.method,
            regularisation=self._regularised(settings),
            earth=earth,
            system=tuple(systems),
            processing=job.processing or (Processing() if settings.edits else None),
        )

    def _edits(self, settings: Settings) -> list[Edit]:
        processing = self._survey.processing
        return [*(processing.processor.edits.written if processing else ()), *settings.edits]

    def _inverted(
        self, rows: Integers, settings: Settings | None, progress: Progress
    ) -> xarray.Dataset:
        whole, records, at = self._survey, self._records[rows], self._positions.take(rows)
        job = (
            self._job(settings)
            if settings
            else replace(whole.job, method=DEFAULT.name, processing=None)
        )
        with self._lock:
            if rows.tobytes() not in self._held:
                self._held = {
                    rows.tobytes(): TableInMemory(whole.source.read(records), whole.source.files)
                }
            table = self._held[rows.tobytes()]
            reader = Binder(job, whole.places, whole.source).reader()
        reader = replace(reader, line=whole.reader.line, ancillary=whole.reader.ancillary)
        part = TableSoundings(job, whole.places, table, reader, records, at)
        if settings and job.processing:
            processor = self._editor(
                self._edits(settings), whole.processing.processor if whole.processing else None
            )
            steps = JobProcessing(
                processor, Partition.of(at.line, at.x, at.y, job.processing), records
            )
            part = replace(part, processing=steps).processed(
                Workers(self._threads, Store(), progress)
            )
        setup, sample = with_survey(self._setup, part), part.sample()
        variables = setup.invert_in_memory(sample, self._threads, progress)
        return to_dataset(variables, job_attributes(setup, sample))

    def targets(self, name: str, settings: Settings) -> list[Path]:
        endings = [".toml", "-edits.csv"] if settings.edits else [".toml"]
        return [self._path.with_name(self._stem(name) + ending) for ending in endings]

    def save(self, name: str, settings: Settings, only: float | None, overwrite: bool) -> str:
        job, paths = self._job(settings), self.targets(name, settings)
        files: dict[str, Any] = {
            key: Path(getattr(job.output, key)).name
            for key in ("result", "table", "log")
            if getattr(job.output, key)
        }
        job = replace(
            job, output=replace(job.output, folder=Path(f"{paths[0].stem}-output"), **files)
        )
        if only is not None and self.line_name(only):
            is_named = bool(self._positions.line_names)
            job = replace(
                job, input=replace(job.input, lines=(self.line_name(only) if is_named else only,))
            )
        elif only is not None:
            first, last = (self._records[self.lines[only][[0, -1]]] + 1).tolist()
            job = replace(job, input=replace(job.input, first_record=first, last_record=last))
        with claimed(paths, self.inputs, overwrite), staged() as staging:
            if job.processing and settings.edits:
                job = replace(job, processing=replace(job.processing, edits=paths[1]))
            staging.write_text(paths[0], to_toml(job, self._path.parent, comments=True))
            for path in paths[1:]:
                staging.write_text(path, edits_text(self._edits(settings)))
        is_tied = settings.method != DEFAULT.name and only is None and len(self.lines) > 1
        caution = " (the other lines will then pull on this one)" if is_tied else ""
        saved = " and ".join(path.name for path in paths)
        return f"Saved {saved}. Run: aem invert {paths[0]}{caution}"


class SurveyWorkshop(Workshop):
    """It saves the edits in the working folder, and gives the settings as a line of Python."""

    title, save_name = "Survey", "edits.csv"

    def __init__(self, survey: Survey, threads: int) -> None:
        self._setup = usual_setup(survey)
        self._survey = self._setup.soundings.whole.survey  # with any calibration
        super().__init__(self._setup, Positions.of(survey), threads)

    def _inverted(
        self, rows: Integers, settings: Settings | None, progress: Progress
    ) -> xarray.Dataset:
        settings, part, at = settings or self.first, self._survey[rows], self._positions.take(rows)
        observations = [
            altered(data, noise={name: settings.noise * std for name, std in data.noise.items()})
            for data in part.observations
        ]
        part = replace(part, observations=observations)
        if settings.edits:
            partition = Partition.of(at.line, at.x, at.y, Processing())
            part = processed(part, self._editor(settings.edits), partition, self._threads)
        earth = settings.reference or self.reference, self._setup.soundings.given.thickness
        soundings = InMemory.of(part, usual_unknowns(part, *earth))
        method = find_method(settings.method)
        solver = replace(self._setup.solver, regularisation=self._regularised(settings))
        setup = Setup(soundings, method, method.default_options(), solver)
        sample = soundings.sample()
        variables = setup.invert_in_memory(sample, self._threads, progress)
        return to_dataset(variables, setup.attributes(sample))

    def targets(self, name: str, settings: Settings) -> list[Path]:
        return [Path(f"{self._stem(name)}.csv").resolve()] if settings.edits else []

    def save(self, name: str, settings: Settings, only: float | None, overwrite: bool) -> str:
        steps, saved, paths = [], "There are no edits to save.", self.targets(name, settings)
        if paths:
            with claimed(paths, self.inputs, overwrite), staged() as staging:
                staging.write_text(paths[0], edits_text(settings.edits))
            steps.append(f"survey = aem.process(survey, aem.Processing(edits={str(paths[0])!r}))")
            saved = f"Saved {paths[0].name}."
        if only is not None and self.line_name(only):
            steps.append(f"survey = survey.sel(line={self.line_name(only)!r})")
        weights = ", ".join(f"{k}={v!r}" for k, v in changed(self._regularised(settings)).items())
        depth = np.sum(np.asarray(self._setup.soundings.given.thickness))
        arguments = [
            f"conductivity=aem.Prior({settings.reference or self.reference:g})",
            f"thickness=aem.layer_thicknesses({DEFAULT_LAYERS}, {depth:g})",
            f"regularisation=aem.Regularisation({weights})",
            f"method={settings.method!r}",
            *usual_arguments(self._survey),
        ]
        steps.append(f"result = aem.invert(survey, {', '.join(arguments)})")
        noise = f", with the noise × {settings.noise:g}" if settings.noise != 1 else ""
        return f"{saved} Run{noise}: {'; '.join(steps)}"
