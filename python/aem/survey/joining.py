"""Several surveys as one: all their systems, with null data where a system was not flown."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem.errors import warn
from aem.physics.geometry import ELEMENTS, Geometry
from aem.spatial.crs import to_crs
from aem.survey.line_names import number_text
from aem.survey.observations import Observations, altered, flown_soundings
from aem.survey.survey import POSITIONS, Positions, Survey

Renaming = dict[float, tuple[float, str]]  # from a line's number, to its new number and name
_APART = 10_000.0  # m; no constraint between surveys reaches so far


def lines_apart(surveys: Sequence[Positions]) -> list[Renaming] | None:
    """Rename lines so that no two surveys share one. Return None if their numbers suffice."""
    numbers = [np.unique(own.line[np.isfinite(own.line)]).tolist() for own in surveys]
    step = 10.0 ** len(f"{max((abs(n) for own in numbers for n in own), default=0):.0f}")
    is_named = any(name for own in surveys for name in own.line_names.values())
    renamings: list[Renaming] = []
    taken: dict[float, str] = {}
    for index, positions in enumerate(surveys):
        names = {n: positions.line_names.get(n) or number_text(n) for n in numbers[index]}
        if names.keys() & taken.keys() or set(names.values()) & set(taken.values()):
            renaming = {n: (n + index * step, f"{name}-{index + 1}") for n, name in names.items()}
            is_named = True
        else:
            renaming = {number: (number, name) for number, name in names.items()}
        renamings.append(renaming)
        taken |= dict(renaming.values())
    return renamings if is_named else None


def warn_if_apart(
    first: Positions, first_crs: str, other: Positions, crs: str, place: str, whose: str
) -> None:
    """Warn if another survey lies so far from the first that one of their CRSs may be wrong."""
    gaps = [
        max(np.nanmin(a) - np.nanmax(b), np.nanmin(b) - np.nanmax(a))
        for a, b in zip(to_crs(other.x, other.y, crs, first_crs), (first.x, first.y), strict=True)
        if np.isfinite(a).any() and np.isfinite(b).any()
    ]
    if max(gaps, default=0) > _APART:
        warn(
            f"{place}this survey lies {max(gaps) / 1e3:,.0f} km from {whose}, so nothing ties "
            "them; give each its crs"
        )


def _padded(data: Observations, survey: int, before: int, after: int) -> Observations:
    """Return one survey's data with nulls for so many soundings of the others."""

    def pad(values: NDArray[Any]) -> NDArray[Any]:
        widths = [(before, after)] + [(0, 0)] * (values.ndim - 1)
        return np.pad(values, widths, constant_values=np.nan if values.dtype.kind == "f" else 0)

    parts: dict[str, Any] = {
        name: {component: pad(values) for component, values in part.items()}
        for name, part in vars(data).items()
        if isinstance(part, dict)
    }
    if data.height_offset is not None:
        parts["height_offset"] = pad(data.height_offset)
    is_flown = pad(flown_soundings(data))
    return altered(data, **parts, _survey=survey + data._survey, _is_flown=is_flown)


def join_surveys(surveys: Sequence[Survey], renamings: list[Renaming] | None = None) -> Survey:
    """Put surveys end to end, in the first one's CRS.

    If these are only parts of the surveys, give the `renamings` that `lines_apart` found for all.
    """
    ends, crs = np.cumsum([0, *map(len, surveys)]).tolist(), surveys[0].crs

    def joined(values: Sequence[ArrayLike]) -> NDArray[Any]:
        return np.concatenate(list(map(np.broadcast_to, values, map(len, surveys))))

    places = {name: joined([getattr(own, name) for own in surveys]) for name in POSITIONS}
    projected = [to_crs(np.array(own.x), np.array(own.y), own.crs, crs) for own in surveys]
    places["x"], places["y"] = map(joined, zip(*projected, strict=True))
    if renamings := renamings or lines_apart(list(map(Positions.of, surveys))):
        lines = [
            renaming.get(number, (np.nan, ""))
            for survey, renaming in zip(surveys, renamings, strict=True)
            for number in np.asarray(survey.line).tolist()
        ]
        places["line"], places["line_name"] = map(np.array, zip(*lines, strict=True))
    observations: list[Observations] = []
    for index, survey in enumerate(surveys):
        number = observations[-1]._survey + 1 if observations else 0
        before, after = ends[index], ends[-1] - ends[index + 1]
        observations += [_padded(data, number, before, after) for data in survey.observations]
    geometry = (joined([getattr(own.geometry, name) for own in surveys]) for name in ELEMENTS)
    record = joined([np.asarray(own.record) for own in surveys])
    return Survey(observations, Geometry(*geometry), record=record, **places, crs=crs)
