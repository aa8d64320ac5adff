"""Reads a system from a file of either kind."""

from pathlib import Path

from aem import _core
from aem.errors import InputError, warn
from aem.formats.systems.gex import read_gex
from aem.formats.systems.waveform_table import is_waveform_table, read_waveform
from aem.formats.text import PathLike, locate, read_blocks, tidy
from aem.physics.system import System, from_core


def read_system(path: PathLike, channel: int | None = None) -> System:
    """Read a ga-aem `.stm` file, or one channel of an Aarhus `.gex` file.

    Parameters
    ----------
    path : path
        The file.
    channel : int, optional
        For a `.gex` file, the number in a `[ChannelN]` heading. By default, the first.

    Returns
    -------
    System
        A `.gex` channel gives dB/dt in V/(A m^4), with our sign.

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
    if is_gex(path):
        return read_gex(path, channel).system
    if channel is not None:
        raise InputError(f"{path}: only .gex files have channels; leave out the channel")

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

    return from_core(_core.read_stm(file, load, warn))


def is_gex(path: Path) -> bool:
    return path.suffix.lower() == ".gex"
