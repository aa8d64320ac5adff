"""Ground soundings as a table with a record for each, and a system for each kind of decay."""

import copy
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, located
from aem.formats.soundings import aarhus_inv, tem_fast, usf
from aem.formats.soundings.decay import Decay, Setup
from aem.formats.tables.fields import Field
from aem.formats.tables.table import Records, Schema, Table, take_rows
from aem.formats.text import read_text
from aem.physics.system import System
from aem.spatial.crs import projected, to_crs
from aem.survey.line_names import number_text

Reader = Callable[[Path, str], Iterator[Decay]]
_READERS = (
    (usf.SIGNATURE, usf.read_usf),
    (tem_fast.SIGNATURE, tem_fast.read_tem_fast),
    (aarhus_inv.SIGNATURE, aarhus_inv.read_aarhus_inv),
)
_UNITS = "V/(A m^4)"


def _reader(path: Path) -> Reader | None:
    if path.suffix.lower() not in (".usf", ".tem", ".txt", ".dat"):
        return None
    start = read_text(path, 8192)
    return next((read for signature, read in _READERS if signature.search(start)), None)


def holds_soundings(path: Path) -> bool:
    return _reader(path) is not None


def _decays(path: Path) -> list[Decay]:
    if (read := _reader(path)) is None:
        raise InputError(f"{path}: this is not a USF, TEM-FAST or AarhusInv file; leave it out")
    if not (found := [one for one in read(path, read_text(path)) if np.isfinite(one.data).any()]):
        raise InputError(f"{path}: it holds no sounding with any gate in use; leave it out")
    return found


def _positions(decays: Sequence[Decay]) -> tuple[Floats, str]:
    """In the first one's coordinate system; or, if that is in degrees, in its UTM zone."""
    places, crs = (
        np.array([one.position for one in decays]),
        projected(decays[0].crs, *decays[0].position[:2]),
    )
    for row, one in enumerate(decays):
        places[row, :2] = to_crs(places[row, 0], places[row, 1], one.crs, crs)
    return places, crs


class GroundSoundings:
    """The fields `Channel1` and `Channel1Error` go with the first of `systems`, and so on."""

    def __init__(self, files: Sequence[Path]) -> None:
        self.files = tuple(files)
        soundings: dict[object, dict[Setup, Decay]] = {}
        for one in (one for path in files for one in _decays(path)):
            # The same decay measured again is a sounding of its own.
            key = one.sounding
            while one.setup in soundings.get(key, ()):
                key = (*key, "again")
            soundings.setdefault(key, {})[one.setup] = one
        firsts = [next(iter(one.values())) for one in soundings.values()]
        places, crs = _positions(firsts)
        columns = {
            "Name": (np.full(len(firsts), np.nan), ""),
            "Line": (np.array([one.line for one in firsts]), ""),
            "Sounding": (np.arange(1.0, len(firsts) + 1), ""),
        }
        columns |= {
            k: (v, "m") for k, v in zip(("Easting", "Northing", "Elevation"), places.T, strict=True)
        }
        self.systems: list[System] = []
        self.heights: list[float] = []  # of each one's loop
        for setup in dict.fromkeys(setup for one in soundings.values() for setup in one):
            own, null = (
                [one.get(setup) for one in soundings.values()],
                np.full(len(setup.windows), np.nan),
            )
            data = np.array([one.data if one else null for one in own])
            error = np.array([one.error if one else null for one in own])
            used = np.flatnonzero(np.isfinite(data).any(axis=0))
            gates = slice(used[0], used[-1] + 1)
            with located(next(one.place for one in own if one)):
                self.systems.append(setup.system(gates))
            self.heights.append(setup.height)
            name = f"Channel{len(self.systems)}"
            columns |= {name: (data[:, gates], _UNITS), f"{name}Error": (error[:, gates], _UNITS)}

        fields, start = [], 0
        for name, (values, units) in columns.items():
            span = range(start, start := start + values[0].size)
            fields.append(Field(name, span, is_text=name == "Name", units=units))
        self.schema = Schema(files[0], tuple(fields), start, crs)
        values = np.column_stack([values for values, _ in columns.values()])
        names = {0: [one.name for one in firsts]}
        self._table = Table(self.schema, values, names, np.arange(len(values)), None)

    def system(self, channel: int | None) -> System:
        if not 1 <= (channel := 1 if channel is None else channel) <= len(self.systems):
            raise InputError(
                f"{self.schema.path}: there is no channel {channel}; choose 1 to "
                f"{len(self.systems)}"
            )
        return self.systems[channel - 1]

    def count(self) -> int:
        return len(self._table)

    def with_text(self, column: int) -> "GroundSoundings":
        found, table = copy.copy(self), self._table
        words = table._texts.get(column) or list(map(number_text, table._values[:, column]))
        found._table = replace(table, _texts={**table._texts, column: words})
        return found

    def blocks(
        self, records: Records, size: int, skip: Container[int] = ()
    ) -> Iterator[tuple[int, Table]]:
        rows = np.array([one for one in records[: self.count()] if one < self.count()], dtype=int)
        for index in (one for one in range(-(-len(rows) // size)) if one not in skip):
            yield index, take_rows(self._table, rows[index * size :][:size])
