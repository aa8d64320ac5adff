"""The commands that show a result."""

import contextlib
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import aem
from aem.cli import options
from aem.cli.terminal import keep_freed_memory, lasting_objects, plain_messages, say, shown
from aem.errors import InputError, located

if TYPE_CHECKING:
    import xarray

    from aem.survey.logs import BoreholeLog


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
    """Add the argument and the options that `products` and `report` share."""
    for option in (
        options.overwrite,
        options.threads,
        options.group,
        options.logs,
        click.option("--limits", type=_Numbers(), metavar="LOW,HIGH", help="Of the colours, S/m."),
        click.option("--resistivity", is_flag=True, help="Show resistivity, not conductivity."),
        click.option(
            "--colour-map", default="viridis", metavar="NAME", help="One of Matplotlib's."
        ),
        click.option("--units", help="Of a table's conductivity, if it does not say: mS/m, ohm-m."),
        click.option("--header", type=options.PATH, metavar="FILE", help="A table's header."),
        click.option(
            "--field",
            "fields",
            multiple=True,
            metavar="PART=NAME",
            help="A table's field, such as x=MGA_E.",
        ),
        click.argument("result", type=options.PATH),
    ):
        command = option(command)
    return command


def _metres(name: str, meaning: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(name, type=float, metavar="M", help=meaning)


@click.command()
@click.option("--output", "-o", type=options.PATH, metavar="DIR", required=True, help="Write here.")
@click.option(
    "--only",
    metavar="KINDS",
    multiple=True,
    help="Some of slices,grids,basement,sections,logs,vtk,areas.",
)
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
@click.option(
    "--picks", type=options.PATH, metavar="FILE", help="Bores' x, y, depth: find the threshold."
)
@click.option("--exceeds", type=float, metavar="S/M", help="Also map the probability of over this.")
@_metres("--median-length", "The basement's median filter; by default 625.")
@_metres("--mean-length", "Its mean filter; by default 1225.")
@_reads_models
def products(
    result: Path, output: Path, overwrite: bool, threads: int | None, **flags: Any
) -> None:
    """Make slices, grids, basement and sections from a result or a ga-aem table."""
    with plain_messages():
        with lasting_objects():
            from aem.products.folder import write_folder
            from aem.products.options import ProductOptions

        keep_freed_memory()
        reading = _take_reading(flags)
        asked = _product_options(flags)
        with _models(result, **reading) as models, shown() as progress:
            say(f"Making products in {output}", error=True)
            written = write_folder(
                models, output, ProductOptions(**asked), overwrite, threads, progress
            )
        for folder, count in Counter(path.parent for path in written).items():
            say(f"{count:>6,} files in {folder}")


def _product_options(flags: dict[str, Any]) -> dict[str, Any]:
    """Turn the flags that were given into the fields of `ProductOptions`, whose names they have."""
    from aem.formats.models import read_picks
    from aem.spatial.gridding import Microlevelling

    given = {name: value for name, value in flags.items() if value not in (None, ())}
    of_filters = [name for name in given if name.startswith("microlevel_")]
    filters = {name.removeprefix("microlevel_"): given.pop(name) for name in of_filters}
    if given["microlevel"]:
        given["microlevel"] = Microlevelling(**filters)
    elif filters:
        raise InputError(f"--microlevel-{next(iter(filters))} serves only --microlevel; add that")
    if "only" in given:
        given["only"] = " ".join(given["only"]).replace(",", " ").split()
    if "picks" in given:
        given["picks"] = read_picks(given["picks"])
    return given | {"logs": _read_logs(flags["logs"])}


@click.command()
@click.option(
    "--output", "-o", type=options.PATH, metavar="FILE", help="By default beside the result."
)
@_reads_models
def report(**given: Any) -> None:
    """Write one HTML page about a result or a ga-aem table."""
    with plain_messages():
        make_report(**given)


def make_report(
    result: Path, output: Path | None = None, logs: Sequence[Path] = (), **flags: Any
) -> None:
    """Do the work of `aem report`. Its other flags are those of `write_report`, or of reading."""
    with lasting_objects():
        from aem.formats.result_file import result_path
        from aem.products import write_report

    keep_freed_memory()
    result = result_path(result)
    page, boreholes = output or result.with_suffix(".html"), _read_logs(logs)
    page = page / result.with_suffix(".html").name if page.is_dir() else page
    if page.resolve() == result.resolve():
        raise InputError(f"{page} is the input, and would be written over; choose another output")
    reading = _take_reading(flags)
    with _models(result, **reading) as models, shown() as progress:
        write_report(models, page, title=result.name, logs=boreholes, progress=progress, **flags)
    say(f"Report: {page}")


def _take_reading(flags: dict[str, Any]) -> dict[str, Any]:
    """Remove the flags that say how to read the models, and return them."""
    return {name: flags.pop(name) for name in {"fields", "header", "units", "group"} & flags.keys()}


@contextlib.contextmanager
def _models(path: Path, fields: Sequence[str] = (), **reading: Any) -> Iterator["xarray.Dataset"]:
    """Open the models, and start any error inside the block with the name of their file."""
    from aem.formats.models import read_models

    named = {}
    for field in fields:
        part, equals, name = field.partition("=")
        if not equals:
            raise InputError(f"--field {field}: write the part and its field, as in x=Easting")
        named[part.strip().lower()] = name
    with read_models(path, named, **reading) as models, located(f"{path}: "):
        yield models


def _read_logs(paths: Sequence[Path]) -> list["BoreholeLog"]:
    return [log for path in paths for log in aem.read_logs(path)]


@click.command()
@click.argument("source", type=options.PATH, metavar="RESULT_OR_JOB")
@click.argument("other", type=options.PATH, required=False, metavar="[RESULT]")
@options.logs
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
            from aem.viewer.view import view as start

            bores, browser = _read_logs(logs), not no_browser
            viewer = start(source, other, logs=bores, port=port, browser=browser, threads=threads)
        with viewer:
            say(f"The viewer is at {viewer.url}\nPress Ctrl-C to stop it.")
            with contextlib.suppress(KeyboardInterrupt):
                while not threading.Event().wait(0.5):  # on Windows, Ctrl-C ends no longer wait
                    pass
