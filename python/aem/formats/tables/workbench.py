"""Aarhus Workbench's data exports, read as one record a sounding.

Workbench writes a row for each moment, which it calls a channel or a segment. Its processed data
(`_AVG_export.xyz`) have an array for each channel, such as DBDT_Ch1GT. The data of an inversion
(`_MOD_dat.xyz`) share one array, DATA, whose columns are all channels' gates in order of time.
"""

import copy
import re
from collections.abc import Container, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aem._arrays import Flags, Floats, Integers
from aem.errors import InputError, located, warn
from aem.formats.gex import Channel, gex_components, is_gex, read_gex
from aem.formats.places import Document, Places, require_file
from aem.formats.tables.expressions import parse_field
from aem.formats.tables.fields import Field, single
from aem.formats.tables.table import (
    NO_COLUMN,
    ROWS_AT_ONCE,
    Bands,
    Records,
    Schema,
    Source,
    Table,
    join_tables,
    take_rows,
)
from aem.formats.tables.workbench_header import gate_times
from aem.survey.survey import POSITIONS

_RECEIVER_HEIGHT = "TXRX_DZ"  # the field that is added: RX_ALTITUDE minus TX_ALTITUDE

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
# Aarhus axes have y to the right and z down, and the data are minus dB/dt for a moment along z.
_SIGNS = {"x": "", "y": "-", "z": "-"}
_USUAL_NOISE = 0.03  # where neither the export nor the .gex file gives any
_FARTHEST = 100.0  # m between the moments of one sounding
_FEW_JOINED = 0.05  # of the soundings; if fewer have several moments, the export is of raw data
_SAME_GATE = 0.25  # of the spacing of the gates, within which a listed time is that gate's
_MOSTLY_SAME = 0.4  # the least share of such times, if the export is of this .gex file


def _find(schema: Schema, part: str, channel: int = 0) -> Field | None:
    return next(filter(None, (schema.find(name.format(channel)) for name in _NAMES[part])), None)


def _own_arrays(schema: Schema) -> list[int]:
    """Return the channels that have an array of their own."""
    matches = (re.fullmatch(r"DBDT_Ch(\d{1,3})GT", array.name, re.I) for array in schema.grouped)
    return [int(match[1]) for match in matches if match]


def is_export(schema: Schema) -> bool:
    """Whether a table is one of Workbench's exports of data."""
    data = _find(schema, "data")
    return bool(_own_arrays(schema) or (data and data.bands > 1 and _find(schema, "channel")))


