"""Finds the time-domain systems that a job may use: those named, or those beside the table."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aem.advice import thresholds
from aem.advice.drafting.delivery import Array, Delivery, moment_in
from aem.advice.drafting.draft import guess
from aem.errors import AemWarning, InputError, suggestion
from aem.formats import systems as system_files
from aem.formats.gex import gex_components, is_gex, read_gex
from aem.formats.places import Choice
from aem.formats.text import first_bytes, text_lines
from aem.physics.builtin import BUILTIN_SYSTEMS, builtin_system
from aem.physics.system import System

LIES_BESIDE = "No system was named, and this one lies beside the table."
_USUAL_RADIUS = 13.0  # m, of a helicopter's loop
_TEMPEST_WINDOWS = 15
_PART_NAMES, _PART_SUFFIXES = r"(?i)wave|read.?me|gate|window", (".csv", ".txt", ".xyz", ".xlsx")


@dataclass(frozen=True, eq=False)
class Candidate:
    """A system that may have measured some of a delivery's data."""

    label: str  # for messages
    system: System
    keys: dict[str, Choice]  # of its [[system]] table
    moment: str  # "low" or "high", if that is known
    is_required: bool = True  # whether it is an error if no data suit it
    removed_gates: int = 0  # at the start, which the data may still hold
    dipole: float | None = None  # A m², by which the data may not yet be divided
    height: float | None = None  # m, of a loop that is towed or carried over the ground

    @property
    def windows(self) -> int:
        return len(self.system.times)


def find_candidates(named: list[Path], delivery: Delivery) -> list[Candidate]:
    """Return the systems that are named; or, if none is, those that lie beside the table."""
    if not named:
        return _beside(delivery)
    candidates, parts = [], []
    for path in named:
        if str(path) in BUILTIN_SYSTEMS and not path.exists():
            candidates.append(_builtin(Choice(str(path))))
        elif not path.suffix and not path.exists():
            cure = suggestion(str(path), BUILTIN_SYSTEMS)
            raise InputError(f"{path} is no file, nor a ready-made system; {cure}")
        elif system_files.is_system_file(path):
            candidates += _from_file(Choice(path))
        else:
            first_bytes(path, 0)  # raises if it cannot be read
            parts.append(path)
    if parts:
        candidates += _from_parts(parts, delivery.arrays)
    return candidates


def _builtin(choice: Choice) -> Candidate:
    name = choice.value
    return Candidate(name, builtin_system(name), {"builtin": choice}, moment_in(name))


def _from_file(file: Choice) -> Iterator[Candidate]:
    """Yield the system of a .stm file, or each Z channel of a .gex file."""
    path = file.value
    if not is_gex(path):
        system = system_files.read_system(path)
        if isinstance(system, System):
            moment = moment_in(path.stem) or moment_in(system.name)
            yield Candidate(path.name, system, {"file": file}, moment, not file.is_guess)
        return
    channels = [read_gex(path, n) for n, axis in gex_components(path).items() if axis == "z"]
    frequencies = {channel.system.base_frequency for channel in channels}
    for channel in channels:
        moment = "high" if channel.system.base_frequency == min(frequencies) else "low"
        yield Candidate(
            f"channel {channel.number} of {path.name}",
            channel.system,
            {"file": file, "channel": Choice(channel.number)},
            moment if len(frequencies) > 1 else "",
            is_required=False,
            removed_gates=channel.removed_gates,
            height=channel.height,
        )


def _beside(delivery: Delivery) -> list[Candidate]:
    """Look near the table for system files, then for a waveform and gates; or assume TEMPEST."""
    home, arrays = delivery.path.resolve().parent, delivery.arrays
    folders = [home, *sorted(home.glob("stm*")), *sorted(home.parent.glob("stm*"))]
    paths = [path for folder in folders if folder.is_dir() for path in sorted(folder.iterdir())]
    files = [guess(path, LIES_BESIDE) for path in filter(system_files.is_system_file, paths)]
    if candidates := [candidate for file in files for candidate in _from_file(file)]:
        return candidates
    tables = [path for path in paths if path.suffix.lower() in _PART_SUFFIXES and path.is_file()]
    if parts := [path for path in tables if re.search(_PART_NAMES, path.name)]:
        return list(_from_parts(parts, arrays))
    if any(array.field.bands == _TEMPEST_WINDOWS and array.measures != "dB/dt" for array in arrays):
        why = "No system was named, and the data have TEMPEST's 15 windows. 25 Hz is assumed."
        return [_builtin(guess("tempest", why))]
    raise InputError(
        f"{delivery.path}: no system is given, and none lies beside it; after the table, name its "
        ".stm or .gex files, or its waveform and a file with its gate times"
    )


