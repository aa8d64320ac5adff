"""Ground soundings as a table with a record for each, and a system for each kind of decay."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, located
from aem.formats.places import Choice, Key, rounded
from aem.formats.soundings import aarhus_inv, tem_fast, usf
from aem.formats.soundings.decay import Decay, Setup
from aem.formats.tables.table import TableInMemory, table_of
from aem.formats.text import read_text
from aem.physics.system import System
from aem.spatial.crs import projected, to_crs

Reader = Callable[[Path, str], Iterator[Decay]]
_READERS = (
    (usf.SIGNATURE, usf.read_usf),
    (tem_fast.SIGNATURE, tem_fast.read_tem_fast),
    (aarhus_inv.SIGNATURE, aarhus_inv.read_aarhus_inv),
)
_UNITS = "V/(A m^4)"
# These were chosen by trial on public soundings.
_WHOLE_ERROR = 0.025  # a share of the data; a smaller error is only that of the stacking
_PERCENT, _COINCIDENT_PERCENT = 3.0, 5.0  # of noise, which is added to such an error
_SETTLED = 2.5  # turn-offs, after which a coincident loop has stopped ringing
_NEGATIVE, _NEGATIVE_GATES = 3.0, 3  # standard deviations below zero, in so many gates
_TIME_CONSTANT = 1e-4  # s, of chargeable ground that such early gates show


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
    decays = [decay for decay in read(path, read_text(path)) if np.isfinite(decay.data).any()]
    if not decays:
        raise InputError(f"{path}: it holds no sounding with any gate in use; leave it out")
    return decays


def _soundings(files: Sequence[Path]) -> list[dict[Setup, Decay]]:
    """Group the decays. The same decay, measured again, is a sounding of its own."""
    soundings: dict[object, dict[Setup, Decay]] = {}
    for decay in (decay for path in files for decay in _decays(path)):
        key = decay.sounding
        while decay.setup in soundings.get(key, ()):
            key = (*key, "again")
        soundings.setdefault(key, {})[decay.setup] = decay
    return list(soundings.values())


def _positions(decays: Sequence[Decay]) -> tuple[Floats, str]:
    """Return x, y and elevation in the first decay's CRS, or its UTM zone if that is in degrees."""
    places = np.array([decay.position for decay in decays])
    crs = projected(decays[0].crs, *decays[0].position[:2])
    for row, decay in enumerate(decays):
        places[row, :2] = to_crs(places[row, 0], places[row, 1], decay.crs, crs)
    return places, crs


class GroundSoundings(TableInMemory):
    """The fields `Channel1` and `Channel1Error` go with the first of `systems`, and so on."""

    systems: list[System]

    def __init__(self, files: Sequence[Path]) -> None:
        soundings = _soundings(files)
        firsts = [next(iter(decays.values())) for decays in soundings]
        places, crs = _positions(firsts)
        columns = {
            "Name": np.array([decay.name for decay in firsts], dtype=object),
            "Line": np.array([decay.line for decay in firsts]),
            "Sounding": np.arange(1.0, len(firsts) + 1),
        }
        units = dict.fromkeys(("Easting", "Northing", "Elevation"), "m")
        columns |= zip(units, places.T, strict=True)
        setups = dict.fromkeys(setup for decays in soundings for setup in decays)
        self.systems, self._heights = [], [float(setup.height) for setup in setups]
        for number, setup in enumerate(setups, 1):
            alike = [decays.get(setup) for decays in soundings]
            null = np.full(len(setup.windows), np.nan)
            data = np.array([decay.data if decay else null for decay in alike])
            error = np.array([decay.error if decay else null for decay in alike])
            used = np.flatnonzero(np.isfinite(data).any(axis=0))
            gates = slice(used[0], used[-1] + 1)
            with located(next(decay.place for decay in alike if decay)):
                self.systems.append(setup.system(gates))
            arrays = {f"Channel{number}": data[:, gates], f"Channel{number}Error": error[:, gates]}
            columns |= arrays
            units |= dict.fromkeys(arrays, _UNITS)
        super().__init__(table_of(files[0], columns, units, crs), files)

    def defaults(self) -> dict[Key, Choice]:
        fields = {"line": "Line", "fiducial": "Sounding", "x": "Easting", "y": "Northing"}
        choices: dict[Key, Choice] = {("input", key): Choice(name) for key, name in fields.items()}
        choices["input", "elevation"] = Choice("Elevation")
        choices["input", "keep"] = Choice(["Name"])
        choices["geometry", "tx_height"] = Choice(self._heights[0], "In metres above the ground.")
        negative = 0
        for index, system in enumerate(self.systems):
            data, error = (self._table[f"Channel{index + 1}{part}"] for part in ("", "Error"))
            keys = _system_defaults(index + 1, system, data, error)
            if self._heights[index] != self._heights[0]:
                keys["tx_height",] = Choice(self._heights[index])
            choices |= {("system", index, *key): choice for key, choice in keys.items()}
            if not np.any(np.asarray(system.receiver_position)[:2]):  # else any decay may reverse
                is_negative = (data < -_NEGATIVE * error) & (error > 0)
                gates = is_negative.reshape(len(data), -1).sum(axis=1)
                negative += int(np.count_nonzero(gates >= _NEGATIVE_GATES))
        if negative:
            why = f"{negative} of the decays turn negative, which needs chargeable ground."
            choices["polarisation", "time_constant"] = Choice(_TIME_CONSTANT, why, is_guess=True)
        return choices


def _system_defaults(number: int, system: System, data: Floats, error: Floats) -> dict[Key, Choice]:
    """Return the keys of one [[system]] table."""
    name = f"Channel{number}"
    keys: dict[Key, Choice] = {
        ("channel",): Choice(number, f"{system.name}: {len(system.times)} gates."),
        ("z", "data"): Choice(f"-{name}", "In V/(A m⁴). Our Z is negative after the turn-off."),
    }
    if np.all((error >= _WHOLE_ERROR * np.abs(data)) & (error > 0) | np.isnan(data)):
        keys["z", "noise"] = Choice(f"{name}Error", "As the file gives it.")
    else:
        keys["z", "additive_noise"] = Choice(f"{name}Error", "The error of the stacking.")
        why = "In percent; for the calibration, and for ground that is not quite layered."
        percent = _COINCIDENT_PERCENT if system.coincident else _PERCENT
        keys["z", "multiplicative_noise"] = Choice(percent, why, is_guess=True)
    settled = _SETTLED * system._turn_off[1]
    if system.coincident and system.times[0] < settled:
        why = "In seconds. Until then the loop still rings from the turn-off."
        times = [rounded(settled), rounded(1.1 * system.times[-1])]
        keys["time_range",] = Choice(times, why, is_guess=True)
    return keys
