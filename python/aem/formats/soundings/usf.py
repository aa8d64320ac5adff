"""The Universal Sounding Format, as WalkTEM, sTEM and terraTEM write it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError
from aem.formats.soundings.decay import (
    Decay,
    Setup,
    as_rows,
    last_half_period,
    numbers,
    point_gates,
)
from aem.formats.units import parse_unit
from aem.physics.system import LowPassFilter, rectangle

SIGNATURE = re.compile(r"(?im)^\s*(//USF\b|/(SWEEP_NUMBER|LOOP_SIZE)\s*:)")

Keys = dict[str, tuple[str, str]]  # each one's value, and its place for a message

_STARTS_A_SOUNDING = {"ARRAY", "LOOP_SIZE", "SOUNDING_NAME", "SOUNDING_NUMBER", "LOCATION"}
# Whether a voltage has yet to be divided by the current, and by the receiver's area.
_UNITS = {"V/AM2": (0, 0), "V/AMP": (0, 1), "V/A": (0, 1), "V/M2": (1, 0), "V": (1, 1)}
_LEAST_STACK = 3  # sweeps, whose scatter then gives the error


@dataclass
class _Sweep:
    """One table of gates, with the keys that apply to it. A key without a default is required."""

    sounding: int
    place: str
    keys: Keys  # with its sounding's and its file's
    names: list[str]
    rows: list[list[float]] = field(default_factory=list)

    def text(self, key: str, default: str = "") -> str:
        return self.keys.get(key, (default,))[0]

    def numbers(self, key: str, default: list[float] | None = None) -> list[float]:
        value, place = self.keys.get(key, ("", ""))
        values = numbers(value, place) if value and value != self.text("DUMMY") else default
        if values is None:
            raise InputError(f"{self.place}this sweep has no /{key}; add it")
        return values

    def number(self, key: str, default: float | None = None) -> float:
        return self.numbers(key, None if default is None else [default])[0]

    def positive(self, key: str, default: float | None = None) -> float:
        value = self.number(key, default)
        if value <= 0:
            raise InputError(f"{self.keys[key][1]}/{key} must be positive; correct it")
        return value

    def column(self, name: str, default: float | None = None) -> Floats:
        if name not in self.names:
            if default is None:
                raise InputError(f"{self.place}there is no column {name}; name the columns")
            return np.full(len(self.rows), default)
        values = np.array(self.rows)[:, self.names.index(name)]
        if re.fullmatch(r"[-+.\deE]+", self.text("DUMMY")):
            values[values == numbers(self.text("DUMMY"), self.place)[0]] = np.nan
        return values

    def lengths(self, key: str, count: int, default: float | None = None) -> Floats:
        """Return `count` lengths in metres. One that is given alone stands for all."""
        unit = parse_unit(self.text("LENGTH_UNITS", "m"), "length")
        if unit is None:
            raise InputError(f"{self.keys['LENGTH_UNITS'][1]}the unit is not known; give M or FT")
        given = self.numbers(key, None if default is None else [default])
        return unit.convert(np.resize(given, count))


def _sweeps(path: Path, text: str) -> list[_Sweep]:
    """Return the sweeps that hold a signal."""
    sweeps: list[_Sweep] = []
    of_file: Keys = {}
    of_sounding: Keys = {}
    pending: list[Keys] = [{}]  # since the last gates: before a /SWEEP_NUMBER, and from it on
    sounding = 0
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        place = f"{path}, line {number}: "
        if entry := re.match(r"(//?)\s*(\w+)\s*:(.*)", line):
            key = entry[2].upper()
            if key == "SWEEP_NUMBER":
                pending.append({})
            keys = of_file if entry[1] == "//" else pending[-1]
            keys[key] = (entry[3].strip().strip("'\""), place)
        elif re.match(r"[A-Za-z]", line) and re.search(r"(?i)\btime\b", line):
            if pending[0].keys() & _STARTS_A_SOUNDING:
                sounding, of_sounding = sounding + 1, {}
            of_sounding |= pending[0]
            names = re.split(r"[\s,;]+", line.upper().strip(",;"))
            sweeps.append(_Sweep(sounding, place, of_file | of_sounding | pending[-1], names))
            pending = [{}]
        elif re.match(r"[-+.\d]", line):
            if not sweeps or pending != [{}]:
                raise InputError(f"{place}these gates have no row of names, such as TIME, VOLTAGE")
            sweeps[-1].rows.append(numbers(line, place, len(sweeps[-1].names)))
    for sweep in sweeps:
        if len(sweep.rows) != sweep.number("POINTS", len(sweep.rows)):
            raise InputError(
                f"{sweep.place}/POINTS is {sweep.text('POINTS')}, but {len(sweep.rows)} gates "
                "follow; restore those that are missing"
            )
    return [sweep for sweep in sweeps if sweep.rows and not sweep.number("SWEEP_IS_NOISE", 0)]


def _pulse(sweep: _Sweep) -> tuple[Floats, float]:
    """Return one pulse's rows of time and current, and the base frequency."""
    frequency, listed = sweep.positive("FREQUENCY"), sweep.numbers("TX_RAMP", [])
    if len(listed) < 6 or len(listed) % 2:  # a trapezium
        start = -abs(sweep.number("TX_TURNONTIME", 0) or 0.25 / frequency)
        rise, fall = (max(sweep.number(key, 0), 0) for key in ("RAMP_TIME_ON", "RAMP_TIME"))
        return np.array([[start, 0], [start + rise, 1], [0, 1], [fall, 0]]), frequency
    points = np.reshape(listed, (-1, 2))
    time, current = points.T
    current /= np.abs(current).max() or 1
    # Where the pulse before is listed too, FREQUENCY may count pulses and not periods.
    opposite = np.flatnonzero(current < -0.5)
    if len(opposite) and current[opposite[-1] :].max() > 0.5:
        half = time[current > 0.5][-1] - time[opposite[-1]]
        return last_half_period(points, half), float(f"{0.5 / half:.6g}")
    return points, frequency