def _from_parts(paths: list[Path], arrays: list[Array]) -> Iterator[Candidate]:
    """Yield a system for each waveform, with the tables of gates or readmes in the same order."""
    waveforms = list(filter(_is_waveform, paths))
    others = [path for path in paths if path not in waveforms]
    readme = "\n".join(line for path in others for line in text_lines(path))
    if not waveforms:
        raise InputError(
            f"{', '.join(map(str, paths))}: none is a .stm or .gex file, or a waveform with a "
            "column of time and one of current; name one of those"
        )
    stated = _number_after("base frequency", readme) if len(waveforms) == 1 else None
    for index, waveform in enumerate(waveforms):
        if stated:
            base = Choice(stated, "As the readme says.")
        else:
            hertz = system_files.waveform_frequency(waveform)
            base = guess(hertz, "From the length of the waveform.")
        tables = [path for path in others if _has_gates(path, base.value)]
        if len(tables) < len(waveforms):
            raise InputError(
                f"{waveform}: its gate times are not found; name a file that lists them too, with "
                "a row for each gate"
            )
        yield _assembled(waveform, tables[index], base, readme, arrays)


def _number_after(words: str, text: str) -> float | None:
    """Return the number that follows some words. Its commas may part thousands or decimals."""
    match = re.search(words + r"[^\d\n]{0,20}(\d[\d,]*\.?\d*)", text, re.IGNORECASE)
    if not match:
        return None
    return float(re.sub(r",(?=\d{3})", "", match[1]).replace(",", ".").rstrip("."))


def _is_waveform(path: Path) -> bool:
    """Tell a current, which rises and falls, from gate times, which only rise."""
    for base_frequency in (25.0, 250.0):  # Hz, of a high moment and of a low one
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AemWarning)  # it may be a readme
                current = np.abs(system_files.read_waveform(path, base_frequency)[:, 1])
        except InputError:
            continue
        falls = current[-1] < thresholds.SWITCHED_OFF or current.min() < current[0]
        return len(current) >= thresholds.LEAST_WAVEFORM_ROWS and bool(falls)
    return False


def _has_gates(path: Path, base_frequency: float) -> bool:
    try:
        system_files.read_windows(path, base_frequency)
    except InputError:
        return False
    return True


def _assembled(
    waveform: Path, gates: Path, base: Choice, readme: str, arrays: list[Array]
) -> Candidate:
    windows = system_files.read_windows(gates, base.value)
    zero = system_files.found_time_zero(system_files.read_waveform(waveform, base.value), windows)
    two_clocks = "count from the end of the turn-off, which is here on the waveform's clock"
    clocks = two_clocks if zero else "and the waveform are on one clock"
    last_gate = 1e3 * windows[-1, 1]  # ms
    keys = {
        "waveform": Choice(waveform),
        "windows": Choice(gates, f"It lists {len(windows)} gates, to {last_gate:.3g} ms."),
        "base_frequency": base,
        "time_zero": Choice(zero, f"The gates {clocks}."),
        "loop_radius": guess(_USUAL_RADIUS, "A usual size; see the survey's report."),
    }
    diameter = _number_after("loop diameter", readme) or 0
    if radius := _number_after("loop radius", readme) or diameter / 2:
        keys["loop_radius"] = Choice(radius, "As the readme says.")
    data = [array for array in arrays if array.field.bands >= len(windows) and not array.is_error]
    output = "B" if {array.measures for array in data} == {"B"} else "dB/dt"
    if output == "B":
        keys["measures"] = Choice("b", "By the data's name or units.")
    system = system_files.assembled_system(waveform, gates, base.value, zero, output=output)
    dipole = _number_after("dipole moment", readme)
    return Candidate(waveform.name, system, keys, moment_in(waveform.stem), dipole=dipole)
