"""Turns the data that a lasso has caught into rows of an edits file."""

from collections import defaultdict
from typing import Any

import numpy as np

from aem._arrays import Flags, Floats
from aem.formats.gis import is_inside
from aem.formats.tables.edits import Edit
from aem.processing.segments import runs
from aem.survey.survey import fiducials
from aem.viewer.shown import ShownLine


def corners(outline: dict[str, Any]) -> Floats:
    """(corner, 2), of the outline that Bokeh sends."""
    return np.column_stack([np.asarray(outline[axis], dtype=float) for axis in "xy"])


def caught(outline: dict[str, Any], x: Floats, y: Floats, is_x_log: bool = False) -> Flags:
    """Which points lie inside it. `x` and `y` broadcast."""
    (x, y), polygon = np.broadcast_arrays(x, y), corners(outline)
    if is_x_log:
        x, polygon[:, 0] = np.log(x), np.log(polygon[:, 0])
    return is_inside(x.ravel(), y.ravel(), [polygon] * (len(polygon) > 2)).reshape(x.shape)


def edits_for(line: ShownLine, name: str, chosen: Flags, is_on: bool) -> list[Edit]:
    """`chosen` is (sounding, channel). There is a row for each block of soundings and gates."""
    records = line.models.record.to_numpy()
    fiducial = fiducials(line.models.fiducial.to_numpy(), records)
    order = np.argsort(fiducial, kind="stable")
    fiducial, chosen = fiducial[order].tolist(), chosen[order]
    is_whole = np.asarray(chosen.all(axis=1))
    found = [
        Edit(is_on, name, (fiducial[one.start], fiducial[one.stop - 1])) for one in runs(is_whole)
    ]
    for series in line.decays.series if line.decays else ():
        gates: dict[tuple[int, int], Flags] = defaultdict(lambda: np.zeros(chosen.shape[1], bool))
        for gate, column in enumerate(series.columns):
            for one in runs(chosen[:, column] & ~is_whole):
                gates[one.start, one.stop][gate] = True
        for (first, stop), own in sorted(gates.items()):
            span, coil = (
                (fiducial[first], fiducial[stop - 1]),
                (series.system + 1, series.component),
            )
            found += [
                Edit(is_on, name, span, *coil, (one.start + 1, one.stop)) for one in runs(own)
            ]
    return found
