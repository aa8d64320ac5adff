"""The `aem` command. Each command imports what it needs when it runs, so that help is instant."""

import contextlib
import gc
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from aem._version import __version__
from aem.cli.terminal import plain_messages, say

_PATH = click.Path(path_type=Path)
_job = click.argument("job", type=_PATH)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace files that already exist.")
_output = click.option(
    "--output", "-o", type=_PATH, metavar="DIR", help="Write here, not where the job says."
)
_method = click.option(
    "--method",
    type=click.Choice(["sbs", "aao", "lpc", "three-pass", "3d"]),
    help="In place of the job's. sbs: sample by sample; aao: all at once; lpc: lateral parameter "
    "correlation; three-pass: from references made from the survey; 3d: in three dimensions.",
)
_group = click.option("--group", metavar="NAME", help="A NetCDF group, or a workbook's sheet.")
_threads = click.option(
    "--threads",
    type=click.IntRange(1, 4096),
    metavar="N",
    help="By default all processors; under MPI, one a rank.",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="aem")
def main() -> None:
    """Turn time-domain airborne electromagnetic surveys into conductivity models.

    A JOB is a ga-aem .con file or a .toml file. Start with 'aem demo'.
    """


@main.command()
@click.argument("folder", type=_PATH, default="aem-demo", metavar="[DIR]")
@_overwrite
def demo(folder: Path, overwrite: bool) -> None:
    """Make a small survey, invert it and write the report."""
    with plain_messages():
        from aem.cli.demo import run_demo

        run_demo(folder, overwrite)


@main.command()
@_job
@_method
def check(job: Path, method: str | None) -> None:
    """Say what would run and what looks wrong, without running it."""
    with plain_messages():
        from aem.cli.check import check_job

        check_job(job, method)


@main.command()
@_job
@_threads
@_output
@_overwrite
def forward(job: Path, threads: int | None, output: Path | None, overwrite: bool) -> None:
    """Model each row of a forward job's file of earths."""
    with plain_messages():
        from aem.errors import InputError
        from aem.jobs.forward_job import run_forward
        from aem.jobs.load import load_job
        from aem.jobs.spec import ForwardJob

        spec, places = load_job(job)
        if not isinstance(spec, ForwardJob):
            raise InputError(f"{job}: this is an inversion job; run it with 'aem invert'")
        count, table = run_forward(spec, places, output, overwrite, threads)
        say(f"Modelled {count:,} soundings: {table}")


@contextlib.contextmanager
def _lasting_objects() -> Iterator[None]:
    """Modules last as long as the process, so looking among them for garbage only costs time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


class _PassingOn(click.Command):
    """Sets PETSc's options aside: words such as -ksp_monitor, and the values that follow them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        own: list[str] = []
        theirs: list[str] = []
        is_theirs = False
        for word in args:
            is_value = (
                is_theirs
                and not re.match(r"-[-a-z]", word)
                and not word.lower().endswith((".con", ".toml"))
            )
            is_theirs = bool(re.fullmatch(r"-[a-z][a-z0-9]*_\w+|-info", word))
            (theirs if is_theirs or is_value else own).append(word)
        rest = super().parse_args(ctx, own)
        ctx.params["petsc_options"] = tuple(theirs)
        return rest


@main.command(cls=_PassingOn)
@_job
@_method
@_threads
@_output
@_overwrite
def invert(
    job: Path,
    method: str | None,
    threads: int | None,
    output: Path | None,
    overwrite: bool,
    petsc_options: tuple[str, ...],
) -> None:
    """Invert a survey. Run it again to resume; start it with mpiexec on a cluster.

    With --method aao, options such as -ksp_monitor go to PETSc.
    """
    with plain_messages(resumable=True):
        with _lasting_objects():
            from aem.cli.invert import invert_job
            from aem.jobs.run import Request

        invert_job(Request(job, method, threads or 1, output, overwrite, petsc_options), threads)


class _Numbers(click.ParamType):  # type: ignore[type-arg]
    name = "A,B,..."

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[float]:
        try:
            return [float(word) for word in value.split(",")]
        except ValueError:
            self.fail(f"{value!r} is not numbers with commas between them", param, ctx)


