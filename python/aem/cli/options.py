"""The arguments and options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from aem.methods import BUILT_IN, every_method

Command = TypeVar("Command", bound=Callable[..., Any])


class _MethodName(click.Choice[str]):
    """A choice of method, which looks for other packages' only if ours do not have the name."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if value not in self.choices:
            self.choices = tuple(method.name for method in every_method())
        return super().convert(value, param, ctx)


_METHODS = "; ".join(f"{method.name}: {method.title}" for method in BUILT_IN)
PATH = click.Path(path_type=Path)
job = click.argument("job", type=PATH)
overwrite = click.option("--overwrite", is_flag=True, help="Replace files that already exist.")
output = click.option(
    "--output", "-o", type=PATH, metavar="DIR", help="Write here, not where the job says."
)
method = click.option(
    "--method",
    type=_MethodName([method.name for method in BUILT_IN]),
    help=f"In place of the job's. {_METHODS}.",
)
group = click.option("--group", metavar="NAME", help="A NetCDF group, or a workbook's sheet.")
logs = click.option("--logs", type=PATH, multiple=True, help="A borehole log, or a folder of them.")
threads = click.option(
    "--threads",
    type=click.IntRange(1, 4096),
    metavar="N",
    help="By default all processors; under MPI, one a rank.",
)


def reading(command: Command) -> Command:
    """Add the options that say how to read a table, where its file does not."""
    for option in (
        group,
        click.option("--encoding", metavar="NAME", help="The text's encoding, such as cp1250."),
        click.option(
            "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if it is ambiguous."
        ),
        click.option("--null", type=float, help="A value that means no data."),
        click.option(
            "--header", type=PATH, metavar="FILE", help="The table's .dfn, .hdr or .csv header."
        ),
    ):
        command = option(command)
    return command
