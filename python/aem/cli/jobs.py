"""The commands that draft, check, run and convert jobs."""

import pkgutil
import re
import sys
import traceback
from pathlib import Path
from typing import Any

import click

from aem._progress import Progress
from aem.cli import options
from aem.cli.terminal import (
    FAILURE,
    explain,
    keep_freed_memory,
    lasting_objects,
    plain_messages,
    say,
    shown,
)
from aem.errors import counted, recorded_warnings, some_of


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
        from aem.advice.drafting.init import write_job
        from aem.formats.tables.table import TableOptions

        with shown():
            account = write_job(table, list(systems), output, TableOptions(**reading), overwrite)
        say(account)


@click.command()
@options.job
@options.method
def check(job: Path, method: str | None) -> None:
    """Say what would run and what looks wrong, without running it."""
    with plain_messages(), recorded_warnings() as messages:
        from aem.advice.review import review_job

        with shown():
            lines = review_job(job, method)
    for label, text in lines:
        say(f"{label:<14}{text}")
    count = len(set(messages))
    say(f"{counted(count, 'warning')}: see above." if count else "Nothing looks wrong.")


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


@click.command(cls=_PassingOn)
@options.job
@options.method
@options.threads
@options.output
@options.overwrite
def invert(**request: Any) -> None:
    """Invert a survey. Run it again to resume; start it with mpiexec on a cluster.

    With --method aao, options such as -ksp_monitor go to PETSc.
    """
    with plain_messages(resumable=True):
        invert_job(**request)


def invert_job(job: Path, method: str | None = None, **others: Any) -> None:
    on_ranks("aem.jobs.run:run_job", job, method, **others)


def on_ranks(
    runner: str, job: Path, method: str | None, threads: int | None = None, **others: Any
) -> None:
    """Call the function that `runner` names on rank 0, while any other ranks serve it."""
    with lasting_objects():
        run_job = pkgutil.resolve_name(runner)
        from aem.jobs.opening import Request
        from aem.methods import sharing
        from aem.methods.ranks import launched_world
        from aem.physics.forward import thread_count

    keep_freed_memory()
    comm, progress = launched_world(), Progress()
    request = Request(job, method, threads or 1 if comm else thread_count(threads), **others)
    try:
        if comm and comm.rank > 0:
            sys.exit(sharing.serve(comm, request.threads))
        with shown() as progress:
            summary = run_job(request, progress, comm)
        say(summary)
        if comm:
            sharing.dismiss(comm, 0)
    except (Exception, KeyboardInterrupt) as error:
        if comm is None:
            raise
        status = explain(error, resumable=True)
        if status is None:
            say(f"Rank {comm.rank} failed:\n{traceback.format_exc()}", error=True)
        if comm.rank > 0 or progress.is_working or status is None:
            comm.Abort(status or FAILURE)  # the others may be waiting for this rank
        sharing.dismiss(comm, status)
        sys.exit(status)


@click.command()
@options.job
@click.option(
    "--output",
    "-o",
    type=options.PATH,
    metavar="FILE",
    help="A .dat, .csv or .nc file. By default, processed.dat beside the job.",
)
@options.threads
@options.overwrite
def process(**request: Any) -> None:
    """Cull, stack and thin a job's data as its [processing] says, and write the cleaned table.

    'aem invert' does the same processing itself, so this is for other programs.
    """
    with plain_messages(resumable=True):
        on_ranks("aem.jobs.process:process_job", method=None, **request)


@click.command()
@options.job
@options.threads
@options.output
@options.overwrite
def forward(job: Path, threads: int | None, output: Path | None, overwrite: bool) -> None:
    """Model each row of a forward job's file of earths."""
    with plain_messages():
        from aem.errors import InputError
        from aem.jobs.forward import run_forward
        from aem.jobs.loading import load_job
        from aem.jobs.spec import ForwardJob

        spec, places = load_job(job)
        if not isinstance(spec, ForwardJob):
            raise InputError(f"{job}: this is an inversion job; run it with 'aem invert'")
        with shown() as progress:
            count, table = run_forward(spec, places, output, overwrite, threads, progress)
        say(f"Modelled {count:,} soundings: {table}")


@click.command()
@click.argument("source", type=options.PATH, metavar="IN")
@click.argument("target", type=options.PATH, metavar="OUT")
@options.reading
@click.option("--crs", help="For an export: the coordinate system, such as EPSG:28354.")
@click.option(
    "--mask-doi", is_flag=True, help="For an export: null below the depth of investigation."
)
@options.overwrite
def convert(
    source: Path, target: Path, overwrite: bool, crs: str | None, mask_doi: bool, **reading: Any
) -> None:
    """Convert a .con job to .toml, or a table or result to .dat, .csv or .nc.

    Models also go to Aarhus Workbench (.xyz), SEG-Y (.sgy), a GeoPackage (.gpkg), GOCAD (.sg) and
    Google Earth (.kmz).
    """
    with plain_messages():
        from aem.formats.tables.table import TableOptions
        from aem.jobs.convert import convert as convert_file

        with shown():
            written = convert_file(
                source, target, TableOptions(**reading), overwrite, crs, mask_doi
            )
        say(f"Wrote {some_of(list(map(str, written)))}")
