"""The model norm of a whole survey (Brodie and Ley-Cooper 2018, Eq. 3).

To each sounding's own terms it adds |H m|², where H takes each layer less the weighted mean of its
neighbours over the same elevations (Eq. 8); and W_b |B m - b|², where B averages the soundings
around a borehole over each segment of its log b (Eq. 9).
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from aem import _core
from aem._arrays import Floats, Integers
from aem.inversion.placement import Placement
from aem.inversion.problem import Problem
from aem.inversion.regularisation import ModelNorm, model_norm
from aem.inversion.sounding_solver import SoundingSolver
from aem.methods.all_at_once import AllAtOnce
from aem.methods.ranks import Halo, Ranks
from aem.survey.logs import BoreholeLog, segments
from aem.survey.result import block_slices

# All were chosen by trial.
_PHASE = 0.3  # the factor on the phases' rows; a chargeable body ends more abruptly than a layer
_SOUNDINGS_A_NODE, _NODE_LIMITS = 25, (100, 3000)  # of the preconditioner's coarse grid,
_CELLS_A_RADIUS, _LEAST_CELL, _COARSENING = 5, 10.0, 1.2  # whose cells (m) grow until there are few
_ROWS_AT_ONCE = 4096


def hat_functions(placement: Placement, radius: float) -> sparse.csr_array:
    """Return the bilinear interpolation from a grid's nodes near soundings: (sounding, node)."""
    points = np.array([placement.x - placement.x.min(), placement.y - placement.y.min()])
    spacing = max(radius / _CELLS_A_RADIUS, _LEAST_CELL, points.max() / 1e8)
    while True:
        cell, part = np.divmod(points / spacing, 1)
        corners = [(i, j) for i in (0, 1) for j in (0, 1)]
        keys = [(cell[0] + i) * (cell[1].max() + 2) + cell[1] + j for i, j in corners]
        nodes, column = np.unique(np.concatenate(keys), return_inverse=True)
        if len(nodes) <= np.clip(len(placement) / _SOUNDINGS_A_NODE, *_NODE_LIMITS):
            break
        spacing *= _COARSENING
    part = np.clip(part, 1e-3, 1 - 1e-3)  # so that every node has some weight
    weights = np.concatenate([(1 - abs(part[0] - i)) * (1 - abs(part[1] - j)) for i, j in corners])
    rows = np.tile(np.arange(len(placement.x)), 4)
    return sparse.csr_array((weights, (rows, column)), shape=(len(placement), len(nodes)))


def lump(hats: sparse.csr_array, blocks: NDArray[Any]) -> Floats:
    """Share each sounding's values among its nodes, and return the sums there."""
    flat = blocks.reshape(len(blocks), int(np.prod(blocks.shape[1:])))
    return np.asarray(hats.T @ flat).reshape(-1, *blocks.shape[1:])


def lump_near(hats: sparse.csr_array, blocks: NDArray[Any]) -> tuple[Integers, Floats]:
    """Return just the nodes that a few soundings reach, and `lump` at those."""
    nodes, columns = np.unique(hats.indices, return_inverse=True)
    near = sparse.csr_array((hats.data, columns, hats.indptr), (len(blocks), len(nodes)))
    return nodes, lump(near, blocks)


