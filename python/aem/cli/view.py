"""`aem view`."""

import contextlib
import threading
from pathlib import Path

import click

from aem.cli import options
from aem.cli.terminal import lasting_objects, plain_messages, say


@click.command()
@click.argument("source", type=options.PATH, metavar="RESULT_OR_JOB")
@click.argument("other", type=options.PATH, required=False, metavar="[RESULT]")
@click.option(
    "--logs", type=options.PATH, multiple=True, help="A borehole log, or a folder of them."
)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=0,
    metavar="N",
    help="By default any that is free.",
)
@click.option("--no-browser", is_flag=True, help="Only print the address.")
@options.threads
def view(
    source: Path,
    other: Path | None,
    logs: tuple[Path, ...],
    port: int,
    no_browser: bool,
    threads: int | None,
) -> None:
    """Explore a result in the browser; or edit a job, and see each line inverted again at once.

    A second RESULT is shown beside the first. Stop it with Ctrl-C.
    """
    with plain_messages():
        with lasting_objects():
            from aem.cli.products import read_all_logs
            from aem.viewer.view import view as start

            given = {"port": port, "browser": not no_browser, "threads": threads}
            viewer = start(source, other, logs=read_all_logs(logs), **given)  # type: ignore[arg-type]
        with viewer:
            say(f"The viewer is at {viewer.url}\nPress Ctrl-C to stop it.")
            with contextlib.suppress(KeyboardInterrupt):
                while not threading.Event().wait(0.5):  # on Windows, Ctrl-C ends no longer wait
                    pass
