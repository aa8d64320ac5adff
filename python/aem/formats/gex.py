"""Aarhus `.gex` system files, and SkyTEM's measured responses (`.sr2`) that they may name.

A measured response is the second time derivative of the current, as the receiver's filters pass
it. Its integral therefore takes the place of both the waveform and the filters.
"""

import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, counted, located, suggestion, warn
from aem.formats.soundings.decay import aarhus_to_own_axes, coil_filter, last_half_period, numbers
from aem.formats.text import existing, read_text
from aem.physics.system import (
    LowPassFilter,
    System,
    equal_area_radius,
    is_like_its_circle,
    rectangle,
)

_CHANNEL_KEYS = (
    *("RxCoilNumber", "GateTimeShift", "GateFactor", "SystemResponseConvolution", "MeaTimeDelay"),
    *("RemoveInitialGates", "RemoveGatesFrom", "NoGates", "RepFreq", "TiBLowPassFilter"),
    *("TransmitterMoment", "ReceiverPolarizationXYZ", "UniformDataSTD", "FrontGateTime"),
    # These steer Aarhus Workbench's processing of raw data, or only describe the equipment.
    *("PrimaryFieldDampingFactor", "TxApproximateCurrent", "SignPattern"),
)


@dataclass(frozen=True, eq=False)
class Channel:
    """One channel of a `.gex` file: its system, and what a job needs to read its data."""

    number: int
    system: System
    component: str
    removed_gates: int  # at the start; data files usually still hold them
    centres: Floats  # s, of all its gates, the removed ones too, without the shifts
    shift: float  # s: GateTimeShift plus MeaTimeDelay
    gate_factor: float
    front_gate: float  # s; the receiver is closed until then
    uniform_std: float | None  # as a fraction
    height: float | None  # of the loop, if it is towed or carried over the ground

    def calibrated(self) -> System:
        """Return the system for data to which GateFactor has already been applied."""
        return replace(self.system, scale=1.0)


@dataclass
class _Section:
    """The entries under one heading, such as [General], by their keys in lower case."""

    path: Path
    name: str
    entries: dict[str, tuple[str, str, int]] = field(default_factory=dict)  # key, value, line

    def text(self, key: str, default: str) -> str:
        return self.entries.get(key.lower(), (key, default))[1] or default

    def numbers(self, key: str, count: int, default: list[float] | None = None) -> list[float]:
        if key.lower() not in self.entries:
            if default is None:
                raise InputError(f"{self.path}: [{self.name}] has no {key}; add '{key}=...'")
            return default
        written, value, line = self.entries[key.lower()]
        try:
            values = [float(word) for word in value.split()]
        except ValueError:
            values = []
        if len(values) != count or not all(map(math.isfinite, values)):
            raise InputError(
                f"{self.path}, line {line}: {written} is '{value}'; give "
                f"{counted(count, 'number')} with a decimal point and spaces between"
            )
        return values

    def number(self, key: str, default: float | None = None) -> float:
        return self.numbers(key, 1, None if default is None else [default])[0]

    def series(self, stem: str, count: int) -> Floats:
        """Return the rows stem01, stem02 and so on, each of `count` numbers, in order."""
        pattern = re.compile(rf"{re.escape(stem.lower())}(\d{{1,9}})")
        matches = filter(None, map(pattern.fullmatch, self.entries))
        keys = sorted((int(match[1]), match[0]) for match in matches)
        return np.array([self.numbers(key, count) for _, key in keys]).reshape(-1, count)

    @property
    def component(self) -> str:
        return self.text("ReceiverPolarizationXYZ", "z").lower()


def _sections(path: Path) -> tuple[_Section, dict[int, _Section]]:
    """Return the general section, and each channel's by its number."""
    sections: dict[str, _Section] = {}
    current = _Section(path, "")
    for number, line in enumerate(map(str.strip, read_text(path).split("\n")), 1):
        if heading := re.match(r"\[\s*(.*?)\s*\]", line):
            key = heading[1].lower().replace(" ", "")
            current = sections.setdefault(key, _Section(path, heading[1]))
        elif "=" in line and not line.startswith(("/", "#", ";")):
            key, value = (part.strip() for part in line.split("=", 1))
            current.entries.setdefault(key.lower(), (key, value, number))
    channels = {
        int(name.removeprefix("channel")): section
        for name, section in sections.items()
        if re.fullmatch(r"channel\d{1,9}", name)
    }
    if "general" not in sections or not channels:
        raise InputError(
            f"{path}: a .gex file needs a [General] and a [Channel1] section; add them"
        )
    return sections["general"], channels


