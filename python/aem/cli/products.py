"""`aem products` and `aem report`."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import xarray

from aem.cli.terminal import say
from aem.errors import InputError, located
from aem.formats.logs import read_logs
from aem.formats.models import read_models, read_picks
from aem.formats.result_file import result_path
from aem.products import Microlevelling, write_products, write_report
from aem.survey.logs import BoreholeLog


@contextlib.contextmanager
def _models(path: Path, fields: Sequence[str], **reading: Any) -> Iterator[xarray.Dataset]:
    """Errors inside it name the file."""
    if wrong := [one for one in fields if "=" not in one]:
        raise InputError(f"--field {wrong[0]}: write the part and its field, as in x=Easting")
    named = {part.strip().lower(): name for part, _, name in (one.partition("=") for one in fields)}
    with read_models(path, named, **reading) as models, located(f"{path}: "):
        yield models


def _logs(paths: Sequence[Path]) -> list[BoreholeLog]:
    return [log for path in paths for log in read_logs(path)]


def make_products(
    result: Path,
    output: Path,
    fields: Sequence[str],
    header: Path | None,
    units: str | None,
    group: str | None,
    logs: Sequence[Path],
    picks: Path | None,
    microlevel: bool,
    **options: Any,
) -> None:
    """Options that were not given are None."""
    given = {name: one for name, one in options.items() if one is not None}
    filters = {
        name.removeprefix("microlevel_"): given.pop(name)
        for name in list(given)
        if name.startswith("microlevel_")
    }
    if filters and not microlevel:
        raise InputError(f"--microlevel-{next(iter(filters))} serves only --microlevel; add that")
    given |= {"logs": _logs(logs), "picks": read_picks(picks) if picks else None}
    with _models(result_path(result), fields, header=header, units=units, group=group) as models:
        say(f"Making products in {output}", error=True)
        levelling = Microlevelling(**filters) if microlevel else False
        written = write_products(models, output, microlevel=levelling, **given)
    for folder, count in Counter(path.parent for path in written).items():
        say(f"{count:>6,} files in {folder}")


def make_report(
    result: Path,
    output: Path | None = None,
    fields: Sequence[str] = (),
    header: Path | None = None,
    units: str | None = None,
    logs: Sequence[Path] = (),
    limits: tuple[float, float] | None = None,
    overwrite: bool = False,
    group: str | None = None,
) -> None:
    result = result_path(result)
    page, boreholes = output or result.with_suffix(".html"), _logs(logs)
    page = page / result.with_suffix(".html").name if page.is_dir() else page
    if page.resolve() == result.resolve():
        raise InputError(f"{page} is the input, and would be written over; choose another output")
    with _models(result, fields, header=header, units=units, group=group) as models:
        write_report(
            models, page, title=result.name, logs=boreholes, limits=limits, overwrite=overwrite
        )
    say(f"Report: {page}")
