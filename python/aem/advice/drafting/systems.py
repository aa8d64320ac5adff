"""The systems that a job may use: from the files that are given, or from those beside the table."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aem.advice.drafting.arrays import Array, moment_in
from aem.advice.drafting.delivery import Delivery
from aem.errors import AemWarning, InputError, suggestion
from aem.formats.gex import gex_components, is_gex, read_gex
from aem.formats.places import Choice
from aem.formats.systems import (
    assembled_system,
    found_time_zero,
    is_system_file,
    read_system,
    read_waveform,
    read_windows,
    waveform_frequency,
)
from aem.formats.text import first_bytes, text_lines
from aem.physics.builtin import BUILTIN_SYSTEMS, builtin_system
from aem.physics.system import System

_USUAL_RADIUS = 13.0  # m
_LEAST_WAVEFORM = 4  # rows
_NUMBER = r"[^\d\n]{0,20}(\d[\d,]*\.?\d*)"


@dataclass(frozen=True)
class Candidate:
    label: str  # for messages
    system: System
    keys: dict[str, Choice]  # of its [[system]] table
    is_wanted: bool = True  # whether it is an error if no data suit it
    removed: int = 0  # gates at the start, which the data may still hold
    moment: str = ""  # "low" or "high", if that is known
    dipole: float | None = None  # A m², by which the data may not yet be divided
    height: float | None = None  # of a loop that is towed or carried over the ground

    @property
    def is_assembled(self) -> bool:
        return "waveform" in self.keys


def candidates(
    given: Sequence[str | Path], delivery: Delivery, arrays: list[Array]
) -> list[Candidate]:
    found, parts = [], []
    for one in given:
        if str(one) in BUILTIN_SYSTEMS and not Path(one).exists():
            found.append(_builtin(str(one), Choice(str(one))))
        elif not Path(one).suffix and not Path(one).exists():
            raise InputError(
                f"{one} is no file, nor a ready-made system; "
                f"{suggestion(str(one), BUILTIN_SYSTEMS)}"
            )
        elif is_system_file(Path(one)):
            found += _from_file(Path(one), Choice(Path(one)), is_wanted=True)
        else:
            first_bytes(Path(one), 0)
            parts.append(Path(one))
    found += _from_parts(parts, arrays) if parts else []
    return found if given else _beside(delivery, arrays)


def _builtin(name: str, choice: Choice) -> Candidate:
    return Candidate(name, builtin_system(name), {"builtin": choice}, moment=moment_in(name))


def _from_file(path: Path, choice: Choice, is_wanted: bool) -> Iterator[Candidate]:
    if not is_gex(path):
        if not isinstance(system := read_system(path), System):
            return
        moment = moment_in(path.stem) or moment_in(system.name)
        yield Candidate(path.name, system, {"file": choice}, is_wanted, moment=moment)
        return
    channels = [read_gex(path, n) for n, one in gex_components(path).items() if one == "z"]
    frequencies = sorted({one.system.base_frequency for one in channels})
    for one in channels:
        moment = "high" if one.system.base_frequency == frequencies[0] else "low"
        keys = {"file": choice, "channel": Choice(one.number)}
        label = f"channel {one.number} of {path.name}"
        yield Candidate(
            label,
            one.system,
            keys,
            False,
            one.removed_gates,
            moment * (len(frequencies) > 1),
            height=one.height,
        )


def _beside(delivery: Delivery, arrays: list[Array]) -> list[Candidate]:
    folder = delivery.path.resolve().parent
    folders = [
        folder,
        *(one for place in (folder, folder.parent) for one in sorted(place.glob("stm*"))),
    ]
    paths = [one for place in folders if place.is_dir() for one in sorted(place.iterdir())]
    why = "No system was named, and this one lies beside the table."
    found = [
        one
        for path in filter(is_system_file, paths)
        for one in _from_file(path, Choice(path, why, is_guess=True), is_wanted=False)
    ]
    if found:
        return found
    parts = [one for one in paths if re.search(r"(?i)wave|read.?me|gate|window", one.name)]
    if parts := [
        one
        for one in parts
        if one.is_file() and one.suffix.lower() in (".csv", ".txt", ".xyz", ".xlsx")
    ]:
        return _from_parts(parts, arrays)
    if any(one.field.bands == 15 and one.measures != "dB/dt" for one in arrays):
        why = "No system was named, and the data have TEMPEST's 15 windows. 25 Hz is assumed."
        return [_builtin("tempest", Choice("tempest", why, is_guess=True))]
    raise InputError(
        f"{delivery.path}: no system is given, and none lies beside it; after the table, name its "
        ".stm or .gex files, or its waveform and a file with its gate times"
    )


def _stated(pattern: str, text: str) -> float | None:
    found = re.search(pattern + _NUMBER, text, re.IGNORECASE)
    return (
        float(re.sub(r",(?=\d{3})", "", found[1]).replace(",", ".").rstrip(".")) if found else None
    )


def _is_waveform(path: Path) -> bool:
    """A current rises and falls, whereas gate times only rise."""
    for frequency in (25.0, 250.0):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AemWarning)  # it may be a readme
                current = np.abs(read_waveform(path, frequency)[:, 1])
        except InputError:
            continue
        return len(current) >= _LEAST_WAVEFORM and bool(
            current[-1] < 0.9 or current.min() < current[0]
        )
    return False


def _from_parts(paths: list[Path], arrays: list[Array]) -> list[Candidate]:
    """From waveforms, and tables of gate times or readmes, paired in their order."""
    waveforms = list(filter(_is_waveform, paths))
    others = [one for one in paths if one not in waveforms]
    text = "\n".join(line for one in others for line in text_lines(one))
    if not waveforms:
        raise InputError(
            f"{', '.join(map(str, paths))}: none is a .stm or .gex file, or a waveform with a "
            f"column "
            "of time and one of current; name one of those"
        )
    found = []
    for index, waveform in enumerate(waveforms):
        stated = _stated("base frequency", text) if len(waveforms) == 1 else None
        frequency = stated or waveform_frequency(waveform)
        tables = [one for one in others if _has_gates(one, frequency)]
        if len(tables) < len(waveforms):
            raise InputError(
                f"{waveform}: its gate times are not found; name a file that lists them too, with "
                f"a "
                "row for each gate"
            )
        why = "As the readme says." if stated else "From the length of the waveform."
        base = Choice(frequency, why, is_guess=not stated)
        found.append(_assembled(waveform, tables[index], base, text, arrays))
    return found


def _has_gates(path: Path, frequency: float) -> bool:
    try:
        read_windows(path, frequency)
    except InputError:
        return False
    return True


def _assembled(
    waveform: Path, gates: Path, base: Choice, text: str, arrays: list[Array]
) -> Candidate:
    windows = read_windows(gates, base.value)
    zero = found_time_zero(read_waveform(waveform, base.value), windows)
    radius = _stated("loop radius", text) or (_stated("loop diameter", text) or 0) / 2
    keys = {
        "waveform": Choice(waveform),
        "windows": Choice(
            gates, f"It lists {len(windows)} gates, to {1e3 * windows[-1, 1]:.3g} ms."
        ),
        "base_frequency": base,
        "time_zero": Choice(
            zero,
            "The gates count from the end of the turn-off, which is here on the waveform's clock."
            if zero
            else "The gates and the waveform are on one clock.",
        ),
        "loop_radius": Choice(radius, "As the readme says.")
        if radius
        else Choice(_USUAL_RADIUS, "A usual size; see the survey's report.", is_guess=True),
    }
    kinds = {one.measures for one in arrays if one.field.bands >= len(windows) and not one.is_error}
    if kinds == {"B"}:
        keys["measures"] = Choice("b", "By the data's name or units.")
    system = assembled_system(
        waveform, gates, base.value, zero, output="B" if kinds == {"B"} else "dB/dt"
    )
    dipole = _stated("dipole moment", text)
    return Candidate(waveform.name, system, keys, moment=moment_in(waveform.stem), dipole=dipole)