def gex_components(path: Path) -> dict[int, str]:
    """Return the component that each channel measures."""
    return {number: section.component for number, section in _sections(path)[1].items()}


def read_gex(path: Path, channel: int | None = None) -> Channel:
    """Read one channel, as dB/dt in T/s for 1 A m^2: the V/(A m^4) of Aarhus data, with our sign.

    The windows are the gates after RemoveInitialGates up to NoGates, moved by GateTimeShift and
    MeaTimeDelay. GateFactor is a calibration that multiplies the data, so it divides the model.
    """
    general, channels = _sections(path)
    channel = min(channels) if channel is None else channel
    if channel not in channels:
        raise InputError(f"{path}: there is no channel {channel}; choose one of {list(channels)}")
    own = channels[channel]
    for key, _, line in own.entries.values():
        if key.lower() not in map(str.lower, _CHANNEL_KEYS):
            warn(f"{path}, line {line}: '{key}' has no effect; {suggestion(key, _CHANNEL_KEYS)}")

    moment = own.text("TransmitterMoment", "")
    gates = general.series(f"GateTime{moment}", 3)
    gates = gates if len(gates) else general.series("GateTime", 3)
    count = int(own.number("NoGates", len(gates)))
    removed = int(own.number("RemoveInitialGates", 0))
    if own.number("RemoveGatesFrom", 0) > 0:
        warn(f"{path}: RemoveGatesFrom in [{own.name}] has no effect; lower NoGates instead")
    if not 0 <= removed < count <= len(gates):
        raise InputError(
            f"{path}: [{own.name}] takes gates {removed + 1} to {count}, but [General] lists "
            f"{len(gates)}; correct NoGates, RemoveInitialGates or the GateTime rows"
        )
    delay = own.number("GateTimeShift", 0) + own.number("MeaTimeDelay", 0)
    coil = int(own.number("RxCoilNumber", 1))
    transmitter = general.numbers("TxCoilPosition1", 3, [0, 0, 0])
    position = np.subtract(general.numbers(f"RxCoilPosition{coil}", 3, [0, 0, 0]), transmitter)
    frequency, factor = own.number("RepFreq"), own.number("GateFactor", 1)
    if frequency <= 0 or factor <= 0:
        raise InputError(f"{path}: RepFreq and GateFactor in [{own.name}] must be positive")
    is_measured = bool(own.number("SystemResponseConvolution", 0))
    if is_measured:
        waveform, filters = _measured_response(path, channel, 0.5 / frequency), []
    else:
        waveform, filters = (
            _waveform(general, moment, 0.5 / frequency),
            _filters(general, own, coil),
        )
    with located(f"{path}, [{own.name}]: "):
        system = System(
            frequency,
            waveform,
            gates[removed:count, 1:] + delay,
            name=f"{general.text('Description', path.stem)}, channel {channel}",
            loop_radius=math.sqrt(_area(general) / math.pi),
            waveform_is_derivative=is_measured,
            scale=1 / factor,
            filters=filters,
            receiver_position=aarhus_to_own_axes(position),
        )
    return Channel(
        channel,
        _with_corners(system, general),
        own.component,
        removed_gates=removed,
        centres=gates[:count, 0],
        shift=delay,
        gate_factor=factor,
        front_gate=-1 if is_measured else own.number("FrontGateTime", -1),
        uniform_std=own.number("UniformDataSTD", 0) or None,
        height=abs(transmitter[2]) if general.text("DataType", "").lower() == "groundtem" else None,
    )


def _waveform(general: _Section, moment: str, half: float) -> Floats:
    """Return the last `half` period, padded with zero current. Files list the pulse before too."""
    points = general.series(f"Waveform{moment}Point", 2)
    points = points if len(points) else general.series("WaveformPoint", 2)
    if len(points) < 2:
        raise InputError(f"{general.path}: [General] has no Waveform{moment}Point rows; add them")
    points = last_half_period(points, half)
    if points[0, 1] != 0 or points[-1, 1] != 0:
        raise InputError(
            f"{general.path}: the last pulse of Waveform{moment}Point does not start and end at "
            f"zero current within half a period ({half:g} s); correct it or RepFreq"
        )
    return np.vstack([points, [points[0, 0] + half, 0.0]])


