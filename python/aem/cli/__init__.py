"""The `aem` command. Each command imports what it needs when it runs, so that help is instant."""

import click

from aem._version import __version__
from aem.cli import (
    check,
    completion,
    convert,
    demo,
    fetch,
    forward,
    init,
    invert,
    process,
    products,
    view,
)


@click.group(
    commands=[
        check.check,
        completion.completion,
        convert.convert,
        demo.demo,
        fetch.fetch,
        forward.forward,
        init.init,
        invert.invert,
        process.process,
        products.products,
        products.report,
        view.view,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="aem")
def main() -> None:
    """Turn airborne electromagnetic surveys into conductivity models.

    A JOB is a ga-aem .con file or a .toml file. Start with 'aem demo'.
    """
