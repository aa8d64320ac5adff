"""All that `aem check` says of a job, and `aem.check` of a job or a survey."""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from aem._options import Options
from aem._progress import Progress
from aem.advice.checks import check_survey
from aem.advice.records import check_every_record
from aem.advice.trials import Lines, review_fit
from aem.errors import AemWarning, InputError, counted, warn
from aem.formats.text import PathLike
from aem.inversion.problem import Problem
from aem.jobs.forward import forward_responses
from aem.jobs.loading import load_job, load_system
from aem.jobs.opening import JobSetup, Request, open_job
from aem.jobs.outputs import Outputs
from aem.jobs.soundings import TableSoundings
from aem.jobs.spec import ForwardJob
from aem.methods.context import Store, Workers
from aem.methods.invert import as_one_survey
from aem.methods.preparation import usual_arguments, usual_setup
from aem.methods.task import Block
from aem.physics.forward import instruction_set, thread_count
from aem.physics.geometry import ELEMENTS
from aem.physics.system import time_domain
from aem.processing.tally import CullingTally
from aem.survey.screening import warn_of_strays
from aem.survey.survey import Survey

_PIECES = 4  # of a survey, on which its processing is tried


@dataclass(frozen=True)
class Finding:
    """Something that `check` found. It prints as its message.

    Parameters
    ----------
    kind : str
        What it concerns: "input", "guess", "unknowns", "soundings", "height", "system", "scale",
        "timing", "noise", "fit", "depth", "polarisation" or "processing". A later release may add
        others.
    message : str
        What looks wrong, where, and how to mend it.

    Examples
    --------
    >>> import aem
    >>> print(aem.Finding("height", "it is typically 400 m"))
    it is typically 400 m
    """

    kind: str
    message: str

    def __str__(self) -> str:
        return self.message


def check(
    source: Survey | Sequence[Survey] | PathLike, *, method: str | Options | None = None
) -> list[Finding]:
    """Look for mistakes in a job or a survey without inverting it, as `aem check` does.

    It reads every sounding, and fits a few. It writes nothing, and gives no warnings.

    Parameters
    ----------
    source : path, Survey or list of Survey
        A `.toml` or `.con` job; or a survey, which is tried with 30 layers and the default options.
    method : str or a method's options, optional
        The method that will be used, in place of the job's.

    Returns
    -------
    list of Finding
        It is empty if no check found anything.

    Raises
    ------
    InputError
        If the job could not run at all, or no sounding can be inverted.

    Examples
    --------
    >>> import dataclasses, aem
    >>> survey = aem.datasets.demo_survey().sel(line=1006)
    >>> aem.check(survey)
    []
    >>> in_feet = dataclasses.replace(survey, geometry=aem.Geometry(115, txrx_dx=-13, txrx_dz=2))
    >>> aem.check(in_feet)[0].kind
    'height'
    """
    with (
        warnings.catch_warnings(record=True) as caught,
        threadpool_limits(1, "blas"),
        np.errstate(all="ignore"),
    ):
        warnings.simplefilter("always", AemWarning)
        if isinstance(source, str | os.PathLike):
            review_job(Path(source), method)
        else:
            _review_survey(as_one_survey(source), method)
    findings = []
    for record in caught:
        if isinstance(record.message, AemWarning):
            findings.append(Finding(record.message._kind, str(record.message)))
        else:
            warnings.warn(record.message, stacklevel=2)
    return list(dict.fromkeys(findings))


def _review_survey(survey: Survey, given: str | Options | None) -> None:
    for label, why in survey._guesses:
        warn(f"{label}: {why}", "guess")
    if arguments := usual_arguments(survey):
        warn(f"as its job would, invert this survey with {', '.join(arguments)}", "unknowns")
    setup = usual_setup(survey, given)
    warn_of_strays(
        np.asarray(survey.x),
        np.asarray(survey.y),
        np.asarray(survey.elevation),
        setup.soundings.whole.place,
    )
    for part in setup.soundings.surveys:
        sample = check_survey(setup, part)
        review_fit(setup, part, sample)
        check_every_record(setup, part, sample)
    setup.inversion(setup.soundings.sample())


