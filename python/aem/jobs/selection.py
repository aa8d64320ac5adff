"""Reads through a job's records once: to choose among them, and to name what looks wrong in any."""

from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aem._arrays import Flags, Floats, Integers
from aem._progress import tracked
from aem.errors import InputError, counted, warn
from aem.formats.gis import is_inside, read_polygons
from aem.formats.places import Places, require_file
from aem.formats.tables.line_field import LineField
from aem.formats.tables.table import ROWS_AT_ONCE, Records, Source
from aem.jobs.reader import BlockReader, screened
from aem.jobs.spec import Input
from aem.survey.line_names import on_lines
from aem.survey.screening import warn_of_strays
from aem.survey.survey import POSITIONS, Positions, fiducials

_NEEDS = {"lines": ("line",), "polygon": ("x", "y")}  # the positions by which each key chooses
_MOST_NULLS = 20  # that are warned of


@dataclass(frozen=True)
class _Overview:
    """A few numbers for each record."""

    path: Path
    places: dict[str, Floats]  # line, fiducial, x, y and elevation
    written: dict[str, Floats]  # x and y in the file's own units
    file_lines: Integers | None
    records: Integers
    line: LineField | None
    nulls: dict[tuple[str, float], Integers]  # the rows that hold each, by field and value

    def place(self, row: int) -> str:
        if self.file_lines is None:
            return f"{self.path.name}, record {self.records[row] + 1}"
        return f"{self.path.name}, line {self.file_lines[row]}"


def choose_records(
    spec: Input, places: Places, source: Source, reader: BlockReader
) -> tuple[Records, LineField | None, Positions]:
    """Return the records to invert, how to read their lines, and where they lie."""
    count = source.count()
    records = range(spec.first_record - 1, min(spec.last_record or count, count), spec.subsample)
    if not records:
        raise InputError(
            f"{places('input', 'first_record')}no record is chosen, from {spec.first_record} to "
            f"{spec.last_record or 'the end'}; {spec.file} has records 1 to {count}"
        )
    needs = {key: names for key, names in _NEEDS.items() if getattr(spec, key)}
    for key, names in needs.items():
        if missing := [name for name in names if name not in reader.positions]:
            raise InputError(
                f"{places('input', key)}this needs each sounding's {' and '.join(missing)}; "
                "name that field in the input"
            )

    overview, chosen = _overview(source, records, reader), np.ones(len(records), dtype=bool)
    line_names = overview.line.names if overview.line else {}
    if spec.lines:
        chosen &= on_lines(
            overview.places["line"], line_names, spec.lines, places("input", "lines")
        )
    if spec.polygon:
        require_file(spec.polygon, places("input", "polygon"))
        chosen &= is_inside(
            overview.written["x"], overview.written["y"], read_polygons(spec.polygon)
        )
    if not chosen.any():
        values = overview.places | overview.written
        spans = [
            f"{name} from {np.nanmin(values[name]):.10g} to {np.nanmax(values[name]):.10g}"
            for names in needs.values()
            for name in names
            if np.isfinite(values[name]).any()
        ]
        raise InputError(
            f"{places('input', 'polygon' if spec.polygon else 'lines')}no sounding is chosen; "
            f"{spec.file.name} has {', '.join(spans) or 'only nulls'}"
        )
    _warn_of_nulls(overview, chosen)
    rows = np.flatnonzero(chosen)
    x, y, elevation = (overview.places[name][rows] for name in ("x", "y", "elevation"))
    warn_of_strays(x, y, elevation, lambda row: overview.place(rows[row]))
    fiducial = fiducials(overview.places["fiducial"], overview.records)[rows]
    return (
        np.asarray(records)[rows] if needs else records,
        overview.line,
        Positions(overview.places["line"][rows], fiducial, x, y, line_names),
    )


def _overview(source: Source, records: range, reader: BlockReader) -> _Overview:
    bound = reader.positions.get("line")
    line = (
        LineField.of(source.schema, bound.field)
        if bound and bound.field and bound.is_plain
        else None
    )
    bounds = dict(reader.positions)
    bounds |= {f"written {k}": replace(v, unit=None) for k, v in bounds.items() if k in ("x", "y")}
    columns: dict[str, list[np.ndarray]] = defaultdict(list)
    nulls: dict[tuple[str, float], list[Integers]] = defaultdict(list)
    words: dict[tuple[str, float], int] = {}
    blocks = (line.reading(source) if line else source).blocks(records, ROWS_AT_ONCE)
    for index, table in tracked(blocks, len(records), "records read", ROWS_AT_ONCE):
        for name, position in bounds.items():
            columns[name].append(np.broadcast_to(position(table), len(table)).copy())
        if table._lines is not None:
            columns["file lines"].append(table._lines)
        if line:
            codes = [words.setdefault(word, len(words)) for word in line.words(table)]
            columns["words"].append(np.array(codes))
        for name, value, rows in screened(table, reader.needed())[1]:
            nulls[name, value].append(index * ROWS_AT_ONCE + rows)
    whole = {name: np.concatenate(parts) for name, parts in columns.items()}
    if line:
        line = line.numbered(words)
        numbers = np.array([line.numbers.get(word, np.nan) for word, _ in words])
        whole["line"] = numbers[whole["words"]]
    unknown = np.full(len(records), np.nan)
    return _Overview(
        source.schema.path,
        {name: whole.get(name, unknown) for name in POSITIONS},
        {name: whole.get(f"written {name}", unknown) for name in ("x", "y")},
        whole.get("file lines"),
        np.asarray(records),
        line,
        {key: np.unique(np.concatenate(parts)) for key, parts in nulls.items()},
    )


def _warn_of_nulls(overview: _Overview, chosen: Flags) -> None:
    for (name, value), rows in list(overview.nulls.items())[:_MOST_NULLS]:
        rows = rows[chosen[rows]]
        if len(rows):
            warn(
                f"{overview.place(rows[0])}: {name} holds {value:.10g}, which looks like a null, "
                f"and is read as one in {counted(len(rows), 'record')}; declare it in the header, "
                f"or set null = {value:.10g} under [input] in a TOML job"
            )
