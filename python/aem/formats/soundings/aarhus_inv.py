"""AarhusInv's `.tem` files, each of which holds one moment of one sounding."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError
from aem.formats.soundings.decay import Decay, Setup, as_rows, numbers, point_gates
from aem.physics.system import LowPassFilter, equal_area_radius, rectangle

# A label, two whole numbers, and the six coordinates of the transmitter and the receiver.
_END = r"[ \t]*(![^\n]*)?\n"
SIGNATURE = re.compile(
    rf"\A\s*(?=[^\n]*[A-Za-z])[^\n]*\n\s*\d\d?[ \t]+[123]{_END}"
    rf"\s*([-+.\deE]+[ \t]+){{5}}[-+.\deE]+{_END}"
)

_RECTANGLE, _POLYGON, _DBDT, _RAMPS = 7, 72, 3, 3  # the codes that can be modelled
_NULL = 999


class _Header:
    """Its numbers, one after another. A `!` starts a remark."""

    def __init__(self, path: Path, lines: list[tuple[int, str]]) -> None:
        self._path, self.lines, self._left, self.place = path, lines, list[float](), ""

    def take(self, count: float, fresh: bool = True) -> list[float]:
        """From the start of the next line, if `fresh`."""
        self._left = [] if fresh else self._left
        while len(self._left) < count:
            if not self.lines:
                raise InputError(f"{self._path}: the file ends within its header; restore it")
            number, line = self.lines.pop(0)
            self.place = f"{self._path}, line {number}: "
            self._left += numbers(line, self.place)
        found, self._left = self._left[: int(count)], self._left[int(count) :]
        return found

    def require(self, is_known: bool, what: str) -> None:
        if not is_known:
            raise InputError(f"{self.place}only {what} can be modelled; export the data so")

    def filters(self) -> list[LowPassFilter]:
        pairs = np.reshape(self.take(2 * self.take(1)[0], fresh=False), (-1, 2)).tolist()
        self.require(not self.take(1)[0], "receivers without high-pass filters")
        # An order below 1 is the damping of a coil, which is a filter of the second order.
        return [
            LowPassFilter(cutoff, 2 if order < 1 else order, not 0.85 <= order < 1)
            for order, cutoff in pairs
        ]

    def waveform(self) -> Floats:
        ramps = np.reshape(self.take(4 * self.take(1)[0], fresh=False), (-1, 2, 2))
        self.require(len(ramps) > 0, "waveforms that have ramps")
        return np.asarray(ramps.swapaxes(1, 2).reshape(-1, 2))


def read_aarhus_inv(path: Path, text: str) -> Iterator[Decay]:
    lines = [
        (n, one.split("!")[0])
        for n, one in enumerate(text.split("\n"), 1)
        if one.split("!")[0].strip()
    ]
    (_, label), header = lines[0], _Header(path, lines[1:])
    source, component = header.take(2)
    header.require(
        source in (_RECTANGLE, _POLYGON) and component == 3, "Z data from loops of type 7 or 72"
    )
    # Aarhus axes have y to the right and z down.
    transmitter, receiver = np.reshape(header.take(6), (2, 3)) * [1, -1, -1] + 0.0
    first, second = header.take(2)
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
        time, value, error, waveform = numbers(
            " ".join(line.replace("%", " ").split()[:4]), place, 4
        )
        if waveform not in range(1, len(waveforms) + 1):
            raise InputError(f"{place}there is no waveform {waveform:g}; correct it")
        is_used = "%" not in line and value != _NULL and time > front_gate
        rows.append((time, value if is_used else np.nan, error, waveform))
    if not rows:
        raise InputError(f"{path}: there are no gates after the header; restore them")

    said = {key.lower(): one.strip() for key, one in re.findall(r"(\w+)=([^;]*)", label)}

    def stated(key: str, default: float = np.nan) -> float:
        return float(said[key]) if re.fullmatch(r"-?\d+\.?\d*", said.get(key, "")) else default

    position, station = (
        (stated("xutm"), stated("yutm"), stated("elevation")),
        said.get("stationnumber"),
    )
    key = (said["xutm"], said.get("yutm"), station) if "xutm" in said else (path,)
    x, y, z = (receiver - transmitter).tolist()
    for index, pulse in enumerate(waveforms, 1):
        if len(own := np.array([row for row in rows if row[3] == index])):
            setup = Setup(
                f"ground loop, on for {-1e3 * pulse[0, 0]:.3g} ms",
                as_rows(pulse),
                as_rows(point_gates(own[:, 0])),
                as_rows(vertices),
                filters=tuple(filters),
                receiver=(x, y, z),
                height=transmitter[2],
            )
            data = own[:, 1] / (np.pi * equal_area_radius(vertices) ** 2)
            yield Decay(
                f"{path}: ",
                key,
                station or path.stem,
                position,
                setup,
                data,
                np.abs(data * own[:, 2]),
                stated("linenumber", 1),
            )