class WorkbenchData(Source):
    """An export's rows, joined: a record holds the first value that any of its rows has.

    Behind those, it holds each channel's own row too, which `in_moment` reaches. Gates that are
    not in use are null.
    """

    has_gate_factor = True  # Workbench applies it as it imports the data

    def __init__(self, rows: Source) -> None:
        self._rows, self.files, schema = rows, rows.files, rows.schema
        self._width = schema.columns + 1
        self._has_channel_rows = _find(schema, "channel") is not None
        self._scan()
        self.moments = [number for number in self._filled if number] or _own_arrays(schema)
        fields = [
            replace(field, units="fraction")
            if re.match(r"(?i)DBDT_STD_Ch|DATASTD", field.name)
            else field
            for field in schema.grouped
        ]
        if (height := _find(schema, "rx_height")) and _find(schema, "tx_height"):
            fields.append(single(_RECEIVER_HEIGHT, schema.columns, height.units))
        self.schema = replace(schema, fields=tuple(fields), columns=self._width)

    def field(self, part: str, channel: int = 0) -> Field | None:
        """Return the field for a part such as "x", or a channel's "data" or "std"."""
        return _find(self.schema, part, channel)

    def completed(self, job: Document, places: Places) -> tuple[Document, Places]:
        return _completed(self, job, places) if job["system"] else (job, places)

    @property
    def shared_fields(self) -> list[Field]:
        channel = self.field("channel")
        return [field for field in self.schema.fields if field.bands == 1 and field != channel]

    def in_moment(self, shared: Field, moment: int) -> Field:
        if not self._has_channel_rows or shared.is_text:
            return shared
        start = (1 + list(self._filled).index(moment)) * self._width
        columns = (column if column == NO_COLUMN else start + column for column in shared.columns)
        return replace(shared, columns=tuple(columns))

    def moment_of(self, data: Field, channel: int | None) -> int | None:
        if named := re.match(r"(?i)DBDT_Ch(\d+)GT", data.name):
            if channel is not None and int(named[1]) != channel:
                warn(
                    f"{self.schema.path}: {data.name} is fitted with channel {channel} of the .gex "
                    "file"
                )
            return int(named[1]) if int(named[1]) in self.moments else None
        holding = [moment for moment in self.moments if self._is_filled(data, moment).any()]
        if len(holding) > 1 and channel not in holding:
            raise InputError(
                f"these bands of {data.name} hold the channels {holding}; give a .gex file and its "
                "channel, or first_band"
            )
        return channel if channel in holding else next(iter(holding), None)

    def gate_bands(self, data: Field, channel: Channel, windows: Bands) -> Bands:
        """Find each window's band from the gate times that the export lists."""
        times, gates = gate_times(self.schema.metadata, channel.number), len(channel.centres)
        if times is not None and len(times) != data.bands:
            times = None
        is_shared = not data.name.upper().startswith("DBDT") and len(self.moments) > 1
        if not is_shared and data.bands == gates:
            nearest = np.arange(gates) if times is None else _nearest_gates(times, channel)
            if np.mean(nearest == np.arange(gates)) < _MOSTLY_SAME:
                warn(
                    f"{self.schema.path}: the gate times of channel {channel.number} are not those "
                    "of the .gex file; use the file with which the data were imported"
                )
            return windows
        used = np.flatnonzero(self._is_filled(data, channel.number))
        if times is None:
            return _consecutive(used, data, windows) if is_shared else windows
        gate = _nearest_gates(times[used], channel)
        is_wrong = (gate < 0) | (np.bincount(gate + 1)[gate + 1] > 1)
        if is_wrong.any():
            raise InputError(
                f"channel {channel.number} of {self.schema.path.name} has a gate at "
                f"{times[used[is_wrong]][0]:g} s, which the .gex file does not; use the file with "
                "which the data were imported"
            )
        picks = np.full(gates, -1)
        picks[gate] = used
        kept = picks[channel.removed_gates :].tolist()
        return replace(windows, picks=kept, picked_from=data.bands)

    def _is_filled(self, field: Field, channel: int) -> Flags:
        """Return which of the field's bands ever hold a value in that channel's rows."""
        columns = self._filled.get(channel if self._has_channel_rows else 0)
        return np.zeros(field.bands, bool) if columns is None else columns[list(field.columns)]

    def data_scale(self) -> float:
        """Return the factor that takes the data to V/(A m^4)."""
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
        """Find which rows belong together, and what each channel's rows hold."""
        schema = self._rows.schema
        parts = {part: _find(schema, part) for part in ("channel", "record", "x", "y", "area")}
        clocks = list(filter(None, map(schema.find, ("TIMESTAMP", "DATE", "TIME"))))
        stds = (_find(schema, "std", channel) for channel in _own_arrays(schema) or [0])
        self._std_columns = [column for std in stds if std for column in std.columns]
        values: dict[str, list[Floats]] = {part: [] for part in parts}
        times: list[Hashable] = []
        filled: dict[int, Flags] = {}
        least_std = np.inf
        for _, table in self._rows.blocks(range(2**62), ROWS_AT_ONCE):
            for part, field in parts.items():
                values[part].append(
                    table._values[:, field.column].copy() if field else np.full(len(table), np.nan)
                )
            times += zip(*(table._read(clock).tolist() for clock in clocks), strict=True)
            present, owner = ~np.isnan(table._values), self._channel_of(table)
            for number in np.unique(owner).tolist():
                filled[number] = filled.get(number, False) | present[owner == number].any(axis=0)
            least_std = np.fmin.reduce(table._values[:, self._std_columns], None, initial=least_std)
        self._filled = {number: np.append(filled[number], True) for number in sorted(filled)}
        # Some versions write 3% as the factor 1.03. No survey has errors of 100% throughout.
        self._std_is_factor = 1 <= least_std < np.inf
        channel, record, x, y, area = map(np.concatenate, values.values())
        self._area = float(np.median(area[area > 0])) if (area > 0).any() else 0.0
        places = list(zip(x.tolist(), y.tolist(), strict=True))
        keys: list[Sequence[Any]] = [list(zip(record.tolist())), times, places]
        joins = [_soundings(key, channel) for key in keys if len(key)]
        self._sounding = min((join for join in joins if _is_compact(join, x, y)), key=np.max)

    def _channel_of(self, table: Table) -> Integers:
        """Return each row's channel; 0 if it has none."""
        field = _find(self._rows.schema, "channel")
        number = table._values[:, field.column] if field else np.zeros(len(table))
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
            while pending:
                index = next(iter(pending))
                if sum(map(len, pending[index])) < awaited[index]:
                    break
                yield index, self._joined(join_tables(pending.pop(index)))

    def _cleaned(self, rows: Table) -> Floats:
        """Return the rows' values, with nulls for unused gates, and the receiver's height."""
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
    """Return each row's sounding. Rows that share a key are one, until a channel comes again."""
    latest: dict[Hashable, tuple[int, set[float]]] = {}
    sounding, count = np.empty(len(keys), dtype=np.int64), 0
    for row, (key, own) in enumerate(zip(keys, channel.tolist(), strict=True)):
        is_known = 0 < own < 100 and all(part == part and part != "" for part in key)
        if not is_known or key not in latest or own in latest[key][1]:
            sounding[row], count = count, count + 1
            if is_known:
                latest[key] = (count - 1, {own})
        else:
            sounding[row] = latest[key][0]
            latest[key][1].add(own)
    return sounding


