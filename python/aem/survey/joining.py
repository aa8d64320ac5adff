"""Several surveys as one: all their systems, with null data where a system was not flown."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem.physics.geometry import ELEMENTS, Geometry
from aem.survey.line_names import number_text
from aem.survey.survey import POSITIONS, Observations, Survey, altered

Renaming = dict[float, tuple[float, str]]  # from a line's number, to its new number and name


def lines_apart(surveys: Sequence[Mapping[float, str]]) -> list[Renaming] | None:
    """Keeps the lines of different surveys apart. None if their numbers already do that.

    Each survey maps its lines' numbers to their names, which may be empty.
    """
    found: list[Renaming] = []
    taken: dict[float, str] = {}
    step = 10.0 ** len(f"{max((abs(n) for one in surveys for n in one), default=0):.0f}")
    is_named = any(name for one in surveys for name in one.values())
    for index, lines in enumerate(surveys):
        names = {number: name or number_text(number) for number, name in lines.items()}
        if names.keys() & taken.keys() or set(names.values()) & set(taken.values()):
            found.append({n: (n + index * step, f"{one}-{index + 1}") for n, one in names.items()})
            is_named = True
        else:
            found.append({number: (number, name) for number, name in names.items()})
        taken |= dict(found[-1].values())
    return found if is_named else None


def _lines_of(survey: Survey) -> dict[float, str]:
    names = [""] * len(survey) if survey.line_name is None else np.asarray(survey.line_name)
    pairs = zip(np.asarray(survey.line).tolist(), names, strict=True)
    return {number: name for number, name in pairs if np.isfinite(number)}


def _padded(one: Observations, survey: int, before: int, after: int) -> Observations:
    def pad(values: NDArray[Any]) -> NDArray[Any]:
        widths = [(before, after)] + [(0, 0)] * (values.ndim - 1)
        return np.pad(values, widths, constant_values=np.nan if values.dtype.kind == "f" else 0)

    parts: dict[str, Any] = {
        name: {component: pad(values) for component, values in part.items()}
        for name, part in vars(one).items()
        if isinstance(part, dict)
    }
    if one.height_offset is not None:
        parts["height_offset"] = pad(one.height_offset)
    return altered(one, **parts, _survey=survey, _is_flown=pad(np.ones(len(one), dtype=bool)))


def join_surveys(surveys: Sequence[Survey], renamings: list[Renaming] | None = None) -> Survey:
    """End to end. `renamings` are from `lines_apart`, if these are only parts of the surveys."""
    ends = np.cumsum([0, *map(len, surveys)]).tolist()

    def joined(values: Sequence[ArrayLike]) -> NDArray[Any]:
        return np.concatenate(list(map(np.broadcast_to, values, map(len, surveys))))

    places = {name: joined([getattr(one, name) for one in surveys]) for name in POSITIONS}
    if renamings := renamings or lines_apart(list(map(_lines_of, surveys))):
        lines = [
            renaming.get(number, (np.nan, ""))
            for one, renaming in zip(surveys, renamings, strict=True)
            for number in np.asarray(one.line).tolist()
        ]
        places["line"], places["line_name"] = map(np.array, zip(*lines, strict=True))
    return Survey(
        [
            _padded(one, index, ends[index], ends[-1] - ends[index + 1])
            for index, survey in enumerate(surveys)
            for one in survey.observations
        ],
        Geometry(*(joined([getattr(one.geometry, name) for one in surveys]) for name in ELEMENTS)),
        record=joined([np.asarray(one.record) for one in surveys]),
        **places,
    )
