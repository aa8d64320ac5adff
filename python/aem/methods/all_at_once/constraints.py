"""The rows that tie soundings to their neighbours (H, Eq. 8) and to borehole logs (B, Eq. 9)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from aem import _core
from aem._arrays import Floats, Integers
from aem.inversion.placement import Placement
from aem.methods.all_at_once import AllAtOnce
from aem.methods.all_at_once.coarse import lump_near
from aem.methods.ranks import Halo, Ranks
from aem.survey.logs import BoreholeLog, segments
from aem.survey.result import block_slices

_PHASE = 0.3  # the factor on the phases' rows; a chargeable body ends more abruptly than a layer


def find_links(
    placement: Placement, rows: Integers, options: AllAtOnce
) -> tuple[Integers, Integers, Integers, Floats]:
    """For these rising rows: offsets into the links, and each link's first row, end and weight."""
    located = rows[rows < len(placement.x)]
    offsets, *links = placement.tree().links(
        located, options.radius, options.power, options.grouping
    )
    return np.pad(offsets, (0, len(rows) - len(located)), mode="edge"), *links  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """What one rank must know of the survey: its own soundings, and those within their reach.

    Distant neighbours act through groups. The columns are the needed soundings and then the
    groups. An own sounding has links to its neighbours, and a group to its members.
    """

    count: int  # of the whole survey's soundings
    needed: Integers  # its own and their neighbours, as rows of the survey
    own: slice  # among those
    hats: sparse.csr_array  # the coarse grid's functions, (needed, node)
    edges: Floats  # the elevations of the layer boundaries, (column, layer + 1)
    starts: Integers  # of each column's links
    source: NDArray[np.int32]  # a column
    weight: Floats

    @classmethod
    def of(
        cls,
        placement: Placement,
        edges: Floats,
        hats: sparse.csr_array,
        rows: slice,
        options: AllAtOnce,
    ) -> "Neighbourhood":
        """For the soundings `rows`. The other arguments are the whole survey's."""
        count, own = len(placement), np.arange(rows.start, rows.stop)
        offsets, begin, end, weight = find_links(placement, own, options)
        is_group = end - begin > 1
        keys, group = np.unique(begin[is_group] * (count + 1) + end[is_group], return_inverse=True)
        del end
        first, sizes = keys // (count + 1), keys % (count + 1) - keys // (count + 1)
        starts = np.r_[0, np.cumsum(sizes)]
        members = np.arange(starts[-1]) + np.repeat(first - starts[:-1], sizes)

        used = np.zeros(count, dtype=bool)
        used[own] = used[begin] = used[members] = True
        needed, position = np.flatnonzero(used), np.cumsum(used) - 1
        source = position.astype(np.int32)[np.r_[begin, members]]
        source[: len(begin)][is_group] = len(needed) + group
        start = int(np.searchsorted(needed, rows.start))
        offsets = np.pad(offsets, (start, len(needed) - start - len(own)), mode="edge")
        return cls(
            count,
            needed,
            slice(start, start + len(own)),
            hats[needed],
            np.vstack([edges[needed], _group_edges(edges, members, starts)]),
            np.r_[offsets, offsets[-1] + starts[1:]],
            source,
            np.r_[weight, np.repeat(1 / sizes, sizes)],
        )

    def links(self, columns: slice, weight: Floats | None = None) -> sparse.csr_array:
        """The weights of these columns' links, or others in their place, (column, source)."""
        starts = self.starts[columns.start : columns.stop + 1]
        span = slice(starts[0], starts[-1])
        values = (self.weight if weight is None else weight)[span]
        offsets = (starts - starts[0]).astype(np.int32 if len(values) < 2**31 else np.int64)
        return sparse.csr_array(
            (values, self.source[span], offsets), (len(starts) - 1, len(self.edges))
        )

    @property
    def groups(self) -> slice:
        return slice(len(self.needed), len(self.edges))


