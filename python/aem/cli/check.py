"""`aem check`."""

from pathlib import Path

import click

from aem.cli import options
from aem.cli.terminal import plain_messages, say, shown
from aem.errors import counted, recorded_warnings


@click.command()
@options.job
@options.method
def check(job: Path, method: str | None) -> None:
    """Say what would run and what looks wrong, without running it."""
    with plain_messages(), recorded_warnings() as messages:
        from aem.jobs.checking.review import review

        with shown():
            lines = review(job, method)
    for label, text in lines:
        say(f"{label:<14}{text}")
    count = len(set(messages))
    say(f"{counted(count, 'warning')}: see above." if count else "Nothing looks wrong.")
