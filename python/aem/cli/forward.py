"""`aem forward`."""

from pathlib import Path

import click

from aem.cli import options
from aem.cli.terminal import plain_messages, say, shown


@click.command()
@options.job
@options.threads
@options.output
@options.overwrite
def forward(job: Path, threads: int | None, output: Path | None, overwrite: bool) -> None:
    """Model each row of a forward job's file of earths."""
    with plain_messages():
        from aem.errors import InputError
        from aem.jobs.reading.load import load_job
        from aem.jobs.reading.spec import ForwardJob
        from aem.jobs.running.forward_job import run_forward

        spec, places = load_job(job)
        if not isinstance(spec, ForwardJob):
            raise InputError(f"{job}: this is an inversion job; run it with 'aem invert'")
        with shown() as progress:
            count, table = run_forward(spec, places, output, overwrite, threads, progress)
        say(f"Modelled {count:,} soundings: {table}")