def _setup(sweep: _Sweep) -> Setup:
    array, (pulse, frequency) = sweep.text("ARRAY", "TEM").upper(), _pulse(sweep)
    if "TEM" not in array:
        raise InputError(f"{sweep.keys['ARRAY'][1]}only TEM soundings can be read; remove this one")
    times = sweep.column("TIME")
    windows = point_gates(times)
    if "TIMEOPEN" in sweep.names:
        windows = np.column_stack([sweep.column("TIMEOPEN"), sweep.column("TIMECLOSE")])
    elif sweep.column("WIDTH", 0).all():
        windows = times[:, None] + np.outer(sweep.column("WIDTH"), [-0.5, 0.5])
    height, rx_height = (sweep.lengths(key, 1, 0).item() for key in ("TX_HEIGHT", "RX_HEIGHT"))
    x, y = sweep.lengths("COIL_LOCATION", 2, 0).tolist()
    filters = sweep.numbers("LOW_PASS", [])
    return Setup(
        f"channel {sweep.text('CHANNEL', '1')}, {frequency:.4g} Hz",
        as_rows(pulse),
        as_rows(windows + sweep.number("TIME_DELAY", 0)),
        as_rows(rectangle(*sweep.lengths("LOOP_SIZE", 2))),
        frequency,
        filters=tuple(
            LowPassFilter(cutoff, order, butterworth=True)
            for cutoff, order in zip(filters[::2], filters[1::2], strict=False)
            if cutoff > 0 and order > 0
        ),
        receiver=(x, y, rx_height - height),
        height=height,
        coincident="COINCIDENT" in array or "SINGLE" in array,
    )


def _voltages(sweep: _Sweep, setup: Setup) -> tuple[Floats, Floats]:
    """Return the voltages and their errors, in V/(A m^4)."""
    units = re.sub(r"[\s()*^]", "", sweep.text("VOLTAGE_UNITS").upper())
    if units not in _UNITS:
        raise InputError(
            f"{sweep.place}/VOLTAGE_UNITS is '{units}'; it must be one of {', '.join(_UNITS)}"
        )
    area = abs(float(np.prod(sweep.lengths("LOOP_SIZE", 2)))) * sweep.positive("LOOP_TURNS", 1)
    by_current, by_coil = _UNITS[units]
    factor = sweep.positive("FIELD_SHIFT_FACTOR", 1) / area
    factor /= sweep.positive("CURRENT") if by_current else 1
    factor /= sweep.positive("COIL_SIZE", area if setup.coincident else None) if by_coil else 1
    is_used = (sweep.column("QUALITY", 1) != 0) & (sweep.column("MASK", 1) != 0)
    is_used &= np.array(setup.windows)[:, 0] > max(sweep.number("RX_FRONTGATE", 0), 0)
    voltage = np.where(is_used, sweep.column("VOLTAGE"), np.nan)
    error = np.fmax(sweep.column("ST_DEV", 0), np.abs(voltage) * sweep.column("ERROR_BAR", 0) / 100)
    return factor * voltage, factor * np.nan_to_num(error)


def _stacked(data: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Return the mean of (sweep, gate) and its standard error. A gate needs half of the sweeps."""
    known = np.ma.masked_invalid(data)
    count = known.count(axis=0)
    variances = np.where(np.isnan(data), 0, errors) ** 2
    stated = np.sqrt(variances.sum(axis=0) / np.maximum(count, 1))
    scatter = np.where(count >= _LEAST_STACK, known.std(axis=0, ddof=1).filled(0), stated)
    mean = np.where(2 * count >= len(data), known.mean(axis=0).filled(np.nan), np.nan)
    return mean, scatter / np.sqrt(np.maximum(count, 1))


def read_usf(path: Path, text: str) -> Iterator[Decay]:
    """Yield a decay for each channel of each sounding, with its sweeps stacked."""
    channels: dict[tuple[int, Setup], list[_Sweep]] = {}
    for sweep in _sweeps(path, text):
        channels.setdefault((sweep.sounding, _setup(sweep)), []).append(sweep)
    for (sounding, setup), sweeps in channels.items():
        first, voltages = sweeps[0], np.array([_voltages(sweep, setup) for sweep in sweeps])
        data, error = _stacked(voltages[:, 0], voltages[:, 1])
        x, y, z = [*first.numbers("LOCATION", []), np.nan, np.nan, np.nan][:3]
        name, code = first.text("SOUNDING_NAME", first.text("SOUNDING_NUMBER")), first.text("EPSG")
        crs = f"EPSG:{code}" if code.isdigit() and int(code) and code != first.text("DUMMY") else ""
        yield Decay(first.place, (path, sounding), name, (x, y, z), setup, data, error, crs=crs)
