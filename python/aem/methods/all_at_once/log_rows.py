"""The operator B of Eq. 9: the soundings' average at each segment of a borehole log."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from aem import _core
from aem._arrays import Floats, Integers
from aem.inversion.placement import Placement
from aem.methods.all_at_once.options import AllAtOnce
from aem.survey.logs import BoreholeLog, segments


@dataclass(frozen=True, eq=False)
class LogRows:
    """The rows are matrix @ model - observed. There are few, so the matrix is stored.

    As in H, a sounding with no ground at a segment adds nothing on either side.
    """

    matrix: sparse.csc_array  # (segment, sounding x parameter)
    observed: Floats  # log10 S/m, times the coverage
    coverage: Floats
    owner: Integers  # each segment's log
    distance: Floats  # from each log to its nearest sounding


def log_rows(
    logs: Sequence[BoreholeLog],
    placement: Placement,
    depth_top: Floats,
    parameters: int,
    options: AllAtOnce,
) -> LogRows:
    """`depth_top` is (sounding, layer). A log is cut as its nearest sounding's layers are."""
    width = len(placement) * parameters
    blocks = [sparse.csr_array((0, width))]
    observed = [np.empty(0)]
    owner = []
    nearest_distance = []
    for index, log in enumerate(logs):
        distance = np.hypot(placement.x - log.x, placement.y - log.y)
        nearest, near = int(distance.argmin()), np.flatnonzero(distance <= options.log_radius)
        nearest_distance.append(distance[nearest])
        if not len(near) or not np.size(log.depth):
            continue
        collar = placement.elevation[nearest]
        if placement.has_elevation and log.elevation is not None:
            collar = log.elevation
        top, bottom, values = segments(log, depth_top[nearest])

        weight = (_core.NEAREST / np.maximum(distance[near], _core.NEAREST)) ** options.power
        tops = depth_top[near] + (collar - placement.elevation[near])[:, None]  # below the collar
        bottoms = np.column_stack([tops[:, 1:], np.full(len(near), np.inf)])
        overlap = np.minimum(bottom[:, None, None], bottoms) - np.maximum(top[:, None, None], tops)
        share = (
            np.maximum(overlap, 0)
            / (bottom - top)[:, None, None]
            * (weight / weight.sum())[:, None]
        )
        reached = share.any(axis=(1, 2))
        row, sounding, layer = np.nonzero(share := share[reached])
        entries = (share[row, sounding, layer], (row, near[sounding] * parameters + layer))
        blocks.append(sparse.csr_array(entries, shape=(len(share), width)))
        observed.append(values[reached])
        owner += [index] * len(share)
    matrix = sparse.vstack(blocks, format="csc")
    coverage = matrix @ np.ones(width)
    return LogRows(
        matrix,
        coverage * np.concatenate(observed),
        coverage,
        np.array(owner, dtype=np.int64),
        np.array(nearest_distance),
    )
