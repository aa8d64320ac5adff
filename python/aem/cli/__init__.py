"""The `aem` command. Each command imports what it needs when it runs, so that help is instant."""

import click
from click.shell_completion import get_completion_class

from aem._version import __version__
from aem.cli import examples, jobs, results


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
        examples.demo,
        examples.fetch,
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
