"""The arguments and options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from aem.methods import BUILT_IN, every_method

Command = TypeVar("Command", bound=Callable[..., Any])


class _MethodName(click.Choice[str]):
    """Other packages' methods are looked for only if ours do not have the name."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if value not in self.choices:
            self.choices = tuple(one.name for one in every_method())
        return super().convert(value, param, ctx)


PATH = click.Path(path_type=Path)
job = click.argument("job", type=PATH)
overwrite = click.option("--overwrite", is_flag=True, help="Replace files that already exist.")
output = click.option(
    "--output", "-o", type=PATH, metavar="DIR", help="Write here, not where the job says."
)
method = click.option(
    "--method",
    type=_MethodName([one.name for one in BUILT_IN]),
    help="In place of the job's. "
    + "; ".join(f"{one.name}: {one.title}" for one in BUILT_IN)
    + ".",
)
group = click.option("--group", metavar="NAME", help="A NetCDF group, or a workbook's sheet.")
threads = click.option(
    "--threads",
    type=click.IntRange(1, 4096),
    metavar="N",
    help="By default all processors; under MPI, one a rank.",
)


def reading(command: Command) -> Command:
    """How to read a table, where its file does not say."""
    for one in (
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
        command = one(command)
    return command