def find_links(
    placement: Placement, rows: Integers, options: AllAtOnce
) -> tuple[Integers, Integers, Integers, Floats]:
    """Return where these rising rows' links start, and each link's first row, end and weight."""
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
        """Return that of the soundings `rows`. The other arguments are the whole survey's."""
        count, own = len(placement), np.arange(rows.start, rows.stop)
        offsets, begin, end, weight = find_links(placement, own, options)
        is_group = end - begin > 1
        keys, group = np.unique(begin[is_group] * (count + 1) + end[is_group], return_inverse=True)
        del end
        first, stop = np.divmod(keys, count + 1)
        sizes = stop - first
        starts = np.r_[0, np.cumsum(sizes)]
        members = np.arange(starts[-1]) + np.repeat(first - starts[:-1], sizes)

        used = np.zeros(count, dtype=bool)
        used[own] = used[begin] = used[members] = True
        needed, position = np.flatnonzero(used), np.cumsum(used) - 1
        source = position.astype(np.int32)[np.r_[begin, members]]
        source[: len(begin)][is_group] = len(needed) + group
        start = int(np.searchsorted(needed, rows.start))
        offsets = np.pad(offsets, (start, len(needed) - start - len(own)), mode="edge")
        columns = np.vstack([edges[needed], _group_edges(edges, members, starts)])
        starts = np.r_[offsets, offsets[-1] + starts[1:]]
        weight, place = np.r_[weight, np.repeat(1 / sizes, sizes)], slice(start, start + len(own))
        return cls(count, needed, place, hats[needed], columns, starts, source, weight)

    def links(self, columns: slice, weight: Floats | None = None) -> sparse.csr_array:
        """Return these columns' links, with their own weights or others: (column, source)."""
        starts = self.starts[columns.start : columns.stop + 1]
        span = slice(starts[0], starts[-1])
        values = (self.weight if weight is None else weight)[span]
        offsets = (starts - starts[0]).astype(np.int32 if len(values) < 2**31 else np.int64)
        shape = len(starts) - 1, len(self.edges)
        return sparse.csr_array((values, self.source[span], offsets), shape)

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
        columns = near.edges, len(near.needed), near.own.start, own
        links = near.starts, near.source, near.weight
        self._difference = _core.LateralDifference(*columns, *links, threads)
        self.isolated = int(np.count_nonzero(np.diff(near.starts)[near.own] == 0))
        self.hats, self._near, self._ranks = near.hats[near.own], near, ranks

    @cached_property
    def diagonal(self) -> Floats:
        """About the diagonal of H' H: others' rows hold a sounding much as its own hold them."""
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
        blocks = np.zeros((hats.shape[1], layers, layers))
        for rows in block_slices(count, _ROWS_AT_ONCE):
            nodes, sums = lump_near(hats[rows], columns[rows] @ columns[rows].transpose(0, 2, 1))
            blocks[nodes] += sums
        return blocks

    def apply(self, model: Floats) -> Floats:
        return self._difference.apply(self._halo.gather(model))

    def transpose(self, rows: Floats) -> Floats:
        return self._halo.add_back(self._difference.transpose(rows))


def _group_edges(edges: Floats, members: Integers, starts: Integers) -> Floats:
    """Return each group's mean layering, stretched from its highest ground to lowest halfspace."""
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
    """H for a chargeable earth: on the conductivities, the phases, and the two shared values.

    The last are compared as halfspaces, which every neighbour has.
    """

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
        rows = [self._layers.apply(np.tile(c[:, None], self._count))[:, -1:] for c in shared.T]
        return np.asarray(self._scale * np.hstack([*map(self._layers.apply, layered), *rows]))

    def transpose(self, rows: Floats) -> Floats:
        *layered, shared = np.split(self._scale * rows, [self._count, 2 * self._count], axis=1)
        last = np.arange(self._count) == self._count - 1
        sums = [self._layers.transpose(np.outer(column, last)).sum(axis=1) for column in shared.T]
        return np.column_stack([*map(self._layers.transpose, layered), *sums])


@dataclass(frozen=True, eq=False)
class LogRows:
    """The rows B m - b. There are few, so B is stored.

    As in H, a sounding with no ground at a segment adds nothing on either side.
    """

    matrix: sparse.csc_array  # (segment, sounding x parameter)
    observed: Floats  # log10 S/m, times the coverage
    coverage: Floats
    owner: Integers  # each segment's log
    distance: Floats  # from each log to its nearest sounding
    names: list[str]  # of the logs
    weight: float = 0.0  # W_b


def log_rows(
    logs: Sequence[BoreholeLog],
    placement: Placement,
    depth_top: Floats,
    parameters: int,
    options: AllAtOnce,
) -> LogRows:
    """Cut each log as its nearest sounding's layers are. `depth_top` is (sounding, layer)."""
    width = len(placement) * parameters
    blocks, observed = [sparse.csr_array((0, width))], [np.empty(0)]
    owner, nearest_distance = [], []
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
        share = np.maximum(overlap, 0) / (bottom - top)[:, None, None]
        share *= (weight / weight.sum())[:, None]
        reached = share.any(axis=(1, 2))
        share = share[reached]
        row, sounding, layer = np.nonzero(share)
        entries = (share[row, sounding, layer], (row, near[sounding] * parameters + layer))
        blocks.append(sparse.csr_array(entries, shape=(len(share), width)))
        observed.append(values[reached])
        owner += [index] * len(share)
    matrix = sparse.vstack(blocks, format="csc")
    coverage = matrix @ np.ones(width)
    covered, owners = coverage * np.concatenate(observed), np.array(owner, dtype=np.int64)
    names = [log.name or f"log {index + 1}" for index, log in enumerate(logs)]
    return LogRows(matrix, covered, coverage, owners, np.array(nearest_distance), names)


