"""Curtains as GOCAD stratigraphic grids: one for each line, with a cell for each layer."""

from pathlib import Path

import numpy as np
import xarray

from aem._arrays import Floats, Integers
from aem._progress import tracked
from aem.formats.staging import Staging
from aem.formats.tables._record_writer import print_numbers
from aem.formats.tables.writing import unique_names, word
from aem.products.layered import LayeredModels, filled
from aem.spatial.crs import usable_crs
from aem.spatial.lines import best_fit

NULL = -99999.0
_WIDTH = 10.0  # m, across the line
_CELL = 16  # characters

_HEADER = """GOCAD SGrid 1
HEADER {{
name: {name}
painted: true
ascii: on
*painted*variable: Conductivity
}}
GOCAD_ORIGINAL_COORDINATE_SYSTEM
NAME "{crs}"
AXIS_NAME "X" "Y" "Z"
AXIS_UNIT "m" "m" "m"
ZPOSITIVE Elevation
END_ORIGINAL_COORDINATE_SYSTEM
AXIS_N {soundings} {layers} 2
PROP_ALIGNMENT CELLS
ASCII_DATA_FILE {data}
PROPERTY 1 Conductivity
PROP_UNIT 1 S/m
PROP_NO_DATA_VALUE 1 {null:g}
PROPERTY 2 Above_DOI
PROP_UNIT 2 unitless
PROP_NO_DATA_VALUE 2 {null:g}
END
"""


def paths(path: Path, models: xarray.Dataset, layered: LayeredModels) -> list[Path]:
    names = (word(f"{path.stem}_{one}").replace("?", "_") for one in layered.file_names.values())
    return [path, *(path.with_name(f"{one}.sg.data") for one in unique_names(names))]


def write(
    staging: Staging, files: list[Path], models: xarray.Dataset, layered: LayeredModels
) -> None:
    crs, headers = usable_crs(layered.known_crs("the grids have")), []
    code = crs.to_epsg() if crs else None
    lines = tracked(layered.lines.rows.items(), len(files) - 1, "lines")
    for (number, rows), data in zip(lines, files[1:], strict=True):
        nodes = _nodes(layered, rows)
        cells = np.full((len(nodes), _CELL * nodes.shape[1] + 1), ord("\n"), np.uint8)
        for column, (decimals, is_scaled) in enumerate(
            [*[(2, False)] * 3, (6, True), *[(0, False)] * 4]
        ):
            place = cells[:, _CELL * column : _CELL * (column + 1)]
            place[:] = ord(" ")
            print_numbers(place, nodes[:, [column]], _CELL, decimals, is_scaled, b"%d" % NULL)
        staging.path_for(data).write_bytes(
            b"*\n* X Y Z Conductivity Above_DOI I J K\n*\n" + cells.tobytes()
        )
        headers.append(
            _HEADER.format(
                name=word(layered.line_name(number)).replace("}", "_").replace("{", "_"),
                crs=f"EPSG:{code}" if code else word(crs.name) if crs else "Default",
                soundings=len(rows) + 1,
                layers=layered.conductivity.shape[1] + 1,
                data=data.name,
                null=NULL,
            )
        )
    staging.write_text(files[0], "".join(headers))


def _between(values: Floats, beyond: bool) -> Floats:
    """At the edges between soundings. The two ends go `beyond` by half a step, or stay level."""
    ends = [(1, 1), (0, 0)]
    padded = (
        np.pad(values, ends, "reflect", reflect_type="odd")
        if beyond
        else np.pad(values, ends, "edge")
    )
    return np.asarray((padded[1:] + padded[:-1]) / 2)


def _nodes(layered: LayeredModels, rows: Integers) -> Floats:
    """Rows of x, y, z, the two properties, i, j and k. A cell's values are at its first node."""
    x, y = layered.lines.x[rows], layered.lines.y[rows]
    along = best_fit(x, y)[1]
    places = _between(np.column_stack([x, y]), beyond=True)
    depths = np.column_stack([layered.depth_top[rows], layered.bottom[rows]])
    depths = np.column_stack(list(map(filled, depths.T)))
    levels = _between(layered.ground[rows, None] - depths, beyond=False)
    k, j, i = np.indices((2, *levels.shape[::-1])).reshape(3, -1)
    across = np.outer(k - 0.5, _WIDTH * np.array([-along[1], along[0]]))
    doi = layered.doi[rows, None]
    properties = layered.conductivity[rows], np.where(np.isnan(doi), np.nan, depths[:, :-1] <= doi)
    values = [np.pad(one, (0, 1), constant_values=np.nan)[i, j] for one in properties]
    return np.column_stack([places[i] + across, levels[i, j], *values, i, j, k])
