"""`aem invert`, alone or as one of several MPI ranks."""

import sys
import traceback
from pathlib import Path

from aem.cli.terminal import FAILURE, explain, progress_display, say
from aem.jobs import cluster
from aem.jobs.run import Request, run_job
from aem.physics.engine import thread_count


def invert_job(
    job: Path, method: str | None, threads: int | None, output: Path | None, overwrite: bool
) -> None:
    comm = cluster.launched_world()
    request = Request(
        job, method, (threads or 1) if comm else thread_count(threads), output, overwrite
    )
    if comm is None:
        with progress_display() as progress:
            summary = run_job(request, progress)
        say(summary)
        return

    working = False
    try:
        if comm.rank > 0:
            sys.exit(cluster.serve(comm, request.threads))
        with progress_display() as show:

            def note(done: int, total: int) -> None:
                nonlocal working
                working = done < total
                show(done, total)

            summary = run_job(request, note, comm)
        say(summary)
        cluster.dismiss(comm, 0)
    except (Exception, KeyboardInterrupt) as error:
        status = explain(error, resumable=True)
        if status is None:
            say(f"Rank {comm.rank} failed:\n{traceback.format_exc()}", error=True)
        if comm.rank > 0 or working or status is None:
            comm.Abort(status or FAILURE)  # the others may be waiting for this rank
        cluster.dismiss(comm, status)
        sys.exit(status)
