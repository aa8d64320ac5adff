"""All that `aem check` says of a job."""

from pathlib import Path

from aem.errors import InputError
from aem.jobs.checking.checks import check_every_record, check_sample, describe
from aem.jobs.checking.trials import trial_fit
from aem.jobs.reading.load import load_job
from aem.jobs.reading.spec import ForwardJob
from aem.jobs.running.forward_job import forward_responses
from aem.jobs.running.outputs import Outputs
from aem.jobs.running.run import Request


def review(path: Path, method: str | None) -> list[tuple[str, str]]:
    """Warns of what looks wrong, and returns what would run, as labelled lines."""
    job, places = load_job(path)
    if isinstance(job, ForwardJob):
        if method:
            raise InputError(f"{path}: a forward job has no method; leave out --method")
        count = sum(map(len, forward_responses(job, places)))
        return [
            ("Models", f"{count:,} in {job.forward.models}"),
            ("Output", str(path.parent / job.forward.output)),
        ]
    opened = Request(path, method).opened(job, places)
    sample = check_sample(opened)
    lines = describe(opened, sample.problem) + opened.inversion(sample).describe()
    lines += trial_fit(opened, sample)
    if unsound := len(opened.records) - check_every_record(opened, sample):
        lines.insert(1, ("", f"{unsound:,} of them cannot be inverted"))
    for output in Outputs.of(opened, None).paths[:2]:
        lines.append(("Output", f"{output}{' (exists; needs --overwrite)' * output.exists()}"))
    return lines
