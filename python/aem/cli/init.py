"""`aem init`."""

from pathlib import Path
from typing import Any

import click

from aem.cli import options
from aem.cli.terminal import plain_messages, say, shown


@click.command()
@click.argument("table", type=options.PATH)
@click.argument("systems", type=options.PATH, nargs=-1, metavar="[SYSTEM]...")
@click.option(
    "--output",
    "-o",
    type=options.PATH,
    metavar="FILE",
    default="job.toml",
    help="By default, job.toml.",
)
@options.reading
@options.overwrite
def init(
    table: Path, systems: tuple[Path, ...], output: Path, overwrite: bool, **reading: Any
) -> None:
    """Write a commented job for a contractor's delivery. It asks nothing, and marks its guesses.

    A SYSTEM is a .stm or .gex file, or a ready-made system such as tempest; or give a waveform and
    a file of gate times, such as the readme. By default, those beside the TABLE are used. For
    ground soundings, give all of their files and no system.
    """
    with plain_messages():
        from aem.formats.tables.table import TableOptions
        from aem.jobs.drafting.init import write_job

        with shown():
            account = write_job(table, list(systems), output, TableOptions(**reading), overwrite)
        say(account)