def review_job(path: Path, method: str | Options | None) -> Lines:
    """Warn of what looks wrong in a job, and return what would run."""
    job, places = load_job(path)
    if isinstance(job, ForwardJob):
        if method:
            raise InputError(f"{path}: a forward job has no method; leave out --method")
        system = load_system(job.forward, places, ("forward",))
        count = sum(map(len, forward_responses(job, system, places)))
        output = str(path.parent / job.forward.output)
        return [("Models", f"{count:,} in {job.forward.models}"), ("Output", output)]

    setup = open_job(Request(path, method), (job, places))
    surveys = setup.soundings.surveys
    samples = [check_survey(setup, survey) for survey in surveys]
    whole = setup.soundings.sample() if len(surveys) > 1 else samples[0]
    plan = _describe_inversion(setup, whole.problem) + setup.inversion(whole).describe()
    lines: Lines = []
    for survey, sample in zip(surveys, samples, strict=True):
        trial = (
            _try_processed(setup, survey)
            if survey.processing
            else review_fit(setup, survey, sample)
        )
        sound = check_every_record(setup, survey, sample, is_processed=bool(survey.processing))
        lines += _describe_survey(survey, sample, sound)
        # What is found of a survey follows its description, and the plan follows the first or all.
        lines += plan + trial if len(surveys) == 1 else trial
    if len(surveys) > 1:
        lines += plan
    for file in Outputs.of(setup, None).paths[:2]:
        lines.append(
            ("Output", f"{file} (exists; needs --overwrite)" if file.exists() else str(file))
        )
    return lines


def _try_processed(setup: JobSetup, survey: TableSoundings) -> Lines:
    """Process some pieces of a survey, say what is culled, and fit what is left."""
    some = survey.processed(Workers(thread_count(None), Store(), Progress()), _PIECES)
    tally = CullingTally()
    for block in some.blocks():
        tally.add(block.described({}))
    if tally.by_cause[1:].sum() > tally.gates / 2:
        _, share, cause = max(tally.rows())
        warn(
            f"{survey.place('processing')}most of the data are culled, {share:.0%} of them for "
            f"{cause}; check that limit, and its units",
            "processing",
        )
    headline = tally.headline
    if len(some.records) < len(survey.records):
        headline = f"Tried on {len(some.records):,} soundings. {headline}"
    causes = [("", f"{share:6.1%}  {words}") for _, share, words in tally.rows()]
    return [("Processing", headline), *causes, *review_fit(setup, some, some.sample())]


def _describe_survey(survey: TableSoundings, sample: Block, sound: int) -> Lines:
    """Say what would be read, of which so many soundings can be inverted."""
    count = len(survey.records)
    lines = [("Data", f"{counted(count, 'sounding')} of {survey.job.input.file}")]
    if sound < count:
        lines.append(("", f"{count - sound:,} of them cannot be inverted"))
    if len(survey.chosen) > count:
        lines.append(("", f"thinned from {len(survey.chosen):,}"))
    for index, data in enumerate(sample.survey.observations):
        lines.append((f"System {index + 1}", data._description))
        lines += [("", note) for note in _assumptions(survey, index)]
    geometry = sample.problem.group("geometry")
    geometry = geometry[np.isfinite(geometry).all(axis=1)]
    if len(geometry):
        shown = ("tx_height", "txrx") if time_domain(sample.problem.data.systems) else "tx_height"
        typical = zip(ELEMENTS, np.median(geometry, axis=0), strict=True)
        lengths = (f"{name} {value:.1f}" for name, value in typical if name.startswith(shown))
        lines.append(("Geometry", f"typically {', '.join(lengths)} m"))
    return lines


def _assumptions(survey: TableSoundings, index: int) -> Iterator[str]:
    """Yield what a system takes for granted, and no fit could show to be wrong."""
    bound = survey.reader.systems[index]
    yield from bound.system._assumptions(is_builtin=bool(survey.job.system[index].builtin))
    if bound.channel and bound.channel.gate_factor != 1:
        factor = f"GateFactor {bound.channel.gate_factor:g}"
        if survey.source.has_gate_factor:
            yield f"{factor} is not applied, as Workbench's exports already have it"
        else:
            yield f"{factor} is applied; set it to 1 if the data already have it, as SkyTEM's do"


def _describe_inversion(setup: JobSetup, problem: Problem) -> Lines:
    solver, layers = setup.solver.solver, problem.parameters.layers
    depth = np.nanmedian(problem.group("thickness").sum(axis=1))
    earth = f"{layers} layers, the last below {depth:.0f} m" if layers > 1 else "a halfspace"
    return [
        ("Earth", earth),
        ("Solving for", ", ".join(problem.parameters.places)),
        ("Target", f"a misfit ({solver.norm.upper()}) of {solver.target_misfit:g}"),
        ("Instructions", instruction_set()),
        ("Method", setup.method.title),
    ]
