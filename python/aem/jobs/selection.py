"""Chooses the records that a job inverts: by number, by flight line and by polygon."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from aem._arrays import Flags, Floats
from aem.errors import InputError, warn
from aem.formats.polygons import read_polygons
from aem.formats.table import Records, Source
from aem.jobs.load import require_file
from aem.jobs.spec import Input, Places
from aem.jobs.values import Bound

_ROWS_AT_ONCE = 4096
_LINES = re.compile(r"(\d+(?:\.\d*)?)(?::(\d+(?:\.\d*)?))?")


def choose_records(
    spec: Input, places: Places, source: Source, positions: Mapping[str, Bound]
) -> Records:
    count = source.count()
    records = range(spec.first_record - 1, min(spec.last_record or count, count), spec.subsample)
    if not records:
        raise InputError(
            f"{places('input', 'first_record')}no record is chosen, from {spec.first_record} to "
            f"{spec.last_record or 'the end'}; {spec.file} has records 1 to {count}"
        )
    needs = {"lines": ["line"] * bool(spec.lines), "polygon": ["x", "y"] * bool(spec.polygon)}
    for key, names in needs.items():
        if missing := [name for name in names if name not in positions]:
            raise InputError(
                f"{places('input', key)}this needs each sounding's {' and '.join(missing)}; "
                "name that field in the input"
            )
    if not (names := [*needs["lines"], *needs["polygon"]]):
        return records

    blocks = [
        [np.broadcast_to(positions[name](table), len(table)).copy() for name in names]
        for _, table in source.blocks(records, _ROWS_AT_ONCE)
    ]
    values = dict(zip(names, np.concatenate(blocks, axis=1), strict=True))
    chosen = np.ones(len(records), dtype=bool)
    if spec.lines:
        chosen &= _on_lines(values["line"], spec.lines, places("input", "lines"))
    if spec.polygon:
        require_file(spec.polygon, places("input", "polygon"))
        chosen &= _inside(values["x"], values["y"], spec.polygon)
    if not chosen.any():
        known = {name: one[np.isfinite(one)] for name, one in values.items()}
        spans = [
            f"{name} from {one.min():.10g} to {one.max():.10g}"
            for name, one in known.items()
            if len(one)
        ]
        raise InputError(
            f"{places('input', 'polygon' if spec.polygon else 'lines')}no sounding is chosen; "
            f"{spec.file.name} has {', '.join(spans) or 'only nulls'}"
        )
    return np.asarray(records)[chosen]


def _on_lines(line: Floats, wanted: Sequence[float | str], place: str) -> Flags:
    chosen, absent = np.zeros(len(line), dtype=bool), []
    for one in wanted:
        text = re.sub(r"\s", "", one) if isinstance(one, str) else f"{one:.15g}"
        if not (match := _LINES.fullmatch(text)):
            raise InputError(f"{place}'{text}' is not a line; give a number, or first:last")
        found = (line >= float(match[1])) & (line <= float(match[2] or match[1]))
        absent += [] if found.any() else [text]
        chosen |= found
    if absent and chosen.any():
        warn(f"{place}there is no sounding on line {', '.join(absent)}")
    return chosen


def _inside(x: Floats, y: Floats, path: Path) -> Flags:
    from matplotlib.path import Path as Outline

    points = np.column_stack([x, y])
    return np.asarray(
        np.any([Outline(one).contains_points(points) for one in read_polygons(path)], axis=0)
    )
