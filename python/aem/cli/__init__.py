"""The `aem` command. Each command imports what it needs when it runs, so that help is instant."""

from pathlib import Path

import click
from click.shell_completion import get_completion_class

from aem._version import __version__
from aem.cli import jobs, options, results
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
        jobs.invert_job(folder / "job.toml", overwrite=overwrite)
        with claimed([picture], [], overwrite), staged() as staging:
            figure = demo_figure(open_result(result), *read_logs(bore))
            figure.savefig(staging.path_for(picture), format="png", dpi=130)
        say(f"Map and section: {picture}")
        results.make_report(result, logs=[bore], overwrite=overwrite)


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


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script with which a shell completes commands, options and files.

    For bash, add this to ~/.bashrc: eval "$(aem completion bash)"
    """
    kind = get_completion_class(shell)
    assert kind is not None
    click.echo(kind(context.find_root().command, {}, "aem", "_AEM_COMPLETE").source())


@click.group(
    commands=[
        jobs.check,
        completion,
        jobs.convert,
        demo,
        fetch,
        jobs.forward,
        jobs.init,
        jobs.invert,
        jobs.process,
        results.products,
        results.report,
        results.view,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="aem")
def main() -> None:
    """Turn airborne electromagnetic surveys into conductivity models.

    A JOB is a ga-aem .con file or a .toml file. Start with 'aem demo'.
    """
