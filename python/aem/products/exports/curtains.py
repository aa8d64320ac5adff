"""Each line as a vertical curtain: VTK for ParaView, GOCAD's stratigraphic grids, and SEG-Y."""

import math
from pathlib import Path

import numpy as np

from aem._arrays import Floats, Integers
from aem._progress import tracked
from aem._version import __version__
from aem.formats.gis import write_structured_grid
from aem.formats.staging import Staging
from aem.formats.tables._record_writer import print_numbers
from aem.formats.tables.writing import unique_names, word
from aem.products.exports import Export
from aem.products.layered import LayeredModels, filled
from aem.products.line_section import edges_between
from aem.products.quantities import Quantity
from aem.spatial.crs import usable_crs
from aem.spatial.lines import best_fit

_SGRID_NULL = -99999.0
_SGRID_WIDTH = 10.0  # m, across the line
_SGRID_CELL = 16  # characters
_SGRID_DECIMALS = (2, 2, 2, 6, 0, 0, 0, 0)  # of x, y, z, the quantity, Above_DOI, i, j and k
_SGRID_HEADER = """GOCAD SGrid 1
HEADER {{
name: {name}
painted: true
ascii: on
*painted*variable: {quantity}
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
PROPERTY 1 {quantity}
PROP_UNIT 1 {units}
PROP_NO_DATA_VALUE 1 {null:g}
PROPERTY 2 Above_DOI
PROP_UNIT 2 unitless
PROP_NO_DATA_VALUE 2 {null:g}
END
"""

_SEGY_NULL = -6.0
_SEGY_SAMPLES = 2000  # at most, in a trace
_SEGY_STEPS = (1, 2, 5, 10, 20)  # m; the header holds 1,000 times this in 16 bits
_SEGY_LINES = 24  # that the textual header has room to list


def write_vtk(layered: LayeredModels, quantity: Quantity, rows: Integers, path: Path) -> None:
    """Write one line along its flight path. The halfspace is a fifth as thick as all above it."""
    tops, values = layered.depth_top[rows], quantity.values[rows]
    is_known = np.isfinite(tops).all(axis=1, keepdims=True)
    tops = np.where(is_known, tops, tops[is_known.argmax()])
    depths = np.nan_to_num(np.c_[tops, np.maximum(1.2 * tops[:, -1], tops[:, -1] + 10)])
    x, y = edges_between(layered.places[rows]).T[..., None]
    z = edges_between(layered.ground[rows, None] - depths)
    cells = {quantity.name: values, "below_doi": tops > layered.doi[rows, None]}
    if quantity.is_log:
        cells = {f"log10_{quantity.name}": np.log10(values)} | cells
    write_structured_grid(path, np.stack(np.broadcast_arrays(x, y, z), axis=-1)[None], cells)


def sgrid_data_files(path: Path, layered: LayeredModels) -> list[Path]:
    stems = (word(f"{path.stem}_{line}").replace("?", "_") for line in layered.file_names.values())
    return [path.with_name(f"{stem}.sg.data") for stem in unique_names(stems)]


def write_sgrid(staging: Staging, files: list[Path], export: Export) -> None:
    """Write a grid for each line, with a cell for each layer, and one file of their headers."""
    layered, quantity = export.layered, export.quantity
    crs, name, headers = usable_crs(layered.known_crs()), quantity.name.capitalize(), []
    code, null = crs.to_epsg() if crs else None, b"%d" % _SGRID_NULL
    lines = tracked(layered.lines.rows.items(), len(files) - 1, "lines")
    for (line, rows), file in zip(lines, files[1:], strict=True):
        nodes = _sgrid_nodes(layered, quantity, rows)
        text = np.full((len(nodes), _SGRID_CELL * nodes.shape[1] + 1), ord(" "), np.uint8)
        text[:, -1] = ord("\n")
        for column, decimals in enumerate(_SGRID_DECIMALS):
            cells = text[:, _SGRID_CELL * column : _SGRID_CELL * (column + 1)]
            has_exponent = column == 3
            print_numbers(cells, nodes[:, [column]], _SGRID_CELL, decimals, has_exponent, null)
        titles = f"*\n* X Y Z {name} Above_DOI I J K\n*\n"
        staging.path_for(file).write_bytes(titles.encode() + text.tobytes())
        header = _SGRID_HEADER.format(
            name=word(layered.line_name(line)).replace("}", "_").replace("{", "_"),
            quantity=name,
            units=quantity.units or "unitless",
            crs=f"EPSG:{code}" if code else word(crs.name) if crs else "Default",
            soundings=len(rows) + 1,
            layers=quantity.values.shape[1] + 1,
            data=file.name,
            null=_SGRID_NULL,
        )
        headers.append(header)
    staging.write_text(files[0], "".join(headers))


def _sgrid_nodes(layered: LayeredModels, quantity: Quantity, rows: Integers) -> Floats:
    """Return a row of the data file for each node. A cell's values are at its first node."""
    along = best_fit(layered.lines.x[rows], layered.lines.y[rows])[1]
    # The two ends go half a step beyond the soundings.
    extended = np.pad(layered.places[rows], [(1, 1), (0, 0)], "reflect", reflect_type="odd")
    places = (extended[1:] + extended[:-1]) / 2
    depths = np.apply_along_axis(filled, 0, np.c_[layered.depth_top[rows], layered.bottom[rows]])
    levels = edges_between(layered.ground[rows, None] - depths)
    k, j, i = np.indices((2, *levels.shape[::-1])).reshape(3, -1)
    across = np.outer(k - 0.5, _SGRID_WIDTH * np.array([-along[1], along[0]]))
    doi = layered.doi[rows, None]
    by_cell = quantity.values[rows], np.where(np.isnan(doi), np.nan, depths[:, :-1] <= doi)
    by_node = [np.pad(values, (0, 1), constant_values=np.nan)[i, j] for values in by_cell]
    return np.column_stack([places[i] + across, levels[i, j], *by_node, i, j, k])


