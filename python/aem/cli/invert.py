"""`aem invert`, alone or as one of several MPI ranks."""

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
    on_ranks("aem.jobs.running.run:run_job", job, method, **others)


def on_ranks(
    runner: str, job: Path, method: str | None, threads: int | None = None, **others: Any
) -> None:
    """Call the function that `runner` names on rank 0, while any other ranks serve it."""
    with lasting_objects():
        run_job = pkgutil.resolve_name(runner)
        from aem.jobs.running.launch import launched_world
        from aem.jobs.running.run import Request
        from aem.methods import sharing
        from aem.physics.engine import thread_count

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
