"""`aem check`."""

from pathlib import Path

from aem.cli.terminal import say
from aem.errors import InputError, counted, recorded_warnings
from aem.jobs.checks import check_every_record, check_sample, describe
from aem.jobs.forward_job import forward_responses
from aem.jobs.load import load_job
from aem.jobs.methods import ready_method
from aem.jobs.outputs import Outputs
from aem.jobs.prepare import prepare_job
from aem.jobs.run import Request
from aem.jobs.spec import ForwardJob
from aem.jobs.trials import trial_fit


def check_job(path: Path, method: str | None) -> None:
    with recorded_warnings() as messages:
        job, places = load_job(path)
        if isinstance(job, ForwardJob):
            if method:
                raise InputError(f"{path}: a forward job has no method; leave out --method")
            count = sum(map(len, forward_responses(job, places)))
            lines = [("Models", f"{count:,} in {job.forward.models}")]
            lines.append(("Output", str(path.parent / job.forward.output)))
        else:
            prepared = prepare_job(Request(path, method).applied_to(job), places)
            sample = check_sample(prepared)
            lines = describe(prepared, sample.problem)
            lines += ready_method(prepared, sample, 1).describe()
            lines += trial_fit(prepared, sample)
            sound = check_every_record(prepared, sample)
            if sound < len(prepared.records):
                lines.insert(
                    1, ("", f"{len(prepared.records) - sound:,} of them cannot be inverted")
                )
            for output in Outputs.of(prepared, None).paths[:2]:
                lines.append(
                    ("Output", f"{output}{' (exists; needs --overwrite)' * output.exists()}")
                )
    for label, text in lines:
        say(f"{label:<14}{text}")
    count = len(set(messages))
    say(f"{counted(count, 'warning')}: see above." if count else "Nothing looks wrong.")