def _is_compact(sounding: Integers, x: Floats, y: Floats) -> bool:
    """Whether every sounding's rows lie together."""
    first = np.unique(sounding, return_index=True)[1][sounding]
    return not (np.hypot(x - x[first], y - y[first]) > _FARTHEST).any()


def _completed(export: WorkbenchData, job: Document, places: Places) -> tuple[Document, Places]:
    """Fill in the positions, heights, channels and noise that a job leaves to its export."""
    positions = {role: field.name for role in POSITIONS if (field := export.field(role))}
    geometry, first = dict(job["geometry"]), job["system"][0]
    height = geometry.get("tx_height", {})
    if not height.keys() & {"value", "reference"}:
        if field := export.field("tx_height"):
            geometry["tx_height"] = height | {"value": field.name}
            if export.schema.find(_RECEIVER_HEIGHT):
                geometry.setdefault("txrx_dz", _RECEIVER_HEIGHT)
        elif (gex := first.get("file")) and is_gex(gex) and gex.is_file():
            geometry["tx_height"] = height | {"value": read_gex(gex, first.get("channel")).height}

    systems: list[Document] = []
    lines = {key: where for key, where in places.known.items() if key[0] != "system"}
    for index, given in enumerate(job["system"]):
        for system in _systems(export, given, places("system", index)):
            lines |= {
                ("system", len(systems), *key[2:]): where
                for key, where in places.known.items()
                if key[:2] == ("system", index)
            }
            systems.append(system)
    if len(export.moments) > 1 and len(systems) > 1 and export.joined_share < _FEW_JOINED:
        warn(
            f"{export.schema.path}: its moments share neither a place nor a time, as in an export "
            "of raw data, so each is inverted alone; export the averaged data"
        )
    tables = {"input": positions | job["input"], "geometry": geometry, "system": systems}
    return tables, replace(places, known=lines)


def _systems(export: WorkbenchData, given: Document, place: str) -> Iterator[Document]:
    """Spell out a [[system]] table. One without a channel or components is all the Z channels."""
    gex = given.get("file")
    if gex is None or not is_gex(gex):
        yield given
        return
    require_file(gex, place)
    scale = export.data_scale()
    factor = "" if scale == 1 else f" * {scale:.10g}"
    if components := [name for name, keys in given.items() if isinstance(keys, dict)]:
        for name in components:
            expression = given[name]["data"]
            with located(place):
                is_scaled = factor and isinstance(expression, str)
                if is_scaled and not parse_field(export.schema, expression)[1].constant.any():
                    given = given | {name: given[name] | {"data": expression + factor}}
        yield given
        return

    measured, channels = gex_components(gex), list(export.moments)
    wanted = [given["channel"]] if "channel" in given else channels
    for number in wanted:
        if number not in measured or number not in channels:
            raise InputError(
                f"{place}{export.schema.path.name} has the channels {channels}, and "
                f"{gex.name} has {list(measured)}; channel {number} must be in both"
            )
    others = [number for number in wanted if measured[number] != "z"]
    if "channel" not in given and others and others != wanted:
        wanted = [number for number in wanted if number not in others]
        warn(
            f"{place}only the Z channels are fitted, and not {others}; to fit one of those, "
            "give each channel a [[system]] of its own"
        )
    for number in wanted:
        data, std = export.field("data", number), export.field("std", number)
        if data is None:
            raise InputError(f"{place}{export.schema.path.name} has no data for channel {number}")
        noise = std.name if std else 100 * (read_gex(gex, number).uniform_std or _USUAL_NOISE)
        expression = f"{_SIGNS.get(measured[number], '')}{data.name}{factor}"
        component = {"data": expression, "multiplicative_noise": noise}
        yield given | {"channel": number, measured[number]: component}


def _consecutive(used: Integers, data: Field, windows: Bands) -> Bands:
    """Find a channel's bands without gate times. It must fill just enough of them in a row."""
    if len(used) and used[-1] - used[0] + 1 in (windows.count, windows.count + windows.skip):
        return replace(windows, skip=int(used[-1]) + 1 - windows.count, spare=None)
    raise InputError(
        f"the header has no GATE TIMES to say which bands of {data.name} are this channel's; give "
        "first_band"
    )


def _nearest_gates(times: Floats, channel: Channel) -> Integers:
    """Return each time's gate, or -1. Workbench may list the times before or after their shift."""
    centres = channel.centres
    spacing = np.gradient(centres) if len(centres) > 1 else np.abs(centres)
    readings = [np.abs(times[:, None] - shift - centres) / spacing for shift in (channel.shift, 0)]
    distance = min(readings, key=lambda gaps: float(np.minimum(gaps.min(axis=1), 1).sum()))
    return np.where(distance.min(axis=1) < _SAME_GATE, distance.argmin(axis=1), -1)
