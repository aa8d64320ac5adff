"""The terms of the model norm that tie a bunch together.

Models here are (bunch, sounding, parameter). Each term gives its value and half its gradient, and
adds its Gauss-Newton part to Hessians of (bunch, sounding, parameter, sounding, parameter).
"""

from dataclasses import dataclass

import numpy as np

from aem._arrays import Floats, Integers
from aem.inversion.problem import Problem
from aem.methods.bunches.options import Bunches

OFFSETS = ("txrx_dx", "txrx_dy", "txrx_dz")
# The soundings that one row of each constraint takes.
LEAST_SOUNDINGS = {
    "similarity": 2,
    "slope": 2,
    "curvature": 3,
    "curvature-of-change": 3,
    "fourth-difference": 5,
}
_NEAREST = 0.1  # m; soundings at one place are taken to be this far apart


def _stencils(kind: str, gaps: Floats) -> tuple[Floats, slice]:
    """(bunch, row, sounding), from the distances between neighbours; and each row's sounding."""
    count = gaps.shape[1] + 1
    each = np.broadcast_to(np.eye(count), (len(gaps), count, count))
    if kind == "similarity":
        return (count * each - 1) / (count - 1), slice(None)
    if kind == "fourth-difference":
        spacing = np.lib.stride_tricks.sliding_window_view(gaps, 4, axis=1).mean(axis=2)
        return np.diff(each, 4, axis=1) / spacing[..., None], slice(2, -2)
    slope = np.diff(each, axis=1) / gaps[..., None]
    return (slope, slice(1, None)) if kind == "slope" else (np.diff(slope, axis=1), slice(1, -1))


@dataclass(frozen=True, eq=False)
class Lateral:
    columns: slice  # of the parameters that it ties
    rows: Floats  # (bunch, parameter, row, sounding), with their weight
    origin: Floats  # (bunch, sounding, parameter), from which those are measured

    @classmethod
    def of(cls, problem: Problem, group: str, kind: str, weight: float, gaps: Floats) -> "Lateral":
        """`problem` has the soundings of each bunch in turn."""
        columns = problem.parameters.groups[group]
        reference, std = (
            one[:, columns].reshape(len(gaps), gaps.shape[1] + 1, -1)
            for one in (problem.reference, problem.std)
        )
        stencils, own = _stencils(kind, np.maximum(gaps, _NEAREST))
        scale = (
            std[:, own]
            if group == "geometry" or kind == "similarity"
            else np.ones_like(std[:, own])
        )
        rows = np.einsum("brs,brp->bprs", stencils, np.sqrt(weight / scale[0].size) / scale)
        return cls(columns, rows, reference * (kind == "curvature-of-change"))

    def __call__(self, model: Floats, bunches: Integers) -> tuple[Floats, Floats]:
        rows, gradient = self.rows[bunches], np.zeros(model.shape)
        values = np.einsum("bprs,bsp->bpr", rows, model[..., self.columns] - self.origin[bunches])
        gradient[..., self.columns] = np.einsum("bprs,bpr->bsp", rows, values)
        return np.sum(values**2, axis=(1, 2)), gradient

    def add_to(self, hessians: Floats) -> None:
        own = np.einsum("bspzp->bpsz", hessians[:, :, self.columns, :, self.columns])
        own += self.rows.swapaxes(2, 3) @ self.rows


@dataclass(frozen=True, eq=False)
class Cable:
    """A bird swings on its cable, so its distance is known far better than its position."""

    solved: dict[int, int]  # the parameter of each of the three offsets that has one
    offsets: Floats  # (bunch, sounding, 3), for the others
    wanted: Floats | None  # the lengths; None for the mean of the bunch's own
    weight: float

    @classmethod
    def of(cls, problem: Problem, given: Floats, options: Bunches) -> "Cable":
        """`given` has the lengths in the input, (bunch, sounding)."""
        places = problem.parameters.nuisances
        solved = {axis: places[name] for axis, name in enumerate(OFFSETS) if name in places}
        offsets = np.column_stack([problem.element(name) for name in OFFSETS]).reshape(
            *given.shape, 3
        )
        wanted = {"input": given, "input-mean": given.mean(axis=1, keepdims=True)}
        weight = options.cable_weight / options.cable_std**2 / given.shape[1]
        return cls(solved, offsets, wanted.get(options.cable_constraint), weight)

    def _lengths(self, model: Floats, bunches: Integers) -> tuple[Floats, Floats]:
        """With their derivatives by the offsets that are solved for."""
        offsets = self.offsets[bunches]
        offsets[..., list(self.solved)] = model[..., list(self.solved.values())]
        lengths = np.maximum(np.linalg.norm(offsets, axis=2), 1e-9)
        return lengths, offsets[..., list(self.solved)] / lengths[..., None]

    def __call__(self, model: Floats, bunches: Integers) -> tuple[Floats, Floats]:
        (lengths, rates), gradient = self._lengths(model, bunches), np.zeros(model.shape)
        error = lengths - (
            lengths.mean(axis=1, keepdims=True) if self.wanted is None else self.wanted[bunches]
        )
        gradient[..., list(self.solved.values())] = self.weight * error[..., None] * rates
        return self.weight * np.sum(error**2, axis=1), gradient

    def add_to(self, hessians: Floats, model: Floats, bunches: Integers) -> None:
        rates, count = self._lengths(model, bunches)[1], model.shape[1]
        ties = self.weight * (np.eye(count) - (self.wanted is None) / count)
        for i, row in enumerate(self.solved.values()):
            for j, column in enumerate(self.solved.values()):
                hessians[:, :, row, :, column] += ties * rates[:, :, None, i] * rates[:, None, :, j]
