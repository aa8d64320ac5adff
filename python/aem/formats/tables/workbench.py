"""Aarhus Workbench's data exports, read as one record a sounding.

Workbench writes a row for each moment, which it calls a channel or a segment. Its processed data
(`_AVG_export.xyz`) have an array for each channel, such as DBDT_Ch1GT. The data of an inversion
(`_MOD_dat.xyz`) share one array, DATA, whose columns are all channels' gates in order of time.
"""

import copy
import itertools
import re
from collections.abc import Container, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aem._arrays import Flags, Floats, Integers
from aem.errors import InputError
from aem.formats.tables._tokeniser import to_number
from aem.formats.tables.fields import Field, single
from aem.formats.tables.table import (
    ROWS_AT_ONCE,
    Records,
    Schema,
    Source,
    Table,
    join_tables,
    take_rows,
)
from aem.formats.units import parse_unit, split_name, unit_names

RECEIVER_HEIGHT = "TXRX_DZ"  # the field that is added: RX_ALTITUDE minus TX_ALTITUDE
NO_COLUMN = -1  # null in every record: for a gate that the export lacks

# The names that the versions of Workbench give to each part, best first.
_NAMES = {
    "line": ("LINE_NO", "LINE"),
    "x": ("UTMX", "X"),
    "y": ("UTMY", "Y"),
    "elevation": ("ELEVATION", "TOPO"),
    "fiducial": ("FID",),
    "tx_height": ("TX_ALTITUDE", "ALT", "ALTITUDE_A-PRIORI_[M]", "ALTITUDE_A-PRIORI_[FT]"),
    "rx_height": ("RX_ALTITUDE",),
    "channel": ("CHANNEL_NO", "SEGMENT", "SEGMENTS"),
    "record": ("RECORD",),
    "area": ("TX_AREA",),
    "data": ("DBDT_Ch{}GT", "DATA", "DATA_dB/dt"),
    "std": ("DBDT_STD_Ch{}GT", "DATASTD", "DATASTD_dB/dt"),
    "in_use": ("DBDT_INUSE_Ch{}GT",),
}
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_FARTHEST = 100.0  # m between the moments of one sounding


def _find(schema: Schema, part: str, channel: int = 0) -> Field | None:
    return next(filter(None, (schema.find(name.format(channel)) for name in _NAMES[part])), None)


def _own_arrays(schema: Schema) -> list[int]:
    """The channels that have an array of their own."""
    found = (re.fullmatch(r"DBDT_Ch(\d{1,3})GT", one.name, re.I) for one in schema.grouped)
    return [int(match[1]) for match in found if match]


