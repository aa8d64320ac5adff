"""AarhusInv's `.tem` files, each of which holds one moment of one sounding."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError
from aem.formats.soundings.decay import (
    Decay,
    Setup,
    aarhus_to_own_axes,
    as_rows,
    coil_filter,
    numbers,
    point_gates,
)
from aem.physics.system import LowPassFilter, equal_area_radius, rectangle

# A label, two whole numbers, and the six coordinates of the transmitter and the receiver.
_END = r"[ \t]*(![^\n]*)?\n"
SIGNATURE = re.compile(
    rf"\A\s*(?=[^\n]*[A-Za-z])[^\n]*\n\s*\d\d?[ \t]+[123]{_END}"
    rf"\s*([-+.\deE]+[ \t]+){{5}}[-+.\deE]+{_END}"
)

_RECTANGLE, _POLYGON, _Z, _DBDT, _RAMPS = 7, 72, 3, 3, 3  # the codes that can be modelled
_NULL = 999


class _Header:
    """Hands out the numbers of a file's header in turn. `lines` are those not yet reached."""

    def __init__(self, path: Path, lines: list[tuple[int, str]]) -> None:
        self._path, self.lines, self.place = path, lines, ""
        self._left: list[float] = []  # on the latest line

    def take(self, count: float, fresh: bool = True) -> list[float]:
        """Return the next `count` numbers; from the start of a new line, if `fresh`."""
        self._left = [] if fresh else self._left
        while len(self._left) < count:
            if not self.lines:
                raise InputError(f"{self._path}: the file ends within its header; restore it")
            number, line = self.lines.pop(0)
            self.place = f"{self._path}, line {number}: "
            self._left += numbers(line, self.place)
        taken, self._left = self._left[: int(count)], self._left[int(count) :]
        return taken

    def require(self, is_known: bool, what: str) -> None:
        if not is_known:
            raise InputError(f"{self.place}only {what} can be modelled; export the data so")

    def filters(self) -> list[LowPassFilter]:
        pairs = np.reshape(self.take(2 * self.take(1)[0], fresh=False), (-1, 2)).tolist()
        self.require(not self.take(1)[0], "receivers without high-pass filters")
        return [  # an order below 1 is the damping of a coil
            coil_filter(order, cutoff) if order < 1 else LowPassFilter(cutoff, order, True)
            for order, cutoff in pairs
        ]

    def waveform(self) -> Floats:
        ramps = np.reshape(self.take(4 * self.take(1)[0], fresh=False), (-1, 2, 2))
        self.require(len(ramps) > 0, "waveforms that have ramps")
        return np.asarray(ramps.swapaxes(1, 2).reshape(-1, 2))


def read_aarhus_inv(path: Path, text: str) -> Iterator[Decay]:
    """Yield a decay for each of the file's waveforms."""
    without_remarks = re.sub(r"!.*", "", text).split("\n")
    lines = [(number, line) for number, line in enumerate(without_remarks, 1) if line.strip()]
    (_, label), header = lines[0], _Header(path, lines[1:])
    source, component = header.take(2)
    is_loop = source in (_RECTANGLE, _POLYGON)
    header.require(is_loop and component == _Z, "Z data from loops of type 7 or 72")
    transmitter, receiver = aarhus_to_own_axes(np.reshape(header.take(6), (2, 3)))
    first, second = header.take(2)  # a rectangle's sides, or a polygon's count of corners and area
    vertices = rectangle(first, second)
    if source == _POLYGON:
        vertices = np.reshape(header.take(2 * first), (-1, 2)) * [1, -1]
    header.require(len(vertices) > 2 and equal_area_radius(vertices) > 0, "loops that have an area")
    header.require(header.take(3)[0] == _DBDT, "dB/dt (data type 3)")
    kind, count = header.take(2)
    header.require(kind == _RAMPS, "waveforms of type 3")
    waveforms = [header.waveform() for _ in range(int(count))]
    sets, has_front_gate = header.take(2)
    header.require(sets in (0, 1), "files with one set of filters")
    filters = header.filters() if sets else []
    front_gate = header.take(1)[0] if has_front_gate else -np.inf
    filters += header.filters() if has_front_gate else []

    rows = []
    for number, line in header.lines:
        if re.match(r"\s*%\s*[^-+.\d\s]", line):
            continue  # a remark, and not a gate that is switched off
        place = f"{path}, line {number}: "
        words = line.replace("%", " ").split()
        time, value, error, waveform = numbers(" ".join(words[:4]), place, 4)
        if waveform not in range(1, len(waveforms) + 1):
            raise InputError(f"{place}there is no waveform {waveform:g}; correct it")
        is_used = "%" not in line and value != _NULL and time > front_gate
        rows.append((time, value if is_used else np.nan, error, waveform))
    if not rows:
        raise InputError(f"{path}: there are no gates after the header; restore them")

    labels = {key.lower(): word.strip() for key, word in re.findall(r"(\w+)=([^;]*)", label)}

    def stated(key: str, default: float = np.nan) -> float:
        return float(labels[key]) if re.fullmatch(r"-?\d+\.?\d*", labels.get(key, "")) else default

    position = (stated("xutm"), stated("yutm"), stated("elevation"))
    station, line_number = labels.get("stationnumber"), stated("linenumber", 1)
    key = (labels["xutm"], labels.get("yutm"), station) if "xutm" in labels else (path,)
    x, y, z = (receiver - transmitter).tolist()
    for index, pulse in enumerate(waveforms, 1):
        if gates := [row for row in rows if row[3] == index]:
            times, values, relative_errors, _ = np.array(gates).T
            setup = Setup(
                f"ground loop, on for {-1e3 * pulse[0, 0]:.3g} ms",
                as_rows(pulse),
                as_rows(point_gates(times)),
                as_rows(vertices),
                filters=tuple(filters),
                receiver=(x, y, z),
                height=transmitter[2],
            )
            data = values / (np.pi * equal_area_radius(vertices) ** 2)
            name, errors = station or path.stem, np.abs(data * relative_errors)
            yield Decay(f"{path}: ", key, name, position, setup, data, errors, line_number)
