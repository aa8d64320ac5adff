"""`aem fetch`."""

from pathlib import Path

import click

from aem.cli import options
from aem.cli.terminal import plain_messages, say


@click.command()
@click.argument("survey", type=click.Choice(["tempest", "wisconsin"]))
@click.argument("folder", type=options.PATH, required=False, metavar="[DIR]")
@options.overwrite
def fetch(survey: str, folder: Path | None, overwrite: bool) -> None:
    """Download a small public survey to try things on."""
    with plain_messages():
        from aem.datasets.real import SURVEYS, real_survey

        say(f"The files are in {real_survey(survey, folder, overwrite=overwrite)}")
        say(f"Credit: {SURVEYS[survey].credit}")
