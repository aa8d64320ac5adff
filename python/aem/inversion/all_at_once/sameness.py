"""The operator H of Eq. 8: each layer minus its neighbours' average over the same elevations."""

import numpy as np
from scipy import sparse

from aem import _core
from aem._arrays import Floats, Integers
from aem.inversion.all_at_once.coarse import hat_functions, lump
from aem.inversion.options import AllAtOnce
from aem.inversion.placement import Placement
from aem.inversion.ranks import Halo, Ranks


def find_links(
    placement: Placement, rows: Integers, options: AllAtOnce
) -> tuple[Integers, Integers, Integers, Floats]:
    """For these rising rows: offsets into the links, and each link's first row, end and weight."""
    located = rows[rows < len(placement.x)]
    offsets, *links = placement.tree().links(
        located, options.radius, options.power, options.grouping
    )
    return np.pad(offsets, (0, len(rows) - len(located)), mode="edge"), *links  # type: ignore[return-value]


class Sameness:
    """H m = c m - N m, where N sums the neighbours and c = N 1 is the share of them with ground.

    So a neighbour with no ground at some elevations adds nothing on either side, and a uniform
    earth gives zero under any topography. Distant neighbours act through groups: a group is a
    column that holds its members' mean at each elevation, and has their summed weight.
    """

    def __init__(
        self, placement: Placement, edges: Floats, options: AllAtOnce, ranks: Ranks, threads: int
    ) -> None:
        """`edges` are the elevations of all layer boundaries, (sounding, layer + 1)."""
        count = len(placement)
        own = np.arange(*ranks.bounds(count)[ranks.rank : ranks.rank + 2])
        offsets, begin, end, weight = find_links(placement, own, options)
        is_group = end - begin > 1
        keys, group = np.unique(begin[is_group] * (count + 1) + end[is_group], return_inverse=True)
        first, sizes = keys // (count + 1), keys % (count + 1) - keys // (count + 1)
        starts = np.r_[0, np.cumsum(sizes)]
        members = np.arange(starts[-1]) + np.repeat(first - starts[:-1], sizes)

        used = np.zeros(count, dtype=bool)
        used[own] = used[begin] = used[members] = True
        needed, position = np.flatnonzero(used), np.cumsum(used) - 1
        self._halo = Halo(ranks, count, needed)
        group_edges = _group_edges(edges, members, starts)
        shares = np.repeat(1 / sizes, sizes)
        self._groups = _core.Resampler(
            group_edges, edges[needed, :-1], starts, position[members], shares, threads
        )
        source = position[begin]
        source[is_group] = len(needed) + group
        tops = np.vstack([edges[needed, :-1], group_edges[:, :-1]])
        self._neighbours = _core.Resampler(edges[own], tops, offsets, source, weight, threads)

        self.coverage = self._average(np.ones((len(own), tops.shape[1])))
        self.isolated = int(np.count_nonzero(np.diff(offsets) == 0))
        # Others' rows hold this sounding about as its own rows hold them.
        squares = np.bincount(
            np.repeat(np.arange(len(own)), np.diff(offsets)), weight**2 / (end - begin), len(own)
        )
        self.diagonal = self.coverage**2 + self.coverage * squares[:, None]  # of H' H, roughly

        # For the coarse solver: the grid's functions, and H' H between them on flat ground.
        hats = hat_functions(placement, options.radius)
        self.hats = hats[own]
        means = sparse.csr_array((shares, members, starts), shape=(len(sizes), count)) @ hats
        links = sparse.csr_array((weight, source, offsets), shape=(len(own), len(tops)))
        rows = sparse.diags_array(links.sum(axis=1)) @ self.hats - links @ sparse.vstack(
            [hats[needed], means], format="csr"
        )
        self.hat_energy = sparse.csr_array(ranks.total(rows.T @ rows))

    def relief_blocks(self) -> Floats:
        """What topography adds to H' H for a model that follows the ground, at each node."""
        count, layers = self.coverage.shape
        columns = np.empty((count, layers, layers), dtype=np.float32)
        for k, layer in enumerate(np.eye(layers)):
            columns[:, k] = self.apply(np.tile(layer, (count, 1)))
        return lump(self.hats.astype(np.float32), columns @ columns.transpose(0, 2, 1)).astype(
            float
        )

    def _average(self, model: Floats) -> Floats:
        columns = self._halo.gather(model)
        return self._neighbours.apply(np.vstack([columns, self._groups.apply(columns)]))

    def apply(self, model: Floats) -> Floats:
        return self.coverage * model - self._average(model)

    def transpose(self, rows: Floats) -> Floats:
        columns, groups = np.split(self._neighbours.transpose(rows), [self._halo.size])
        return self.coverage * rows - self._halo.add_back(columns + self._groups.transpose(groups))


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