def _area(general: _Section) -> float:
    if "txlooparea" in general.entries:
        return abs(general.number("TxLoopArea"))
    if len(corners := general.series("TxLoopPoint", 2)):
        return math.pi * equal_area_radius(corners) ** 2
    return abs(math.prod(general.numbers("TxLoopSides", 2, [0, 0])))


def _with_corners(system: System, general: _Section) -> System:
    """Return the system with its loop as a polygon, if the file has corners that can be used."""
    corners = aarhus_to_own_axes(general.series("TxLoopPoint", 2))
    corners = corners if len(corners) else rectangle(*general.numbers("TxLoopSides", 2, [0, 0]))
    if not corners.any():
        return system
    try:
        if is_like_its_circle(corners, system.loop_radius):
            return replace(system, loop_vertices=corners)
        why = "the loop's corners do not enclose its TxLoopArea"
    except InputError as error:
        why = str(error)
    warn(f"{general.path}: {why}. A circle of that area is modelled instead")
    return system


def _filters(general: _Section, own: _Section, coil: int) -> list[LowPassFilter]:
    filters = []
    damping, cutoff = general.numbers(f"RxCoilLPFilter{coil}", 2, [-1, 0])
    if damping > 0:
        filters.append(coil_filter(damping, cutoff))
        modelled = math.sqrt(0.5) if filters[0].butterworth else 1.0
        if abs(damping - modelled) > 0.05:
            warn(
                f"{general.path}: RxCoilLPFilter{coil} has a damping of {damping}; it is modelled "
                f"as {modelled:.2g}, which may bias the earliest gates"
            )
    order, cutoff = own.numbers("TiBLowPassFilter", 2, [-1, 0])
    if order > 0:
        filters.append(LowPassFilter(cutoff, order, butterworth=True))
    return filters


def _measured_response(gex: Path, channel: int, half_period: float) -> Floats:
    """Return rows of time and dI/dt, from the `.sr2` of that name, or the only one beside it."""
    beside = [file for file in gex.resolve().parent.iterdir() if file.suffix.lower() == ".sr2"]
    path = existing(gex.with_suffix(".sr2")) or (beside[0] if len(beside) == 1 else None)
    if path is None:
        raise InputError(
            f"{gex}: SystemResponseConvolution needs the measured response; put it beside this "
            f"file as {gex.stem}.sr2, or set the key to 0 and remove the gates that need it"
        )
    times, second_derivative = _response_samples(path, channel).T
    slope = _integral(times, second_derivative)
    current = _integral(times, slope)
    fall = current.max() - current[-1]
    if not 0.7 < fall < 1.4 or np.ptp(times) >= half_period:
        raise InputError(
            f"{path}: integrated twice, the response should be one pulse that falls by 1, but it "
            f"falls by {fall:.3g} and lasts {np.ptp(times):.3g} s; check its units and its channel"
        )
    off_time = [[times[-1], 0], [times[0] + half_period, 0]]
    return np.vstack([np.column_stack([times, slope]), off_time])


def _response_samples(path: Path, channel: int) -> Floats:
    blocks: list[tuple[str, list[float], list[list[float]]]] = []  # place, header and samples
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if re.match(r"\s*[-+.\d]", line):
            place = f"{path}, line {number}: "
            row = numbers(line.split("//")[0], place)
            if len(row) > 2:  # the channel, its repetitions, its samples, and two dates
                blocks.append((place, row, []))
            elif len(row) == 2 and blocks:
                blocks[-1][2].append(row)
            else:
                raise InputError(f"{place}give a time and an amplitude, under a channel's header")
    blocks = [(place, header, rows) for place, header, rows in blocks if header[0] == channel]
    if len(blocks) != 1:
        raise InputError(
            f"{path}: it has {len(blocks)} responses for channel {channel}; it needs just one, so "
            "invert flights that have different responses as separate surveys"
        )
    place, (_, _, count, *_), rows = blocks[0]
    if len(rows) != count or len(rows) < 3 or (np.diff(rows, axis=0)[:, 0] < 0).any():
        raise InputError(f"{place}{count:g} samples should follow, in order of time; restore them")
    return np.array(rows)


def _integral(times: Floats, values: Floats) -> Floats:
    """Return the running integral by the trapezium rule."""
    return np.append(0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2))


def is_gex(path: Path) -> bool:
    return path.suffix.lower() == ".gex"