class LateralOperator:
    """H m = c m - N m, where N sums the neighbours and c = N 1 is the share of them with ground.

    So a neighbour with no ground at some elevations adds nothing on either side, and a uniform
    earth gives zero under any topography. Distant neighbours act through groups: a group is a
    column that holds its members' mean at each elevation, and has their summed weight.
    """

    def __init__(self, near: Neighbourhood, ranks: Ranks, threads: int) -> None:
        own = near.own.stop - near.own.start
        self.shape = own, near.edges.shape[1] - 1
        self._halo = Halo(ranks, near.count, near.needed)
        self._difference = _core.LateralDifference(
            *(near.edges, len(near.needed), near.own.start, own),
            *(near.starts, near.source, near.weight, threads),
        )
        self.isolated = int(np.count_nonzero(np.diff(near.starts)[near.own] == 0))
        self.hats, self._near, self._ranks = near.hats[near.own], near, ranks

    @cached_property
    def diagonal(self) -> Floats:
        """Of H' H, roughly. Others' rows hold a sounding about as its own rows hold them."""
        near, coverage = self._near, self._difference.coverage().reshape(self.shape)
        members = np.r_[np.ones(len(near.needed)), np.diff(near.starts)[near.groups]]
        squares = near.links(near.own, near.weight**2) @ (1 / members)
        return np.asarray(coverage * (coverage + squares[:, None]))

    @cached_property
    def hat_energy(self) -> sparse.csr_array:
        """H' H between the coarse grid's functions, on flat ground."""
        near, links = self._near, self._near.links(self._near.own)
        groups = near.links(near.groups)[:, : len(near.needed)]
        sources = sparse.vstack([near.hats, groups @ near.hats], format="csr")
        rows = sparse.diags_array(links.sum(axis=1)) @ self.hats - links @ sources
        return sparse.csr_array(self._ranks.total(rows.T @ rows))

    @cached_property
    def relief_blocks(self) -> Floats:
        """What topography adds to H' H for a model that follows the ground, at each node."""
        count, layers = self.shape
        columns, hats = np.empty((count, layers, layers), np.float32), self.hats
        for k, layer in enumerate(np.eye(layers)):
            columns[:, k] = self.apply(np.tile(layer, (count, 1)))
        found = np.zeros((hats.shape[1], layers, layers))
        for rows in block_slices(count, 4096):
            nodes, sums = lump_near(hats[rows], columns[rows] @ columns[rows].transpose(0, 2, 1))
            found[nodes] += sums
        return found

    def apply(self, model: Floats) -> Floats:
        return self._difference.apply(self._halo.gather(model))

    def transpose(self, rows: Floats) -> Floats:
        return self._halo.add_back(self._difference.transpose(rows))


def _group_edges(edges: Floats, members: Integers, starts: Integers) -> Floats:
    """The members' mean layering, stretched from the highest ground to the lowest halfspace."""
    if len(starts) == 1:
        return np.empty((0, edges.shape[1]))
    summed = np.vstack([np.zeros(edges.shape[1]), np.cumsum(edges[:, :1] - edges, axis=0)])
    first, sizes = members[starts[:-1]], np.diff(starts)
    depths = (summed[first + sizes] - summed[first]) / sizes[:, None]
    top = np.maximum.reduceat(edges[members, 0], starts[:-1])
    bottom = np.minimum.reduceat(edges[members, -2], starts[:-1])
    stretch = (top - bottom) / depths[:, -2] if edges.shape[1] > 2 else np.ones(len(top))
    return np.asarray(top[:, None] - depths * stretch[:, None])


class ChargeableLateral:
    """H for a chargeable earth: on the conductivities, on the phases, and on the two values that a
    sounding's layers share. Those are compared as halfspaces, which every neighbour has."""

    def __init__(self, layers: LateralOperator) -> None:
        self._layers, self._count = layers, layers.shape[1]
        self.isolated, self.hats = layers.isolated, layers.hats
        self._scale = np.repeat([1, _PHASE, 1], [self._count, self._count, 2])

    @cached_property
    def diagonal(self) -> Floats:
        own = self._layers.diagonal[:, [*range(self._count)] * 2 + [-1, -1]]
        return np.asarray(own * self._scale**2)

    @property
    def hat_energy(self) -> sparse.csr_array:
        return self._layers.hat_energy

    @cached_property
    def relief_blocks(self) -> Floats:
        own, count = self._layers.relief_blocks, self._count
        blocks = np.zeros((len(own), 2 * count + 2, 2 * count + 2))
        blocks[:, :count, :count], blocks[:, count:-2, count:-2] = own, _PHASE**2 * own
        return blocks

    def apply(self, model: Floats) -> Floats:
        *layered, shared = np.split(model, [self._count, 2 * self._count], axis=1)
        rows = [self._layers.apply(np.tile(one[:, None], self._count))[:, -1:] for one in shared.T]
        return np.asarray(self._scale * np.hstack([*map(self._layers.apply, layered), *rows]))

    def transpose(self, rows: Floats) -> Floats:
        *layered, shared = np.split(self._scale * rows, [self._count, 2 * self._count], axis=1)
        last = np.arange(self._count) == self._count - 1
        sums = [self._layers.transpose(np.outer(one, last)).sum(axis=1) for one in shared.T]
        return np.column_stack([*map(self._layers.transpose, layered), *sums])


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
