"""`aem process`."""

from typing import Any

import click

from aem.cli import options
from aem.cli.invert import on_ranks
from aem.cli.terminal import plain_messages


@click.command()
@options.job
@click.option(
    "--output",
    "-o",
    type=options.PATH,
    metavar="FILE",
    help="A .dat, .csv or .nc file. By default, processed.dat beside the job.",
)
@options.threads
@options.overwrite
def process(**request: Any) -> None:
    """Cull, stack and thin a job's data as its [processing] says, and write the cleaned table.

    'aem invert' does the same processing itself, so this is for other programs.
    """
    with plain_messages(resumable=True):
        on_ranks("aem.jobs.running.process:process_job", method=None, **request)
