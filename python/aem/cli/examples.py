"""The commands that give a survey to try things on."""

from pathlib import Path

import click

from aem.cli import options
from aem.cli.jobs import invert_job
from aem.cli.results import make_report
from aem.cli.terminal import plain_messages, say


@click.command()
@click.argument("folder", type=options.PATH, default="aem-demo", metavar="[DIR]")
@options.overwrite
def demo(folder: Path, overwrite: bool) -> None:
    """Make a small survey, invert it and write the report."""
    with plain_messages():
        from aem.cli.demo_figure import demo_figure
        from aem.datasets import FILES, demo_folder
        from aem.formats.logs import read_logs
        from aem.formats.result_file import open_result
        from aem.formats.staging import claimed, guard_outputs, staged

        picture, result, bore = folder / "section.png", folder / "output", folder / "bore.csv"
        guard_outputs([*(folder / name for name in FILES), picture], [], overwrite)
        say(f"Made a survey, a bore's log and a job in {demo_folder(folder, overwrite=overwrite)}")
        invert_job(folder / "job.toml", overwrite=overwrite)
        with claimed([picture], [], overwrite), staged() as staging:
            figure = demo_figure(open_result(result), *read_logs(bore))
            figure.savefig(staging.path_for(picture), format="png", dpi=130)
        say(f"Map and section: {picture}")
        make_report(result, logs=[bore], overwrite=overwrite)


@click.command()
@click.argument("survey", type=click.Choice(["tempest", "wisconsin"]))
@click.argument("folder", type=options.PATH, required=False, metavar="[DIR]")
@options.overwrite
def fetch(survey: str, folder: Path | None, overwrite: bool) -> None:
    """Download a small public survey to try things on."""
    with plain_messages():
        from aem.datasets import SURVEYS, real_survey

        say(f"The files are in {real_survey(survey, folder, overwrite=overwrite)}")
        say(f"Credit: {SURVEYS[survey].credit}")
