"""Sections as SEG-Y, for seismic interpretation programs. The conventions are HiQGA's."""

import math
from pathlib import Path

import numpy as np
import segyio
import xarray

from aem._arrays import Floats, Integers
from aem._progress import tracked
from aem._version import __version__
from aem.formats.staging import Staging
from aem.formats.tables.writing import word
from aem.products.layered import LayeredModels
from aem.spatial.crs import usable_crs

NULL = -6.0
_MOST_SAMPLES = 2000
_STEPS = (1, 2, 5, 10, 20)  # m; the header holds 1,000 times this in 16 bits
_LISTED = 24  # lines in the textual header


def paths(path: Path, models: xarray.Dataset, layered: LayeredModels) -> list[Path]:
    return [path]


def write(
    staging: Staging, files: list[Path], models: xarray.Dataset, layered: LayeredModels
) -> None:
    lines, ground = layered.lines, layered.ground
    bottom = layered.bottom
    top, span = (
        math.ceil(ground[lines.located].max()),
        np.ptp(ground[lines.located]) + np.nanmax(bottom),
    )
    step = next((one for one in _STEPS if span / one < _MOST_SAMPLES), _STEPS[-1])
    levels = top - step * np.arange(math.ceil(span / step) + 2, dtype=float)
    largest = np.abs([lines.x[lines.located], lines.y[lines.located]]).max()
    scale = next(one for one in (100, 10, 1) if largest * one < 2**31 or one == 1)

    spec = segyio.spec()
    spec.format, spec.samples, spec.tracecount = 5, -levels, len(lines.located)  # IEEE floats
    with segyio.create(str(staging.path_for(files[0])), spec) as file:
        file.text[0] = _text(layered, top, step)
        file.bin.update(hdt=1000 * step, dto=1000 * step, mfeet=1, rev=1, trflag=1, ntrpr=1, nart=0)
        trace = 0
        each = tracked(lines.rows.items(), len(lines.rows), "lines")
        for count, (number, rows) in enumerate(each, 1):
            values = _samples(layered, rows, levels, bottom)
            for place, row in enumerate(rows.tolist(), 1):
                x, y = round(lines.x[row] * scale), round(lines.y[row] * scale)
                su = segyio.su
                file.header[trace] = {
                    **dict.fromkeys((su.sx, su.gx, su.cdpx), x),
                    **dict.fromkeys((su.sy, su.gy, su.cdpy), y),
                    **dict.fromkeys((su.tracl, su.cdp, su.xline, su.sp), place),
                    **dict.fromkeys((su.selev, su.gelev), round(100 * ground[row])),
                    su.tracr: trace + 1,
                    su.fldr: int(number) if abs(number) < 2**31 else 0,
                    su.iline: count,
                    su.sdepth: round(100 * np.nan_to_num(layered.doi[row])),
                    su.scalel: -100,
                    su.scalco: -scale if scale > 1 else 1,
                    su.counit: 1,
                    su.trid: 1,
                    su.delrt: -top,
                    su.ns: len(levels),
                    su.dt: 1000 * step,
                }
                file.trace[trace] = values[place - 1]
                trace += 1


def _samples(layered: LayeredModels, rows: Integers, levels: Floats, bottom: Floats) -> Floats:
    depth = layered.ground[rows, None] - levels
    layer = np.zeros(depth.shape, dtype=np.int64)
    for tops in layered.depth_top[rows, 1:].T:
        layer += depth >= tops[:, None]
    values = np.maximum(
        np.log10(np.take_along_axis(layered.conductivity[rows], layer, 1)), NULL + 0.01
    )
    is_known = (depth >= 0) & (depth <= bottom[rows, None]) & np.isfinite(values)
    return np.where(is_known, values, NULL).astype(np.float32)


def _text(layered: LayeredModels, top: int, step: int) -> str:
    crs, numbers = usable_crs(layered.crs), list(layered.lines.rows)
    rows = [
        f"CONDUCTIVITY SECTIONS FROM AIRBORNE EM, WRITTEN BY AEM {__version__}",
        f"SAMPLES ARE LOG10 OF S/M. NULL IS {NULL:g}. ONE TRACE FOR EACH SOUNDING.",
        f"THE FIRST SAMPLE IS AT ELEVATION {top} M, AND THE OTHERS FOLLOW {step} M DOWN.",
        "SO 1 MS IS 1 M, AND THE TIME IS MINUS THE ELEVATION.",
        f"CRS: {f'EPSG:{crs.to_epsg()} {crs.name}' if crs else 'NOT KNOWN'}",
        "X AND Y: BYTES 73, 77 AND 181, 185, IN METRES, WITH THE SCALAR AT 71",
        "GROUND ELEVATION: BYTE 45. DEPTH OF INVESTIGATION: BYTE 49. SCALAR AT 69",
        "LINE NUMBER: BYTE 9. COUNT OF THE LINE: BYTE 189. TRACE IN IT: BYTE 193",
        *(
            f"LINE {i}: {word(layered.line_name(one))}"
            for i, one in enumerate(numbers[:_LISTED], 1)
        ),
    ]
    plain = {i: one.encode("ascii", "replace").decode()[:76] for i, one in enumerate(rows, 1)}
    return str(
        segyio.tools.create_text_header(plain | {39: "SEG Y REV1", 40: "END TEXTUAL HEADER"})
    )
