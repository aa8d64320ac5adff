"""How a job gives a system: by a file, by name, or written out."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import PlainValidator

from aem._options import Options, changed, option
from aem.errors import InputError, OptionError
from aem.physics.frequency_system import Orientation
from aem.physics.system import Normalisation, Weighting


def _rows_or_file(given: Any) -> Any:
    def is_numbers(row: Any) -> bool:
        return isinstance(row, list | tuple) and all(type(one) in (int, float) for one in row)

    if isinstance(given, str | Path):
        return Path(given)
    if given and is_numbers(given):
        return tuple(map(float, given))
    if (
        given
        and isinstance(given, list | tuple)
        and all(is_numbers(row) and len(row) == 2 for row in given)
    ):
        return tuple(tuple(map(float, row)) for row in given)
    raise ValueError(
        "give a file's name, or rows of two numbers such as [[1e-4, 2e-4], [2e-4, 4e-4]]"
    )


RowsOrFile = Annotated[Path | tuple[Any, ...], PlainValidator(_rows_or_file)]


class WrittenSystem(Options):
    waveform: RowsOrFile | None = None
    """A contractor's table of time and current; or rows of `[seconds, current]`, which are joined
    by straight lines. One pulse is enough."""
    windows: RowsOrFile | None = None
    """A table of gate times, or a readme that holds one; or rows of `[start, end]` in seconds; or a
    list of the gates' centres."""
    base_frequency: float | None = option(
        None, units="Hz", above=0, unset="from the waveform's file"
    )
    """One period holds a pulse and its opposite."""
    time_zero: float | None = option(None, units="seconds", least=-10, most=10, unset="found")
    """The time on the waveform's clock from which the gates count. It is found as 0 if the waveform
    starts before 0 or the gates follow the pulse, and otherwise as the end of the turn-off."""
    loop_radius: float = option(0.0, units="metres", least=0)
    """The transmitter loop's radius. 0 is a dipole."""
    loop_vertices: tuple[tuple[float, float], ...] = option((), units="metres")
    """In place of a radius: rows of `[x, y]` from the transmitter's position, in order round it."""
    coincident: bool = False
    """The loop is also the receiver."""
    moment: float = option(1.0, units="A m²", above=0)
    """Turns × peak current × area. Leave it at 1 if the data are divided by it, as those in
    V/(A m⁴) are."""
    measures: Literal["db/dt", "b"] = "db/dt"
    """What the data are."""
    scale: float = option(1.0, above=0)
    """The factor on tesla or T/s that gives the data's units: 1e12 for pV/(A m⁴), or 1e15 for fT.
    """
    filters: tuple[tuple[float, float], ...] = ()
    """The receiver's low-pass filters, as rows of `[cutoff in Hz, order]`."""
    weighting: Weighting = "boxcar"
    """How a window weighs the signal inside it."""
    sample_rate: float | None = option(None, units="Hz", above=0, unset="continuous time")
    """The waveform is sampled at this rate, as in ga-aem."""
    waveform_is_derivative: bool = False
    """The waveform is the voltage that a coil receives, and not the current."""
    normalisation: Normalisation = "none"
    """For data in ppm: each component is divided by its primary field."""
    reference_position: tuple[float, float, float] | None = option(None, units="metres")
    """For those: the receiver's `[dx, dy, dz]` at which the primary field was measured."""


class WrittenPairs(Options):
    frequencies: tuple[float, ...] = option((), units="Hz")
    """Each coil pair's. Give the survey's actual ones, and not the nominal ones."""
    separations: tuple[float, ...] = option((), units="metres")
    """The distance between each pair's coils."""
    orientations: tuple[Orientation, ...] = option((), unset='all `"coplanar"`')
    """How each pair's coils lie."""
    gain: tuple[float, ...] = option((), unset="all 1")
    """Each pair's gain. This and the next three also serve a system that is built in or read."""
    phase: tuple[float, ...] = option((), units="degrees", unset="all 0")
    """Its phase. The data are gain × exp(i phase) × the true response + bias."""
    in_phase_bias: tuple[float, ...] = option((), units="ppm", unset="all 0")
    """The bias of its in-phase."""
    quadrature_bias: tuple[float, ...] = option((), units="ppm", unset="all 0")
    """That of its quadrature."""


class SystemFile(WrittenPairs, WrittenSystem):
    file: Path | None = None
    """A `.stm` or `.gex` file, or a file of ground soundings."""
    channel: int | None = option(None, unset="the first")
    """The channel of that file; or, without a file, of the input's ground soundings."""
    builtin: str | None = None
    """A ready-made system, in place of a file. They are "tempest", "helicopter-low",
    "helicopter-high", "central-loop" and "resolve"."""
    time_shift: float = option(0.0, units="seconds", least=-0.1, most=0.1)
    """This is added to the times of the windows. `aem check` looks for the shift that fits best."""

    def __post_init__(self) -> None:
        super().__post_init__()
        ways = sum(map(bool, (self.file, self.builtin, self.waveform, self.frequencies)))
        if ways > 1 or not (ways or self.channel is not None):
            raise InputError(
                'give either file = "name.stm" or builtin = "tempest", or a waveform and windows, '
                "or frequencies and separations"
            )
        if bool(self.frequencies) != bool(self.separations) or (
            self.orientations and not self.frequencies
        ):
            raise InputError("coil pairs need their frequencies and separations; give both")
        if self.loop_radius and self.loop_vertices:
            raise OptionError("loop_radius", "give either loop_radius or loop_vertices")
        written = [
            one.name for one in dataclasses.fields(WrittenSystem) if one.name in changed(self)
        ]
        if self.waveform is None and written:
            raise OptionError(
                written[0],
                f"{written[0]} serves only a system that has its own waveform; remove it",
            )
        if self.waveform is not None and self.windows is None:
            raise InputError("a waveform needs its windows; add them")
        if (self.normalisation == "none") != (self.reference_position is None):
            raise InputError("normalisation needs reference_position; give both or neither")
        if self.channel is not None and ways and self.file is None:
            raise InputError("only a .gex file has channels; leave out the channel")

    @property
    def tables(self) -> list[Path]:
        """The files from which it is assembled."""
        return [one for one in (self.waveform, self.windows) if isinstance(one, Path)]
