"""Reads through a job's records once: to choose among them, and to name what looks wrong in any."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aem._arrays import Flags, Floats, Integers
from aem._progress import tracked
from aem.errors import InputError, counted, warn
from aem.formats.gis import is_inside, read_polygons
from aem.formats.places import Places
from aem.formats.tables.line_field import LineField
from aem.formats.tables.table import ROWS_AT_ONCE, Records, Source
from aem.jobs.reading.block_reader import BlockReader
from aem.jobs.reading.load import require_file
from aem.jobs.reading.screening import screened
from aem.jobs.reading.spec import Input
from aem.survey.line_names import number_in, number_text
from aem.survey.screening import warn_of_strays
from aem.survey.survey import POSITIONS, Positions, fiducials

_LINES = re.compile(r"(\d+(?:\.\d*)?)(?::(\d+(?:\.\d*)?))?")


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
    """The records to invert, how to read their lines if a field gives those, and where they are."""
    count = source.count()
    records = range(spec.first_record - 1, min(spec.last_record or count, count), spec.subsample)
    if not records:
        raise InputError(
            f"{places('input', 'first_record')}no record is chosen, from {spec.first_record} to "
            f"{spec.last_record or 'the end'}; {spec.file} has records 1 to {count}"
        )
    needs = {"lines": ["line"] * bool(spec.lines), "polygon": ["x", "y"] * bool(spec.polygon)}
    for key, names in needs.items():
        if missing := [name for name in names if name not in reader.positions]:
            raise InputError(
                f"{places('input', key)}this needs each sounding's {' and '.join(missing)}; "
                "name that field in the input"
            )

    overview, chosen = _overview(source, records, reader), np.ones(len(records), dtype=bool)
    if spec.lines:
        chosen &= _on_lines(overview, spec.lines, places("input", "lines"))
    if spec.polygon:
        require_file(spec.polygon, places("input", "polygon"))
        chosen &= is_inside(
            overview.written["x"], overview.written["y"], read_polygons(spec.polygon)
        )
    if not chosen.any():
        values = overview.places | overview.written
        known = {
            name: values[name][np.isfinite(values[name])]
            for name in (*needs["lines"], *needs["polygon"])
        }
        spans = [
            f"{name} from {one.min():.10g} to {one.max():.10g}"
            for name, one in known.items()
            if len(one)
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
    line_names = overview.line.names if overview.line else {}
    return (
        np.asarray(records)[rows] if spec.lines or spec.polygon else records,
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
        for name, one in bounds.items():
            columns[name].append(np.broadcast_to(one(table), len(table)).copy())
        if table._lines is not None:
            columns["file lines"].append(table._lines)
        if line:
            codes = [words.setdefault(word, len(words)) for word in line.words(table)]
            columns["words"].append(np.array(codes))
        for name, value, rows in screened(table, reader.needed())[1]:
            nulls[name, value].append(index * ROWS_AT_ONCE + rows)
    found = {name: np.concatenate(parts) for name, parts in columns.items()}
    if line:
        line = line.numbered(words)
        found["line"] = np.array([line.numbers.get(word, np.nan) for word, _ in words])[
            found["words"]
        ]
    unknown = np.full(len(records), np.nan)
    return _Overview(
        source.schema.path,
        {name: found.get(name, unknown) for name in POSITIONS},
        {name: found.get(f"written {name}", unknown) for name in ("x", "y")},
        found.get("file lines"),
        np.asarray(records),
        line,
        {key: np.unique(np.concatenate(parts)) for key, parts in nulls.items()},
    )


def _warn_of_nulls(overview: _Overview, chosen: Flags) -> None:
    for (name, value), rows in list(overview.nulls.items())[:20]:
        if len(rows := rows[chosen[rows]]):
            warn(
                f"{overview.place(rows[0])}: {name} holds {value:.10g}, which looks like a null, "
                f"and is read as one in {counted(len(rows), 'record')}; declare it in the header, "
                f"or set null = {value:.10g} under [input] in a TOML job"
            )


def _on_lines(overview: _Overview, wanted: Sequence[float | str], place: str) -> Flags:
    """A number also chooses the lines that have it in their names, such as L1010 and T1010."""
    line, names = overview.places["line"], overview.line.names if overview.line else {}
    chosen, absent = np.zeros(len(line), dtype=bool), []
    for one in wanted:
        text = re.sub(r"\s", "", one) if isinstance(one, str) else number_text(one)
        numbers = [
            n for n, name in names.items() if re.sub(r"\s", "", name).lower() == text.lower()
        ]
        match = _LINES.fullmatch(text)
        if match and not (numbers and isinstance(one, str)):
            first, last = float(match[1]), float(match[2] or match[1])
            numbers = [n for n, name in names.items() if first <= number_in(name) <= last]
            found = np.isin(line, numbers) if names else (line >= first) & (line <= last)
        elif names:
            found = np.isin(line, numbers)
        else:
            raise InputError(f"{place}'{text}' is not a line; give a number, or first:last")
        absent += [] if found.any() else [text]
        chosen |= found
    if absent and chosen.any():
        warn(f"{place}there is no sounding on line {', '.join(absent)}")
    return chosen