class WorkbenchData:
    """A record holds the first value that any of its rows has in each column.

    Behind those, it holds each channel's own row too, which `of_channel` reaches. Gates that are
    not in use are null.
    """

    @classmethod
    def of(cls, rows: Source) -> "WorkbenchData | None":
        """None if the table is not such an export."""
        data, channel = _find(rows.schema, "data"), _find(rows.schema, "channel")
        is_export = _own_arrays(rows.schema) or (data and data.bands > 1 and channel)
        return cls(rows) if is_export else None

    def __init__(self, rows: Source) -> None:
        self._rows, self.files, schema = rows, rows.files, rows.schema
        self._width = schema.columns + 1
        self._has_channel_rows = _find(schema, "channel") is not None
        self._scan()
        self.channels = [one for one in self._filled if one] or _own_arrays(schema)
        fields = [
            replace(one, units="fraction")
            if re.match(r"(?i)DBDT_STD_Ch|DATASTD", one.name)
            else one
            for one in schema.grouped
        ]
        if (height := _find(schema, "rx_height")) and _find(schema, "tx_height"):
            fields.append(single(RECEIVER_HEIGHT, schema.columns, height.units))
        self.schema = replace(schema, fields=tuple(fields), columns=self._width)

    def field(self, part: str, channel: int = 0) -> Field | None:
        """The field for a part such as "x" or "tx_height"; or a channel's "data" or "std"."""
        return _find(self.schema, part, channel)

    def of_channel(self, field: Field, channel: int) -> Field:
        """The same field, as that channel's own row has it."""
        if not self._has_channel_rows or field.is_text:
            return field
        start = (1 + list(self._filled).index(channel)) * self._width
        return replace(
            field, columns=tuple(one if one == NO_COLUMN else start + one for one in field.columns)
        )

    def filled(self, field: Field, channel: int) -> Flags:
        """Which of the field's bands ever hold a value in that channel's rows."""
        columns = self._filled.get(channel if self._has_channel_rows else 0)
        return np.zeros(field.bands, bool) if columns is None else columns[list(field.columns)]

    def data_scale(self) -> float:
        """The factor that takes the data to V/(A m^4)."""
        written = self.schema.metadata.get("DATA UNIT", "V/Am^4")
        plain = re.sub(r"[\s^*·()\[\]]", "", written).replace("⁴", "4").replace("²", "2")
        match = re.fullmatch(r"(?i)(?:db/dt)?(?:([munpfµ]?)V/Am([24]))?", plain)
        if match is None:
            raise InputError(
                f"{self.schema.path}: the DATA UNIT is '{written}'; export the data as dB/dt in "
                "V/Am^4"
            )
        scale = _PREFIXES[(match[1] or "").lower()]
        if match[2] == "4" or not (match[2] or self._area):
            return scale
        # Before version 6.6, processed data were not divided by the transmitter's area.
        if not self._area:
            raise InputError(
                f"{self.schema.path}: the data are in {written}, and there is no TX_AREA to divide "
                "them by; export them in V/Am^4"
            )
        return scale / self._area

    @property
    def joined_share(self) -> float:
        """The share of the soundings that have more than one row."""
        return float(np.mean(np.bincount(self._sounding) > 1))

    def _scan(self) -> None:
        """Finds which rows belong together, and what each channel's rows hold."""
        schema = self._rows.schema
        parts = {part: _find(schema, part) for part in ("channel", "record", "x", "y", "area")}
        clocks = list(filter(None, map(schema.find, ("TIMESTAMP", "DATE", "TIME"))))
        stds = (_find(schema, "std", channel) for channel in _own_arrays(schema) or [0])
        self._std_columns = [column for one in stds if one for column in one.columns]
        values: dict[str, list[Floats]] = {part: [] for part in parts}
        times: list[Hashable] = []
        filled: dict[int, Flags] = {}
        least_std = np.inf
        for _, table in self._rows.blocks(range(2**62), ROWS_AT_ONCE):
            for part, one in parts.items():
                values[part].append(
                    table._values[:, one.column].copy() if one else np.full(len(table), np.nan)
                )
            times += zip(*(table._read(one).tolist() for one in clocks), strict=True)
            present, owner = ~np.isnan(table._values), self._channel_of(table)
            for number in np.unique(owner).tolist():
                filled[number] = filled.get(number, False) | present[owner == number].any(axis=0)
            least_std = np.fmin.reduce(table._values[:, self._std_columns], None, initial=least_std)
        self._filled = {one: np.append(filled[one], True) for one in sorted(filled)}
        # Some versions write 3% as the factor 1.03. No survey has errors of 100% throughout.
        self._std_is_factor = 1 <= least_std < np.inf
        channel, record, x, y, area = map(np.concatenate, values.values())
        self._area = float(np.median(area[area > 0])) if (area > 0).any() else 0.0
        places = list(zip(x.tolist(), y.tolist(), strict=True))
        keys: list[Sequence[Any]] = [[(one,) for one in record.tolist()], times, places]
        joins = [_soundings(one, channel) for one in keys if len(one)]
        self._sounding = min((one for one in joins if _is_compact(one, x, y)), key=np.max)

    def _channel_of(self, table: Table) -> Integers:
        """Each row's; 0 if it has none."""
        one = _find(self._rows.schema, "channel")
        number = table._values[:, one.column] if one else np.zeros(len(table))
        return np.where((number > 0) & (number < 100), number, 0).astype(np.int64)

    def count(self) -> int:
        return int(self._sounding.max()) + 1

    def with_text(self, column: int) -> "WorkbenchData":
        other = copy.copy(self)
        other._rows = self._rows.with_text(column)
        return other

    def blocks(
        self, records: Records, size: int, skip: Container[int] = ()
    ) -> Iterator[tuple[int, Table]]:
        if isinstance(records, range):
            records = np.arange(records.start, min(records.stop, self.count()), records.step)
        block_of = np.full(self.count(), -1)
        block_of[records] = np.arange(len(records)) // size
        skipped = [index for index in range(-(-len(records) // size)) if index in skip]
        block_of[np.isin(block_of, skipped)] = -1
        row_block = block_of[self._sounding]
        wanted = np.flatnonzero(row_block >= 0)
        awaited = dict(zip(*np.unique(row_block[wanted], return_counts=True), strict=True))
        # A sounding's rows may lie far apart, so a block waits until all of them have been read.
        pending: dict[int, list[Table]] = {int(index): [] for index in awaited}
        for _, table in self._rows.blocks(wanted, ROWS_AT_ONCE) if len(wanted) else ():
            owners = row_block[table._records]
            for index in np.unique(owners).tolist():
                pending[index].append(take_rows(table, np.flatnonzero(owners == index)))
            while (
                pending and sum(map(len, pending[index := next(iter(pending))])) == awaited[index]
            ):
                yield index, self._joined(join_tables(pending.pop(index)))

    def _cleaned(self, rows: Table) -> Floats:
        """With the gates that are not in use as nulls, and with the receiver's height."""
        values = np.column_stack([rows._values, np.full(len(rows), np.nan)])
        for channel in _own_arrays(self.schema):
            data, flags = self.field("data", channel), self.field("in_use", channel)
            if data and flags:
                if flags.bands != data.bands:
                    raise InputError(
                        f"{self.schema.path}: {flags.name} has {flags.bands} gates, but "
                        f"{data.name} has {data.bands}; export the data again"
                    )
                values[:, data.columns] = np.where(
                    values[:, flags.columns] == 0, np.nan, values[:, data.columns]
                )
        values[:, self._std_columns] -= self._std_is_factor
        if (rx := self.field("rx_height")) and (tx := self.field("tx_height")):
            values[:, -1] = values[:, rx.column] - values[:, tx.column]
        return values

    def _joined(self, rows: Table) -> Table:
        records, first, owner = np.unique(
            self._sounding[rows._records], return_index=True, return_inverse=True
        )
        slot = 1 + np.searchsorted(list(self._filled), self._channel_of(rows))
        values = np.full((len(records), len(self._filled) + 2, self._width), np.nan)
        values[owner, slot] = self._cleaned(rows)
        for own in values[:, -2:0:-1].transpose(1, 0, 2):
            values[:, 0] = np.where(np.isnan(own), values[:, 0], own)
        faults = [
            fault._replace(
                row=int(owner[fault.row]),
                column=None if fault.column is None else start + fault.column,
            )
            for fault in rows._faults
            for start in ({0, slot[fault.row] * self._width} if fault.column is not None else {0})
        ]
        return Table(
            self.schema,
            values.reshape(len(records), -1)[:, : 1 - self._width or None],
            {column: [words[row] for row in first] for column, words in rows._texts.items()},
            records,
            None if rows._lines is None else rows._lines[first],
            faults,
        )


def _soundings(keys: Sequence[Any], channel: Floats) -> Integers:
    """Each row's sounding. Rows that share a key are one sounding, until a channel comes again."""
    latest: dict[Hashable, tuple[int, set[float]]] = {}
    found, count = np.empty(len(keys), dtype=np.int64), 0
    for row, (key, own) in enumerate(zip(keys, channel.tolist(), strict=True)):
        is_known = 0 < own < 100 and all(part == part and part != "" for part in key)
        if not is_known or key not in latest or own in latest[key][1]:
            found[row], count = count, count + 1
            if is_known:
                latest[key] = (count - 1, {own})
        else:
            found[row] = latest[key][0]
            latest[key][1].add(own)
    return found


def _is_compact(sounding: Integers, x: Floats, y: Floats) -> bool:
    """Whether every sounding's rows lie together."""
    first = np.unique(sounding, return_index=True)[1][sounding]
    return not (np.hypot(x - x[first], y - y[first]) > _FARTHEST).any()


_KEY = re.compile(r"[A-Z][A-Z ]*(\(\w*\))?")
_KEYS = ("DUMMY", "COORDINATE SYSTEM", "DATA UNIT", "MODEL UNIT", "LENGTH UNIT", "GATE TIMES")
_MARKS = ("WB VERSION", "DATA TYPE", "MODEL UNIT", "NUMBER OF LAYERS", "NODE NAME(S)")
_LENGTHS = re.compile(
    r"ELEVATION|TOPO|(INV|DELTA)?ALT|[RT]X_ALTITUDE|(THK|DEP_TOP|DEP_BOT)(_\d+)?|DOI_\w+", re.I
)


def read_metadata(preamble: Sequence[str]) -> dict[str, str]:
    """The header has "/KEY" on one line, and "/value" on each line that follows it."""
    found: dict[str, list[str]] = {}
    values: list[str] | None = None
    for line in preamble:
        text = line.strip().strip('"')
        if not text.startswith("/"):
            continue
        text = text.lstrip("/").strip(' ,;\t"')
        is_key = text.upper() in _KEYS or _KEY.fullmatch(text.replace("µ", "u"))
        if is_key and (values != [] or text.upper() in _KEYS):
            values = found.setdefault(text.upper(), [])
        elif values is not None and (not values or "channel" in text[:40].lower()):
            values.append(text)
    return {key: "\n".join(values) for key, values in found.items() if values}


def _is_export(fields: Sequence[Field], metadata: Mapping[str, str]) -> bool:
    names = {one.name.upper() for one in fields}
    return (
        any(key in metadata for key in _MARKS)
        or "SIGMA_I" in names
        or ("DUMMY" in metadata and bool(names & {"LINE_NO", "RESDATA", "RHO"}))
    )


def with_units(path: Path, fields: Sequence[Field], metadata: Mapping[str, str]) -> list[Field]:
    """An export declares its units once, in the header. Older ones leave them understood."""
    if not _is_export(fields, metadata):
        return list(fields)
    model = metadata.get("MODEL UNIT", "")
    length = metadata.get("LENGTH UNIT", "m")
    if not parse_unit(length, "length"):
        raise InputError(
            f"{path}: the header's LENGTH UNIT is '{length}'; make it one of {unit_names('length')}"
        )

    def stated(quantity: str, usual: str) -> str:
        match = re.search(rf"{quantity}\s*[(\[](.*?)[)\]]", model, re.IGNORECASE)
        return match[1] if match else usual

    def units(name: str) -> str:
        if re.fullmatch(r"SIGMA(_I)?(_\d+)?", name, re.IGNORECASE):
            return stated("conductivity", "mS/m")
        if re.fullmatch(r"RHO(_I)?(_\d+)?", name, re.IGNORECASE):
            return stated("resistivity", "ohm-m")
        return length if _LENGTHS.fullmatch(name) else ""

    return [replace(one, units=one.units or units(one.name)) for one in fields]


def gate_times(metadata: Mapping[str, str], channel: int) -> Floats | None:
    """The time in seconds of each of a channel's data columns, if the header lists them."""
    key = next((key for key in metadata if key.startswith("GATE TIMES")), None)
    if key is None:
        return None
    unit = parse_unit(split_name(key, ())[1], "time")
    rows = (row.rpartition(":") for row in metadata[key].split("\n"))
    listed = (
        re.split(r"[\s;]+|,\s|(?<=E[-+]\d\d),", text.strip())
        for label, _, text in rows
        if not label or re.findall(r"\d+", label) == [str(channel)]
    )
    times = [to_number(word.replace(",", ".")) for word in itertools.chain(*listed) if word]
    if not times or None in times:
        return None
    return np.asarray(np.array(times, dtype=float) * (unit.factor if unit else 1))
