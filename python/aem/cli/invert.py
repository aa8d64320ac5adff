"""`aem invert`, alone or as one of several MPI ranks."""

import sys
import traceback
from dataclasses import replace

from aem.cli.terminal import FAILURE, explain, progress_display, say
from aem.jobs import cluster
from aem.jobs.run import Request, run_job
from aem.physics.engine import thread_count


def invert_job(request: Request, threads: int | None) -> None:
    """`threads` is as the user gave it."""
    comm = cluster.launched_world()
    if comm is None:
        with progress_display() as progress:
            summary = run_job(replace(request, threads=thread_count(threads)), progress)
        say(summary)
        return

    working = False
    try:
        if comm.rank > 0:
            sys.exit(cluster.serve(comm, request.threads))
        with progress_display() as show:

            def tell(done: int, total: int, note: str = "") -> None:
                nonlocal working
                working = done < total
                show(done, total, note)

            summary = run_job(request, tell, comm)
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
