"""The variables of a result, as plain arrays. `aem.survey.dataset` makes a Dataset of them."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats, Integers
from aem._version import __version__
from aem.physics.earth import depth_to_top
from aem.physics.system import AnySystem, systems_text
from aem.survey.culling import CULLED

FORMAT_VERSION = 1

State = TypeVar("State")


class Status(enum.IntEnum):
    """Why a sounding's inversion ended."""

    FITTED = 0
    STALLED = 1
    ITERATION_LIMIT = 2
    BAD_INPUT = 3
    FAILED = 4


class Flagged(enum.IntEnum):
    """Whether a sounding was unlike anything in an amortised posterior's prior, and what it got."""

    NO = 0
    GIVEN_THE_PRIOR = 1
    SAMPLED = 2


REASONS = {
    Status.FITTED: "reached the target misfit",
    Status.STALLED: "the misfit stopped falling",
    Status.ITERATION_LIMIT: "reached the limit on iterations",
    Status.FAILED: "the misfit of the starting model is not finite",
}
WITHIN_NOISE = "fitted as well as the noise allows"  # of a fit that is above the target by chance


class Variable(NamedTuple):
    dims: tuple[str, ...]
    data: NDArray[Any]
    attrs: dict[str, Any]

    @property
    def by_sounding(self) -> bool:
        return self.dims[:1] == ("sounding",)


Variables = dict[str, Variable]


def variable(
    dims: str, data: NDArray[Any], meaning: str, units: str = "", **attrs: Any
) -> Variable:
    """`dims` are separated by spaces."""
    described = {"long_name": meaning} | ({"units": units} if units else {}) | attrs
    return Variable(tuple(dims.split()), data, described)


def earth_variables(conductivity: Floats, thickness: Floats) -> Variables:
    """As in ga-aem, the halfspace repeats the thickness above it, so that sections can be drawn."""
    last = thickness[:, -1:] if thickness.shape[1] else np.full((len(thickness), 1), np.nan)
    dims, drawn = "sounding layer", "thickness; the halfspace repeats the one above"
    return {
        "conductivity": variable(dims, conductivity, "conductivity", "S/m"),
        "thickness": variable(dims, np.hstack([thickness, last]), drawn, "m"),
        "depth_top": variable(dims, depth_to_top(thickness), "depth to the layer's top", "m"),
    }


def join(blocks: Sequence[Variables]) -> Variables:
    """Blocks of soundings, end to end."""
    return {
        name: first._replace(data=np.concatenate([block[name].data for block in blocks]))
        if first.by_sounding
        else first
        for name, first in blocks[0].items()
    }


def failures(found: Variables) -> Integers:
    """The soundings that were not inverted, unless that is because they were culled.

    A result without `status` gives only those that were not inverted a reason.
    """
    reasons = found["reason"].data
    is_bad = found["status"].data >= Status.BAD_INPUT if "status" in found else reasons != ""
    rows = np.flatnonzero(is_bad)
    return rows[[not one.startswith(CULLED) for one in reasons[rows]]]


def block_slices(count: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def take(variables: Variables, rows: slice | Integers) -> Variables:
    return {
        name: one._replace(data=one.data[rows]) if one.by_sounding else one
        for name, one in variables.items()
    }


def state_variables(state: object) -> Variables:
    """An iteration's state as a checkpoint holds it. Its field `history` has rows of numbers."""
    return {name: Variable((), np.asarray(one), {}) for name, one in vars(state).items()}


def restored(kind: Callable[..., State], row: Callable[..., object], kept: Variables) -> State:
    values = {name: one.data if one.data.ndim else one.data.item() for name, one in kept.items()}
    return kind(**values | {"history": tuple(row(*one) for one in kept["history"].data.tolist())})


def result_attributes(method: str, job: str, systems: Sequence[AnySystem] = ()) -> dict[str, Any]:
    return {
        "aem_version": __version__,
        "format_version": FORMAT_VERSION,
        "method": method,
        "job": job,
    } | ({"systems": systems_text(systems)} if systems else {})