def _reads_models(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        _overwrite,
        _group,
        click.option(
            "--logs", type=_PATH, multiple=True, help="A borehole log, or a folder of them."
        ),
        click.option("--limits", type=_Numbers(), metavar="LOW,HIGH", help="Of the colours, S/m."),
        click.option("--units", help="Of a table's conductivity, if it does not say: mS/m, ohm-m."),
        click.option("--header", type=_PATH, metavar="FILE", help="A table's header."),
        click.option(
            "--field",
            "fields",
            multiple=True,
            metavar="PART=NAME",
            help="A table's field, such as x=MGA_E.",
        ),
        click.argument("result", type=_PATH),
    ):
        command = option(command)
    return command


def _metres(name: str, meaning: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(name, type=float, metavar="M", help=meaning)


@main.command()
@click.option("--output", "-o", type=_PATH, metavar="DIR", required=True, help="Write here.")
@click.option("--only", metavar="KINDS", help="Some of slices,grids,basement,sections,logs,vtk.")
@_metres("--cell-size", "By default a fifth of the line spacing.")
@_metres("--blank-distance", "Blank cells this far from data; by default one line spacing.")
@click.option("--crs", help="Such as EPSG:28354; by default the job's or the header's.")
@click.option("--depths", type=_Numbers(), help="Edges of the depth slices; by default 0 to 200 m.")
@click.option("--elevations", type=_Numbers(), help="Edges of elevation slices.")
@click.option("--mask-doi", is_flag=True, help="Blank slices below the depth of investigation.")
@click.option("--microlevel", is_flag=True, help="Remove stripes along the lines first.")
@_metres("--microlevel-length", "Of a stripe, at least; by default 6 line spacings.")
@_metres("--microlevel-width", "Of a stripe, at most; by default 2 line spacings.")
@click.option(
    "--microlevel-tolerance", type=float, help="The greatest correction; by default 1 decade."
)
@click.option("--microlevel-direction", type=float, help="Of the lines, in degrees from north.")
@click.option("--threshold", type=float, help="Basement is below this; by default 0.1 S/m.")
@click.option("--picks", type=_PATH, metavar="FILE", help="Bores' x, y, depth: find the threshold.")
@_metres("--median-length", "The basement's median filter; by default 625.")
@_metres("--mean-length", "Its mean filter; by default 1225.")
@_reads_models
def products(only: str | None, **options: Any) -> None:
    """Make slices, grids, basement and sections from a result or a ga-aem table."""
    with plain_messages():
        from aem.cli.products import make_products

        make_products(only=None if only is None else only.replace(",", " ").split(), **options)


@main.command()
@click.option("--output", "-o", type=_PATH, metavar="FILE", help="By default beside the result.")
@_reads_models
def report(**options: Any) -> None:
    """Write one HTML page about a result or a ga-aem table."""
    with plain_messages():
        from aem.cli.products import make_report

        make_report(**options)


@main.command()
@click.argument("source", type=_PATH, metavar="IN")
@click.argument("target", type=_PATH, metavar="OUT")
@click.option("--header", type=_PATH, metavar="FILE", help="The table's .dfn, .hdr or .csv header.")
@click.option("--null", type=float, help="A value that means no data.")
@click.option(
    "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if it is ambiguous."
)
@click.option("--encoding", metavar="NAME", help="The text's encoding, such as cp1250.")
@_group
@_overwrite
def convert(
    source: Path,
    target: Path,
    header: Path | None,
    null: float | None,
    decimal: str | None,
    encoding: str | None,
    group: str | None,
    overwrite: bool,
) -> None:
    """Convert a .con job to .toml, or a table or result to .dat, .csv or .nc."""
    with plain_messages():
        from aem.formats.table import TableOptions
        from aem.jobs.convert import convert as convert_file

        written = convert_file(
            source, target, TableOptions(header, 0, null, decimal, encoding, group), overwrite
        )
        say(f"Wrote {', '.join(map(str, written))}")
