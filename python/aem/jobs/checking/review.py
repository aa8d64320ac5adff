"""All that `aem check` says of a job."""

import itertools
from pathlib import Path

from aem._progress import Progress
from aem.errors import InputError, warn
from aem.jobs.checking.checks import (
    check_every_record,
    check_sample,
    describe_inversion,
    describe_survey,
)
from aem.jobs.checking.trials import trial_fit
from aem.jobs.reading.block_reader import TableBlock
from aem.jobs.reading.load import load_job, load_system
from aem.jobs.reading.open_job import OpenJob
from aem.jobs.reading.spec import ForwardJob
from aem.jobs.running.forward_job import forward_responses
from aem.jobs.running.outputs import Outputs
from aem.jobs.running.run import Request
from aem.methods.context import Store, Workers
from aem.physics.engine import thread_count
from aem.processing.tally import CullingTally

_PIECES = 4  # of a survey, on which its processing is tried


def _processing(opened: OpenJob, some: OpenJob) -> list[tuple[str, str]]:
    tally = CullingTally()
    for block in some.read_blocks():
        tally.add(block.described({}))
    if tally.by_cause[1:].sum() > tally.gates / 2:
        _, share, cause = max(tally.rows())
        warn(
            f"{opened.places('processing')}most of the data are culled, {share:.0%} of them for "
            f"{cause}; check that limit, and its units"
        )
    where = (
        ""
        if len(some.records) == len(opened.records)
        else f"Tried on {len(some.records):,} soundings. "
    )
    causes = [("", f"{share:6.1%}  {words}") for _, share, words in tally.rows()]
    return [("Processing", where + tally.headline), *causes]


def _review_survey(opened: OpenJob, sample: TableBlock) -> tuple[list[tuple[str, str]], ...]:
    """What it is, and what a trial shows."""
    lines = describe_survey(opened, sample.problem)
    if opened.processing:
        some = opened.processed(Workers(thread_count(None), Store(), Progress()), _PIECES)
        found = _processing(opened, some) + trial_fit(some, some.sample())
    else:
        found = trial_fit(opened, sample)
    if unsound := len(opened.records) - check_every_record(opened, sample):
        lines.insert(1, ("", f"{unsound:,} of them cannot be inverted"))
    return lines, found


def review(path: Path, method: str | None) -> list[tuple[str, str]]:
    """Warns of what looks wrong, and returns what would run, as labelled lines."""
    job, places = load_job(path)
    if isinstance(job, ForwardJob):
        if method:
            raise InputError(f"{path}: a forward job has no method; leave out --method")
        count = sum(
            map(len, forward_responses(job, load_system(job.forward, places, ("forward",)), places))
        )
        return [
            ("Models", f"{count:,} in {job.forward.models}"),
            ("Output", str(path.parent / job.forward.output)),
        ]
    opened = Request(path, method).opened(job, places)
    samples = list(map(check_sample, opened.surveys))
    whole = opened.soundings.sample() if opened.others else samples[0]
    plan = describe_inversion(opened, whole.problem) + opened.inversion(whole).describe()
    reviews = list(map(_review_survey, opened.surveys, samples))
    # What is found of a survey follows its description, and the plan follows the first or all.
    parts = (
        [*itertools.chain(*reviews), plan]
        if opened.others
        else [reviews[0][0], plan, reviews[0][1]]
    )
    lines = list(itertools.chain(*parts))
    for output in Outputs.of(opened, None).paths[:2]:
        lines.append(("Output", f"{output}{' (exists; needs --overwrite)' * output.exists()}"))
    return lines
