"""GeoBIPy's files of frequency-domain systems: a table with a row for each coil pair."""

import re
from pathlib import Path

import numpy as np

from aem.errors import InputError, located
from aem.formats.tables.reading import read_table
from aem.formats.text import read_text
from aem.physics.frequency_system import FrequencySystem, Orientation


def is_pair_table(path: Path) -> bool:
    start = read_text(path, 4096)
    return all(re.search(rf"(?i)\b{name}\b", start) for name in ("freq", "tor", "ror"))


def read_pair_table(path: Path) -> FrequencySystem:
    """The moments are not needed: the data are a ratio, and are signed as they are delivered."""
    table = read_table(path)
    if table._faults:
        raise InputError(f"{table._faults[0].message}; mend the file")
    columns = [[table[f"{coil}{one}"] for one in ("x", "y", "zoff")] for coil in "tr"]
    try:
        places = np.array(columns, float)
    except ValueError as error:
        raise InputError(f"{path}: the coils' positions must be numbers ({error})") from None
    frequencies, axes = table["freq"], zip(table["tor"], table["ror"], strict=True)
    offsets, orientations = (places[1] - places[0]).T, list[Orientation]()
    for row, (offset, (sends, receives)) in enumerate(zip(offsets, axes, strict=True)):
        axis = str(sends).strip().lower()
        if axis != str(receives).strip().lower() or axis not in ("x", "y", "z"):
            raise InputError(
                f"{table._place(row)}: tor and ror must both be x, y or z; correct them"
            )
        if places[:, 2, row].any() or (axis != "z" and offset[:2].all()):
            raise InputError(
                f"{table._place(row)}: the coils must lie along one axis of the bird, at its "
                "height; correct their offsets"
            )
        is_coaxial = offset["xyz".index(axis)] != 0
        orientations.append(
            "coaxial" if is_coaxial else "coplanar" if axis == "z" else "vertical-coplanar"
        )
    with located(f"{path}: "):
        return FrequencySystem(frequencies, np.hypot(*offsets.T[:2]), orientations, name=path.stem)
