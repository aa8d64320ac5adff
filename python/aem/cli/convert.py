"""`aem convert`."""

from pathlib import Path
from typing import Any

import click

from aem.cli import options
from aem.cli.terminal import plain_messages, say, shown
from aem.errors import some_of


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
        from aem.jobs.running.convert import convert as convert_file

        with shown():
            written = convert_file(
                source, target, TableOptions(**reading), overwrite, crs, mask_doi
            )
        say(f"Wrote {some_of(list(map(str, written)))}")
