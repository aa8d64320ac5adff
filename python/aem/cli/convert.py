"""`aem convert`."""

from pathlib import Path
from typing import Any

import click

from aem.cli import options
from aem.cli.terminal import plain_messages, say


@click.command()
@click.argument("source", type=options.PATH, metavar="IN")
@click.argument("target", type=options.PATH, metavar="OUT")
@options.reading
@options.overwrite
def convert(source: Path, target: Path, overwrite: bool, **reading: Any) -> None:
    """Convert a .con job to .toml, or a table or result to .dat, .csv or .nc."""
    with plain_messages():
        from aem.formats.tables.table import TableOptions
        from aem.jobs.running.convert import convert as convert_file

        written = convert_file(source, target, TableOptions(**reading), overwrite)
        say(f"Wrote {', '.join(map(str, written))}")
