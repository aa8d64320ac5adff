"""SkyTEM's measured system responses (`.sr2`).

Such a file holds the second time derivative of the current, as the receiver's filters pass it. Its
integral therefore takes the place of both the waveform and the filters.
"""

import re
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError
from aem.formats.soundings.decay import numbers
from aem.formats.text import existing, read_text


def response_file(gex: Path) -> Path:
    """The one of the same name, or else the only one beside it."""
    beside = [one for one in gex.resolve().parent.iterdir() if one.suffix.lower() == ".sr2"]
    if found := existing(gex.with_suffix(".sr2")) or (beside[0] if len(beside) == 1 else None):
        return found
    raise InputError(
        f"{gex}: SystemResponseConvolution needs the measured response; put it beside this file "
        f"as {gex.stem}.sr2, or set the key to 0 and remove the gates that need it"
    )


def _samples(path: Path, channel: int) -> Floats:
    blocks: list[tuple[str, list[float], list[list[float]]]] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if re.match(r"\s*[-+.\d]", line := line.split("//")[0]):
            row = numbers(line, place := f"{path}, line {number}: ")
            if len(row) > 2:  # the channel, its repetitions, its samples, and two dates
                blocks.append((place, row, []))
            elif len(row) == 2 and blocks:
                blocks[-1][2].append(row)
            else:
                raise InputError(f"{place}give a time and an amplitude, under a channel's header")
    own = [one for one in blocks if one[1][0] == channel]
    if len(own) != 1:
        raise InputError(
            f"{path}: it has {len(own)} responses for channel {channel}; it needs just one, so "
            "invert flights that have different responses as separate surveys"
        )
    ((place, header, rows),) = own
    if len(rows) != header[2] or len(rows) < 3 or (np.diff(rows, axis=0)[:, 0] < 0).any():
        raise InputError(
            f"{place}{header[2]:g} samples should follow, in order of time; restore them"
        )
    return np.array(rows)


def _integral(times: Floats, values: Floats) -> Floats:
    return np.append(0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2))


def read_response(path: Path, channel: int, half_period: float) -> Floats:
    """Rows of time and the current's slope, over half a period."""
    times, bend = _samples(path, channel).T
    slope = _integral(times, bend)
    current = _integral(times, slope)
    if not 0.7 < (fall := current.max() - current[-1]) < 1.4 or np.ptp(times) >= half_period:
        raise InputError(
            f"{path}: integrated twice, the response should be one pulse that falls by 1, but it "
            f"falls by {fall:.3g} and lasts {np.ptp(times):.3g} s; check its units and its channel"
        )
    return np.vstack(
        [np.column_stack([times, slope]), [[times[-1], 0], [times[0] + half_period, 0]]]
    )