def write_segy(staging: Staging, files: list[Path], export: Export) -> None:
    """Write a trace for each sounding, sampled in elevation. The conventions are HiQGA's."""
    import segyio

    layered, su = export.layered, segyio.su
    lines, ground = layered.lines, layered.ground
    top = math.ceil(ground[lines.located].max())
    span = np.ptp(ground[lines.located]) + np.nanmax(layered.bottom)
    step = next((step for step in _SEGY_STEPS if span / step < _SEGY_SAMPLES), _SEGY_STEPS[-1])
    levels = top - step * np.arange(math.ceil(span / step) + 2, dtype=float)
    largest = np.abs(layered.places[lines.located]).max()
    scale = next((scale for scale in (100, 10) if largest * scale < 2**31), 1)
    constant = {su.scalel: -100, su.scalco: -scale if scale > 1 else 1, su.counit: 1, su.trid: 1}
    constant |= {su.delrt: -top, su.ns: len(levels), su.dt: 1000 * step}

    spec, trace = segyio.spec(), 0
    spec.format, spec.samples, spec.tracecount = 5, -levels, len(lines.located)  # IEEE floats
    with segyio.create(str(staging.path_for(files[0])), spec) as file:
        file.text[0] = segyio.tools.create_text_header(_segy_text(export, top, step))
        file.bin.update(hdt=1000 * step, dto=1000 * step, mfeet=1, rev=1, trflag=1, ntrpr=1, nart=0)
        counted = enumerate(tracked(lines.rows.items(), len(lines.rows), "lines"), 1)
        for count, (line, rows) in counted:
            samples = _segy_samples(export, rows, levels)
            for index, row in enumerate(rows.tolist()):
                file.header[trace] = constant | {
                    **dict.fromkeys((su.sx, su.gx, su.cdpx), round(lines.x[row] * scale)),
                    **dict.fromkeys((su.sy, su.gy, su.cdpy), round(lines.y[row] * scale)),
                    **dict.fromkeys((su.tracl, su.cdp, su.xline, su.sp), index + 1),
                    **dict.fromkeys((su.selev, su.gelev), round(100 * ground[row])),
                    su.tracr: trace + 1,
                    su.fldr: int(line) if abs(line) < 2**31 else 0,
                    su.iline: count,
                    su.sdepth: round(100 * np.nan_to_num(layered.doi[row])),
                }
                file.trace[trace] = samples[index]
                trace += 1


def _segy_samples(export: Export, rows: Integers, levels: Floats) -> Floats:
    """Return the quantity at each elevation, as (sounding, level)."""
    layered, values = export.layered, export.quantity.values[rows]
    if export.quantity.is_log:
        values = np.maximum(np.log10(values), _SEGY_NULL + 0.01)
    depth = layered.ground[rows, None] - levels
    layer = np.zeros(depth.shape, dtype=np.int64)
    for tops in layered.depth_top[rows, 1:].T:
        layer += depth >= tops[:, None]
    samples = np.take_along_axis(values, layer, 1)
    is_known = (depth >= 0) & (depth <= layered.bottom[rows, None]) & np.isfinite(samples)
    return np.where(is_known, samples, _SEGY_NULL).astype(np.float32)


def _segy_text(export: Export, top: int, step: int) -> dict[int, str]:
    """Return the rows of the textual header, by their numbers."""
    layered, quantity, crs = export.layered, export.quantity, usable_crs(export.layered.crs)
    form = f"{'LOG10 OF' if quantity.is_log else 'IN UNITS OF'} {quantity.units.upper()}"
    names = [word(layered.line_name(line)) for line in layered.lines.rows][:_SEGY_LINES]
    rows = [
        f"{quantity.name.upper()} SECTIONS FROM AIRBORNE EM, WRITTEN BY AEM {__version__}",
        f"SAMPLES ARE {form}. NULL IS {_SEGY_NULL:g}. ONE TRACE FOR EACH SOUNDING.",
        f"THE FIRST SAMPLE IS AT ELEVATION {top} M, AND THE OTHERS FOLLOW {step} M DOWN.",
        "SO 1 MS IS 1 M, AND THE TIME IS MINUS THE ELEVATION.",
        f"CRS: {f'EPSG:{crs.to_epsg()} {crs.name}' if crs else 'NOT KNOWN'}",
        "X AND Y: BYTES 73, 77 AND 181, 185, IN METRES, WITH THE SCALAR AT 71",
        "GROUND ELEVATION: BYTE 45. DEPTH OF INVESTIGATION: BYTE 49. SCALAR AT 69",
        "LINE NUMBER: BYTE 9. COUNT OF THE LINE: BYTE 189. TRACE IN IT: BYTE 193",
        *(f"LINE {count}: {name}" for count, name in enumerate(names, 1)),
    ]
    plain = (row.encode("ascii", "replace").decode()[:76] for row in rows)
    return dict(enumerate(plain, 1)) | {39: "SEG Y REV1", 40: "END TEXTUAL HEADER"}
