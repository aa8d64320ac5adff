"""Whether a checkpoint is of this very job, and how to finish one that release 1.0 began."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from aem._options import Options, changed
from aem.errors import InputError
from aem.inversion.appraisal import Pull, appraise, depths_of_investigation
from aem.inversion.regularisation import model_norm
from aem.jobs.checkpoint import CORNERS, STOPPING_RULE
from aem.jobs.opening import JobSetup, with_survey
from aem.jobs.soundings import TableSoundings
from aem.survey.line_names import number_in
from aem.survey.logs import BoreholeLog
from aem.survey.result import Status, Variables


class Fingerprint:
    """Digests of all that decides a job's answer. Paths are left out, so a project may be moved."""

    def __init__(self, setup: JobSetup) -> None:
        self._setup = setup
        self._stamps, self.digests = self._file_stamps(), self._digests()

    def _file_stamps(self) -> list[tuple[int, int]]:
        files = [path for survey in self._setup.soundings.surveys for path in survey.source.files]
        return [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, files)]

    def _digests(self) -> dict[str, str]:
        first, *others = self._setup.soundings.surveys
        digests = _survey_digests(first, self._setup.logs, bool(self._setup.models))
        for number, other in enumerate(others, 2):
            digests[f"survey {number}"] = _digest(_survey_digests(other))
        return digests

    def require_unchanged(self) -> None:
        """Raise InputError if the data have changed. It reads them only if their stamp has."""
        stamps = self._file_stamps()
        if stamps != self._stamps and self._digests() != self.digests:
            raise InputError(
                f"{self._setup.soundings.surveys[0].job.input.file} changed while it was being "
                "read; restore it to resume, or use --overwrite"
            )
        self._stamps = stamps


def _changes(value: Any) -> Any:
    """Keep only what differs from the defaults, so that a later version's options do not count."""
    if isinstance(value, Options):
        counted = {key.name for key in fields(value) if key.metadata.get("changes_result", True)}
        given = changed(value).items()
        return {k: _changes(v) for k, v in given if k in counted and not isinstance(v, Path)}
    if isinstance(value, Path):
        return None
    return list(map(_changes, value)) if isinstance(value, tuple) else value


def _survey_digests(
    survey: TableSoundings, logs: Sequence[BoreholeLog] = (), uses_models: bool = False
) -> dict[str, str]:
    job, reader = survey.job, survey.reader
    settings = _changes(job) | {"covariance": job.output.covariance}
    settings.pop("tables", None)
    tables = {"regularisation": job.regularisation, "solver": job.solver, **(job.tables or {})}
    for name, options in tables.items():
        settings.pop(name, None)
        settings |= {f"{name}.{key}": value for key, value in _changes(options).items()}
    stop = settings.pop("solver.stop", None)
    if survey.places.path.suffix.lower() != ".toml":  # a control file has no key for that
        settings = {key: value for key, value in settings.items() if not key.endswith(".tolerance")}
    systems = [bound.system for bound in reader.systems]
    readings = [
        (log.name, log.x, log.y, log.elevation, log.depth, log.conductivity) for log in logs
    ]
    digests = {
        "job": _digest(settings),
        STOPPING_RULE: _digest(stop),
        "system": " ".join(system._as_circle()._digest for system in systems),
        "logs": _digest(readings),
        "polygon": _digest(survey.records if job.input.polygon else None),
    }
    if any(system._as_circle() != system for system in systems):
        digests[CORNERS] = " ".join(system._digest for system in systems)
    # Release 1.0 misread these inputs, so what it finished of them must not be resumed.
    values = [*(bound for bound, _ in reader.bound_values()), *reader.positions.values()]
    units = [(bound.unit.factor, bound.unit.power) for bound in values if bound.unit]
    lines = reader.line.numbers if reader.line else {}
    moved = {name: number for name, number in lines.items() if number != number_in(name)}
    if units or moved or survey.source.moments:
        digests["reading of the data"] = _digest([units, moved])
    if survey.processing:
        steps = survey.processing.processor
        maps = [shape.wkb_hex for shape in steps.shapes]
        protected = [repr(steps.edits.edits), maps, steps.polygons]
        digests["edits, maps or protected areas"] = _digest(protected)

    files: dict[str, Path | None] = dict(
        zip(("data file", "header"), survey.source.files, strict=False)
    )
    files |= {f"data file {number}": path for number, path in enumerate(job.input.more_files, 2)}
    for number, models in enumerate(job.model if uses_models else (), 1):
        files |= {f"models {number}": models.file, f"header of models {number}": models.header}
    files["previous result"] = job.input.previous
    for name, path in files.items():
        if path:
            with path.open("rb") as file:
                digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def _digest(value: object) -> str:
    text = json.dumps(value, sort_keys=True, default=np.ndarray.tolist)
    return hashlib.sha256(text.encode()).hexdigest()


def with_first_rules(setup: JobSetup) -> JobSetup:
    """Return the job as release 1.0 ran it, so that all of a resumed run's soundings are alike.

    That release had only the target to stop at, and no flatness, polygonal loops or short cuts.
    """
    (survey,), method = setup.soundings.surveys, setup.method
    job, reader = survey.job, survey.reader
    if job.options and method.first_options:
        options = replace(job.options, **method.first_options)
        job = replace(job, tables=(job.tables or {}) | {method.table: options})
    if "regularisation" in method.accepts:
        solver = replace(job.solver, stop="target", short_cuts=False)
        job = replace(job, regularisation=replace(job.regularisation, flatness=0), solver=solver)
    systems = [replace(bound, system=bound.system._as_circle()) for bound in reader.systems]
    return with_survey(setup, replace(survey, job=job, reader=replace(reader, systems=systems)))


def migrated(survey: TableSoundings, block: Variables) -> Variables:
    """Appraise a finished block of format 1 again, whose `doi` is that of summed sensitivity."""
    if "doi" not in block or "doi_conservative" in block:
        return block
    records, rows = block["record"].data, np.flatnonzero(block["status"].data < Status.BAD_INPUT)
    problem, parts = survey.reader.read(survey.source.read(records)).problem.take(rows), []
    for unknown in problem.parameters.unknowns:
        if unknown.is_earth:
            parts.append(np.log10(block[unknown.name].data[rows, : unknown.size]))
        else:
            parts.append(block[f"inverted_{unknown.name}"].data[rows])
    model = np.column_stack(parts)
    pull = Pull(model_norm(problem, survey.job.regularisation), block["trade_off"].data[rows])
    appraisal = appraise(problem, model, block["misfit"].data[rows], pull)
    for name, depth in depths_of_investigation(problem.at(model), appraisal).items():
        block[name] = depth._replace(data=np.full(len(records), np.nan))
        block[name].data[rows] = depth.data
    return block
