"""Reads a system from a file of either kind."""

import re
from pathlib import Path

import numpy as np

from aem import _core
from aem.errors import InputError, located, warn
from aem.formats.soundings.source import GroundSoundings, holds_soundings
from aem.formats.systems.assembly import assembled_system, is_waveform_table, read_waveform
from aem.formats.systems.gex import read_gex
from aem.formats.tables.reading import read_table
from aem.formats.text import PathLike, locate, read_blocks, read_text, tidy
from aem.physics.frequency_system import FrequencySystem, Orientation, pairs_from_core
from aem.physics.system import AnySystem, from_core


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


def read_system(
    path: PathLike,
    channel: int | None = None,
    *,
    windows: PathLike | None = None,
    base_frequency: float | None = None,
) -> AnySystem:
    """Read a ga-aem `.stm` file, one channel of an Aarhus `.gex` file, or a contractor's waveform.

    It also reads ga-aem's and GeoBIPy's frequency-domain systems, and the systems in USF, TEM-FAST
    and AarhusInv files of ground soundings.

    Parameters
    ----------
    path : path
        The file.
    channel : int, optional
        For a `.gex` file, the number in a `[ChannelN]` heading; for ground soundings, that of the
        field `ChannelN` in their table. By default, the first.
    windows : path, optional
        A table of gate times, or a readme that holds one. `path` is then a table of time and
        current, and the gates count from the end of its turn-off.
    base_frequency : float, optional
        Hz, for such a waveform. By default it is found from the waveform's length.

    Returns
    -------
    System or FrequencySystem
        A `.gex` channel gives dB/dt in V/(A m^4), with our sign. So does a waveform, for a dipole;
        set its `loop_radius`, `scale` and `filters` with `dataclasses.replace`.

    Raises
    ------
    InputError
        If the file lacks something, or describes a system that cannot be modelled.

    Examples
    --------
    >>> import aem
    >>> file = aem.datasets.demo_folder() / "system.gex"
    >>> _ = file.write_text('''[General]
    ... WaveformPoint01=-4e-3 0
    ... WaveformPoint02=0 1
    ... WaveformPoint03=4e-5 0
    ... GateTime01=3e-4 2e-4 4e-4
    ... [Channel1]
    ... RepFreq=25''')
    >>> aem.read_system(file).base_frequency
    25.0
    """
    path = Path(path)
    if is_system_file(path) and (windows or base_frequency):
        raise InputError(f"{path} has its own windows and base frequency; leave those out")
    if base_frequency and not windows:
        raise InputError(f"{path}: a waveform needs its windows too; give their file")
    if is_gex(path):
        return read_gex(path, channel).system
    if not windows and holds_soundings(path):
        return GroundSoundings([path]).system(channel)
    if channel is not None:
        raise InputError(f"{path}: only .gex files have channels; leave out the channel")
    if windows:
        return assembled_system(path, Path(windows), base_frequency, name=path.stem)
    if is_pair_table(path):
        return read_pair_table(path)

    file = read_blocks(path)

    def load(block: _core.Block, entry: _core.Entry) -> _core.Block:
        found = locate(entry.value, path.parent)
        if not found.is_file():
            raise InputError(
                f"{block.place(entry.line)}the waveform file {found} does not exist; check the path"
            )
        if not is_waveform_table(found):
            return read_blocks(found)
        transmitter = file.require_block("System").require_block("Transmitter")
        frequency = transmitter.number(transmitter.require("BaseFrequency"))
        rows = read_waveform(found, frequency, block.name.lower() == "waveformcurrent")
        text = "".join(f"{time!r} {level!r}\n" for time, level in rows.tolist())
        return _core.parse_blocks(text, tidy(str(found)))

    native = _core.read_stm(file, load, warn)
    return pairs_from_core(native) if native.pairs else from_core(native)


def is_system_file(path: Path) -> bool:
    return path.suffix.lower() in (".stm", ".gex")


def is_gex(path: Path) -> bool:
    return path.suffix.lower() == ".gex"