@dataclass(frozen=True, eq=False)
class RankPlan:
    """One rank's share of the survey's problem. Its size does not grow with the rest."""

    problem: Problem
    neighbourhood: Neighbourhood
    sketch: Neighbourhood | None  # with wider groups, which is enough for a loose solve
    logs: LogRows
    options: AllAtOnce  # with its weights filled in
    alone: SoundingSolver  # each sounding's own terms, and when to stop
    takes_strides: bool  # whether an iteration may span several of the paper's


class SurveyNorm:
    """Each sounding's own terms, plus the lateral and the log term that couple them."""

    def __init__(self, plan: RankPlan, ranks: Ranks, threads: int) -> None:
        self.own, self.ranks = model_norm(plan.problem, plan.alone.regularisation), ranks
        parameters, layers = plan.problem.parameters, plan.neighbourhood.edges.shape[1] - 1
        self.compared = slice(0, max(parameters.earth.stop, layers))  # the parameters that H ties
        self.lateral_weight, self.logs = (plan.options.lateral_weight or 0.0) / layers, plan.logs

        def operator(near: Neighbourhood) -> LateralOperator | ChargeableLateral:
            by_layer = LateralOperator(near, ranks, threads)
            return ChargeableLateral(by_layer) if self.compared.stop > layers else by_layer

        # The gradient decides where the iteration leads, so only that needs H itself.
        self.lateral = operator(plan.neighbourhood)
        self.sketch = operator(plan.sketch) if plan.sketch else self.lateral
        self._log_matrix = plan.logs.matrix.tocsr()
        self.row_weights: Floats | float = 1.0  # on the squares of the lateral rows
        self.node_blocks = self._node_blocks() if self.lateral_weight else None

    def reweighted(self, own: ModelNorm, row_weights: Floats) -> "SurveyNorm":
        other = copy.copy(self)
        other.own, other.row_weights = own, row_weights
        other.node_blocks = other._node_blocks() if self.lateral_weight else None
        return other

    def _node_blocks(self) -> Floats:
        """Return this rank's share of all but the flat-ground lateral term, on the coarse grid."""
        hats, kinds, compared = self.lateral.hats, self.own.kind, self.compared
        entries = np.ones(len(kinds)), kinds, np.arange(len(kinds) + 1)
        by_kind = sparse.csr_array(entries, (len(kinds), len(self.own.hessians)))
        blocks = lump(by_kind.T @ hats, self.own.hessians[:, compared, compared])
        logs = (self.logs.coverage @ self._log_matrix).reshape(-1, self.own.hessians.shape[1])
        blocks += self.logs.weight * lump(hats, logs[:, compared])[:, None] * np.eye(compared.stop)
        return np.asarray(blocks + self.lateral_weight * self.sketch.relief_blocks)

    def log_product(self, vector: Floats) -> Floats:
        """Return B times the vector, the same on every rank."""
        return np.asarray(self.ranks.total(self._log_matrix @ vector.ravel()))

    def log_residual(self, model: Floats) -> Floats:
        return self.log_product(model) - self.logs.observed

    def lateral_term(self, model: Floats) -> Floats:
        """Return each sounding's part in the lateral term."""
        squares = self.row_weights * self.lateral.apply(model[:, self.compared]) ** 2
        return np.asarray(self.lateral_weight * np.sum(squares, axis=1))

    def coupling(self, vector: Floats, log_rows: Floats, is_sketched: bool) -> Floats:
        """Return H' H vector + B' W_b log_rows."""
        out = (self._log_matrix.T @ (self.logs.weight * log_rows)).reshape(vector.shape)
        if self.lateral_weight:
            lateral = self.sketch if is_sketched else self.lateral
            rows = lateral.apply(vector[:, self.compared])
            rows *= self.lateral_weight * self.row_weights
            out[:, self.compared] += lateral.transpose(rows)
        return np.asarray(out)

    def gradient(self, model: Floats) -> Floats:
        """Return half the norm's gradient."""
        own = self.own(model, np.arange(len(model)))[1]
        return own + self.coupling(model, self.log_residual(model), is_sketched=False)
