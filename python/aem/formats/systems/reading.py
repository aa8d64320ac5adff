"""Reads a system from a file of either kind."""

from pathlib import Path

from aem import _core
from aem.errors import InputError, warn
from aem.formats.soundings.source import GroundSoundings, holds_soundings
from aem.formats.systems.assembly import assembled_system
from aem.formats.systems.coil_pairs import is_pair_table, read_pair_table
from aem.formats.systems.gex import read_gex
from aem.formats.systems.waveform_table import is_waveform_table, read_waveform
from aem.formats.text import PathLike, locate, read_blocks, tidy
from aem.physics.frequency_system import pairs_from_core
from aem.physics.system import AnySystem, from_core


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
