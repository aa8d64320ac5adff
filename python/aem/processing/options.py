"""The options of culling, stacking and thinning."""

from pathlib import Path
from typing import Literal, TypeVar

from aem._options import Options, changed, option
from aem.errors import OptionError

T = TypeVar("T")
_GATE_TESTS = ("sign", "min_slope", "max_slope", "max_curvature", "noise_floor", "max_error")


class Processing(Options):
    """What to cull from a survey before it is inverted, and how to stack and thin it.

    Each step is off unless it is asked for. `process` carries them out.

    Examples
    --------
    >>> import aem
    >>> aem.Processing(cull=True, max_height=110, stack=(20, 250), spacing=30).cull
    True
    """

    cull: bool = False
    """Find and cull couplings, both the ringing kind and the smooth kind. It needs no tuning."""
    min_height: float | None = option(None, units="metres", least=0)
    """Cull the soundings whose transmitter is lower than this."""
    max_height: float | None = option(None, units="metres", above=0)
    """Cull the soundings whose transmitter is higher than this."""
    max_tilt: float | None = option(None, units="degrees", above=0, most=90)
    """Cull the soundings whose transmitter rolls or pitches by more than this."""
    infrastructure: tuple[Path, ...] | Path | None = option(None, changes_result=False)
    """Maps of power lines, roads, fences and pipes: one or several vector files that GDAL reads.
    They need the extra "formats"."""
    distance: tuple[float, ...] | float = option(100.0, units="metres", least=0)
    """Cull the data that lie nearer than this to anything in `infrastructure`. Two numbers are for
    the earliest and the latest gate."""
    max_monitor: float | Literal["auto"] | None = option(None, above=0)
    """Cull the soundings at which the power-line monitor is higher. "auto" culls where it stands
    far above its usual level on the line."""
    sign: bool = False
    """Cull the Z gates whose sign is the opposite of what ground that is not chargeable gives."""
    min_slope: float | None = option(None, least=-100, most=100)
    """Cull a Z gate if the decay falls to it more steeply than this, on logarithmic axes. Over a
    halfspace dB/dt tends to −2.5, and B to −1.5."""
    max_slope: float | None = option(None, least=-100, most=100)
    """Cull a Z gate if the decay falls to it less steeply than this on logarithmic axes, or rises.
    Noise has a slope of about −0.5."""
    max_curvature: float | None = option(None, above=0)
    """Cull a Z gate at which the decay bends by more than this. It is the change of its slope, on
    logarithmic axes, in a decade of time."""
    noise_floor: tuple[float, ...] | float | None = option(None, least=0)
    """Cull the gates that are weaker than this at 1 ms, in the systems' units. The floor falls as
    the square root of time. Give one number, or one for each system."""
    max_error: float | None = option(None, units="percent", above=0)
    """Cull the gates whose noise is a greater share of their size."""
    test_from: float = option(0.0, units="seconds", least=0, most=1)
    """The tests `sign`, `min_slope`, `max_slope`, `max_curvature`, `noise_floor` and `max_error`
    spare the gates that are earlier than this after the turn-off."""
    cull_later_gates: bool = True
    """A gate that fails `sign`, `min_slope`, `max_slope`, `max_curvature`, `noise_floor` or
    `max_error` takes the rest of its decay with it."""
    keep_polarised: bool | None = option(None, unset="true in a job that has `[polarisation]`")
    """The tests `cull`, `sign`, `min_slope`, `max_slope`, `max_curvature`, `noise_floor` and
    `max_error` spare the soundings that only chargeable ground fits."""
    min_gates: int = option(0, least=0)
    """Cull all of a decay that has fewer gates left."""
    protect: Path | None = option(None, changes_result=False)
    """Polygons, as rows of x and y, within which nothing is culled as a coupling or for its shape.
    """
    edits: Path | None = option(None, changes_result=False)
    """A table of the soundings and gates that a person has switched off or on. It overrules every
    test."""
    stack: tuple[float, ...] | float | None = option(None, units="metres", least=0, most=1e4)
    """Average the data along the line over this width. Two numbers are for the earliest and the
    latest gate."""
    spacing: float | None = option(None, units="metres", above=0)
    """Last of all, keep one sounding in this distance."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("distance", "stack"):
            if len(listed(getattr(self, name))) not in (1, 2) and getattr(self, name) is not None:
                wanted = "one number, or two for the first and last gate"
                raise OptionError(name, f"{name} needs {wanted}")
        for low, high in (("min_height", "max_height"), ("min_slope", "max_slope")):
            ends = getattr(self, low), getattr(self, high)
            if None not in ends and ends[0] >= ends[1]:
                raise OptionError(low, f"{low} must be below {high}")
        if isinstance(self.max_monitor, str) and self.max_monitor != "auto":
            raise OptionError("max_monitor", 'max_monitor needs a number, or "auto"')
        given = changed(self).keys()
        for name, needs in (
            ("distance", ("infrastructure",)),
            ("test_from", _GATE_TESTS),
            ("cull_later_gates", _GATE_TESTS),
            ("keep_polarised", ("cull", *_GATE_TESTS)),
            ("protect", ("cull", "infrastructure", "max_monitor", *_GATE_TESTS[:4])),
        ):
            if name in given and not given & set(needs):
                raise OptionError(name, f"{name} serves only {', '.join(needs)}; remove it")

    @property
    def _decay_tests(self) -> list[str]:
        return [name for name in changed(self) if name in ("cull", *_GATE_TESTS)]

    @property
    def _files(self) -> list[Path]:
        given = [*listed(self.infrastructure), self.protect, self.edits]
        return [Path(path) for path in given if path]


def listed(value: tuple[T, ...] | T | None) -> list[T]:
    """Return as a list an option that takes one value, several or none."""
    if isinstance(value, tuple | list):
        return list(value)
    return [] if value is None else [value]
