"""What every system can say of itself, and the time-domain system: waveform, windows and units."""

import abc
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, astuple, dataclass, field, replace
from typing import Any, ClassVar, Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem import _core
from aem._arrays import Flags, Floats, frozen_floats, spread
from aem.errors import InputError, OptionError, require_choice, require_flags, warn
from aem.physics.geometry import COMPONENTS, ELEMENTS, Geometry, stack_elements

# In the order of the core's enumerations.
Output = Literal["B", "dB/dt"]
Weighting = Literal["boxcar", "area_under_curve", "linear_taper"]
Normalisation = Literal["none", "ppm", "ppm_peak_to_peak"]
_CHOICES = {"output": Output, "weighting": Weighting, "normalisation": Normalisation}

_PREFIXES = {1.0: "", 1e3: "m", 1e6: "u", 1e9: "n", 1e12: "p", 1e15: "f"}
_CURRENT_IS_ON = 0.05  # of its peak; a turn-off rings by a few percent after it has ended
_CURRENT_HAS_ENDED = 1e-3  # of its peak
_SQUARE_DUTY = 0.9  # the share of the time for which a square wave's current is on, at least


class AnySystem(abc.ABC):
    """What the package asks of a system, whether it measures in time or in frequency.

    A *window* is one datum of a component: a time gate, or a coil pair. The members start with an
    underscore to keep them out of the public interface; they serve the whole package.
    """

    _components: ClassVar[tuple[str, ...]]
    _window_noun: ClassVar[str]  # what messages call a window
    _has_decays: ClassVar[bool]  # and so a primary field, a turn-off and a receiver of its own
    _response_fields: ClassVar[tuple[list[str], list[str]]]  # of one column; of one a window

    name: str
    _digest: str  # the same for any two systems that respond alike, whatever their names

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    @property
    @abc.abstractmethod
    def units(self) -> str:
        """The units of the response."""

    @property
    @abc.abstractmethod
    def _window_count(self) -> int:
        """The number of data in each component."""

    @property
    @abc.abstractmethod
    def _delays(self) -> Floats:
        """Seconds from the turn-off to each window, or the equivalent; NaN for one before it."""

    @property
    @abc.abstractmethod
    def _window_axis(self) -> tuple[Floats, str]:
        """Where a plot puts each window, and the label of that axis."""

    @property
    def _receiver_position(self) -> Floats | None:
        """The receiver's nominal offset from the transmitter in metres, if the system has one."""
        return None

    @property
    def _is_calibrated(self) -> bool:
        """Whether it has a gain, phase or bias that changes its response."""
        return False

    @abc.abstractmethod
    def _window_values(self, component: str) -> dict[str, ArrayLike]:
        """Return what labels each window in a result, such as its "time" or its "frequency"."""

    @abc.abstractmethod
    def _assumptions(self, is_builtin: bool) -> Iterator[str]:
        """Yield what it takes for granted, and no fit could show to be wrong."""

    @abc.abstractmethod
    def _to_core(self) -> _core.System:
        """Return the system as the C++ core holds it."""

    @abc.abstractmethod
    def _shifted(self, seconds: float) -> Self:
        """Return the system with its windows that much later."""

    @abc.abstractmethod
    def _within(self, earliest: float, latest: float) -> tuple[Self, slice]:
        """Return the system with only the windows between those times, and which they were."""

    @abc.abstractmethod
    def _with_calibration(self, **calibration: ArrayLike) -> Self:
        """Return the system with these gains, phases or biases."""

    def _as_circle(self) -> Self:
        """Return the system without its loop's corners, if it has a radius too."""
        return self

    def _require_geometry(self, geometry: Geometry, solved: Sequence[str] = ()) -> None:
        """Raise InputError if an element that is given, or solved for, means nothing to it."""
        return

    def _as_primary(self, fields: Floats, rates: Floats) -> tuple[Floats, Floats]:
        """Turn the core's primary fields and their derivatives into those of a `Response`."""
        return fields, rates

    def _as_secondary(self, fields: Floats) -> NDArray[Any]:
        """Turn the core's fields, (model, component, window, ...), into those of a `Response`."""
        return fields

    @abc.abstractmethod
    def _response_columns(self, primary: Floats, secondary: NDArray[Any]) -> Floats:
        """Lay out the fields of a `Response` as (model, column), as `_response_fields` says."""


@dataclass(frozen=True)
class LowPassFilter:
    """A low-pass filter in the receiver.

    Its gain at the frequency f is 1 / (1 + i f / cutoff)^order, as in `.stm` files.

    Parameters
    ----------
    cutoff : float
        Hz.
    order : float, default 1
        The filter's order.
    butterworth : bool, default False
        Use a Butterworth filter of that order instead, as `.gex` files mean.

    Examples
    --------
    >>> import aem
    >>> aem.LowPassFilter(300e3, order=2).cutoff
    300000.0
    """

    cutoff: float
    order: float = 1
    butterworth: bool = False

    def __post_init__(self) -> None:
        require_flags(butterworth=self.butterworth)


@dataclass(frozen=True, eq=False)
class System(AnySystem):
    """A transmitter's waveform and a receiver's windows: what stays the same along a survey.

    Parameters
    ----------
    base_frequency : float
        Hz.
    waveform : array_like
        Rows of time in seconds and current as a fraction of the peak, joined by straight lines.
        They cover at least half a period, and the other half is the negative.
    windows : array_like
        Rows of start and end time in seconds, on the waveform's clock.
    name : str, default ""
        What messages and plots call the system.
    output : "dB/dt" or "B", default "dB/dt"
        "dB/dt" is the physical derivative, so Z is negative after a positive current turns off. "B"
        is minus the physical secondary field, so that it adds to the primary field of a current of
        +1 while a square wave's current is -1.
    moment : float, default 1
        Turns x peak current x area, in A m^2.
    loop_radius : float, default 0
        Metres. A radius of 0 is a dipole.
    scale : array_like, default 1
        A factor on tesla, or on T/s: 1e15 gives fT. It is one number, or one each for X, Y and Z.
    weighting : "boxcar", "area_under_curve" or "linear_taper", default "boxcar"
        How a window weighs the signal inside it.
    filters : list of LowPassFilter, default ()
        They are applied one after another.
    sample_rate : float, optional
        Hz. If it is given, the waveform is sampled from t = 0 and a window averages its samples, as
        in ga-aem. By default time is continuous.
    waveform_is_derivative : bool, default False
        The waveform gives the current's time derivative, in 1/s.
    normalisation : "none", "ppm" or "ppm_peak_to_peak", default "none"
        For ppm, each component is divided by its primary field at the reference geometry.
    reference_geometry : Geometry, optional
        That geometry.
    receiver_position : array_like, optional
        The nominal (txrx_dx, txrx_dy, txrx_dz) in metres, which a job uses if it gives no offsets.
        `forward` takes the offsets from its geometry.
    loop_vertices : array_like, optional
        Rows of x and y in metres from the transmitter's position, in order round a polygon. They
        take the place of `loop_radius`, and the response is still for the given `moment`.
    coincident : bool, default False
        The loop is also the receiver, as in TEM-FAST. Z is then the mean field within it.

    Raises
    ------
    InputError
        If the waveform or the windows cannot be modelled.

    Examples
    --------
    >>> import aem
    >>> pulse = [[-5e-3, 0], [-4e-3, 1], [-1e-4, 1], [0, 0], [15e-3, 0]]
    >>> aem.System(25, pulse, [[1e-4, 2e-4], [2e-4, 4e-4]], loop_radius=12, scale=1e12).units
    'pT/s'
    """

    base_frequency: float
    waveform: ArrayLike = field(repr=False)
    windows: ArrayLike = field(repr=False)
    _: KW_ONLY
    name: str = ""
    output: Output = "dB/dt"
    moment: float = 1.0
    loop_radius: float = 0.0
    scale: ArrayLike = 1.0
    weighting: Weighting = "boxcar"
    filters: Sequence[LowPassFilter] = ()
    sample_rate: float | None = None
    waveform_is_derivative: bool = False
    normalisation: Normalisation = "none"
    reference_geometry: Geometry | None = None
    receiver_position: ArrayLike | None = None
    loop_vertices: ArrayLike | None = field(default=None, repr=False)
    coincident: bool = False
    _digest: str = field(init=False, repr=False)

    _components = COMPONENTS
    _window_noun = "window"
    _has_decays = True
    _response_fields = (["XP", "YP", "ZP"], ["XS", "YS", "ZS"])

    def __post_init__(self) -> None:
        require_flags(
            waveform_is_derivative=self.waveform_is_derivative, coincident=self.coincident
        )
        tables = {"waveform": "time, current", "windows": "start, end"}
        if self.loop_vertices is not None:
            tables["loop_vertices"] = "x, y"
        for name, meaning in tables.items():
            rows = frozen_floats(name, getattr(self, name))
            if rows.ndim != 2 or rows.shape[1] != 2 or (name == "loop_vertices" and not len(rows)):
                raise InputError(f"{name} has the shape {rows.shape}; give rows of ({meaning})")
            vars(self)[name] = rows
        vars(self)["scale"] = spread("scale", self.scale, (3,), "X, Y, Z")
        vars(self)["filters"] = tuple(self.filters)
        if self.receiver_position is not None:
            position = spread("receiver_position", self.receiver_position, (3,), "x, y, z")
            vars(self)["receiver_position"] = position
        for name, choices in _CHOICES.items():
            require_choice(name, getattr(self, name), get_args(choices))
        native = self._to_core()
        native.validate()
        values = [getattr(native, name) for name in (*_COPIED, *_CHOICES, "reference_geometry")]
        values += [native.sample_rate, np.asarray(self.receiver_position).tolist()]
        values += _filter_rows(native)
        if native.loop_vertices or self.coincident:
            values += [native.loop_vertices, native.coincident]
        if self.loop_radius and not is_like_its_circle(self.loop_vertices, self.loop_radius):
            warn("loop_radius has no effect beside loop_vertices; give None for those, or 0 for it")
        vars(self)["_digest"] = hashlib.sha256(repr(values).encode()).hexdigest()

    @property
    def times(self) -> Floats:
        """The middle of each window, in seconds."""
        return np.asarray(np.mean(np.asarray(self.windows), axis=1))

    @property
    def units(self) -> str:
        """The units of the Z response, such as "fT", "pT/s" or "ppm"."""
        if self.normalisation != "none":
            return "ppm"
        scale = abs(float(np.asarray(self.scale)[2]))
        unit = "T" if self.output == "B" else "T/s"
        if scale in _PREFIXES:
            return _PREFIXES[scale] + unit
        return f"{1 / scale:.6g} {unit}" if scale else unit

    @property
    def _window_count(self) -> int:
        return len(np.asarray(self.windows))

    @property
    def _delays(self) -> Floats:
        half_period = 0.5 / self.base_frequency
        delay = (self.times - self._turn_off[0]) % half_period
        is_early = self._in_on_time | (delay == 0) | (delay > delay[-1])
        return np.where(is_early, np.nan, delay)

    @property
    def _window_axis(self) -> tuple[Floats, str]:
        return 1e3 * self._delays, "Time after the turn-off (ms)"

    @property
    def _receiver_position(self) -> Floats | None:
        return None if self.receiver_position is None else np.asarray(self.receiver_position)

    def _window_values(self, component: str) -> dict[str, ArrayLike]:
        return {"time": self.times}

    def _assumptions(self, is_builtin: bool) -> Iterator[str]:
        if is_builtin:
            first, last = 1e3 * self.times[[0, -1]]
            yield (
                f"built in: a base frequency of {self.base_frequency:g} Hz and windows from "
                f"{first:.3g} to {last:.3g} ms are assumed; compare them with the survey's report"
            )

    def _current(self) -> tuple[Floats, Floats]:
        """Return times, and the size of the current then as a fraction of its peak."""
        time, level = np.asarray(self.waveform).T
        if self.waveform_is_derivative:
            level = np.r_[0, np.cumsum(np.diff(time) * (level[1:] + level[:-1]))]
        return time, np.abs(level) / max(np.abs(level).max(), 1e-300)

    @property
    def _in_on_time(self) -> Flags:
        """Which windows are open while the current flows. A square wave has none such."""
        time, current = self._current()
        half_period = 0.5 / self.base_frequency

        def is_on(times: Floats) -> Flags:
            return np.asarray(np.interp(times, time, current) > _CURRENT_IS_ON)

        opens, closes = np.asarray(self.windows).T
        across = np.linspace(opens, closes, 20)
        is_pulse = np.mean(is_on(time[0] + np.linspace(0, half_period, 200))) < _SQUARE_DUTY
        return np.asarray(is_on(time[0] + (across - time[0]) % half_period).any(axis=0) & is_pulse)

    @property
    def _turn_off(self) -> tuple[float, float]:
        """When the current has first fallen from its peak to 5% of it, and to 0.1%."""
        time, current = self._current()
        peak = current.argmax()
        falling = np.minimum.accumulate(current[peak:])
        start, end = np.interp([-_CURRENT_IS_ON, -_CURRENT_HAS_ENDED], -falling, time[peak:])
        return float(start), float(end)

    def _to_core(self) -> _core.System:
        native = _core.System()
        if self.loop_vertices is not None:
            native.loop_vertices = np.asarray(self.loop_vertices).tolist()
        native.coincident = bool(self.coincident)
        for name in _COPIED:
            try:
                setattr(native, name, np.asarray(getattr(self, name)).tolist())
            except TypeError:
                raise InputError(f"{name} cannot be {getattr(self, name)!r}") from None
        for name, choices in _CHOICES.items():
            setattr(native, name, get_args(choices).index(getattr(self, name)))
        native.sample_rate = self.sample_rate or 0.0
        native.filters = [_core.LowPassFilter(*astuple(low_pass)) for low_pass in self.filters]
        if self.reference_geometry is not None:
            elements = stack_elements(self.reference_geometry)
            if elements.ndim != 1:
                raise InputError("reference_geometry must be one geometry, not a batch")
            native.reference_geometry = elements.tolist()
        return native

    def _shifted(self, seconds: float) -> Self:
        return replace(self, windows=np.asarray(self.windows) + seconds) if seconds else self

    def _within(self, earliest: float, latest: float) -> tuple[Self, slice]:
        inside = np.flatnonzero((self.times >= earliest) & (self.times <= latest))
        if not len(inside):
            raise InputError(
                f"no window lies within it; they run from {self.times.min():.3g} to "
                f"{self.times.max():.3g} s"
            )
        kept = slice(inside[0], inside[-1] + 1)
        return replace(self, windows=np.asarray(self.windows)[kept]), kept

    def _with_calibration(self, **calibration: ArrayLike) -> Self:
        if calibration:
            raise OptionError(next(iter(calibration)), "this serves only coil pairs; remove it")
        return self

    def _as_circle(self) -> Self:
        if self.loop_radius and self.loop_vertices is not None:
            return replace(self, loop_vertices=None)
        return self

    def _response_columns(self, primary: Floats, secondary: NDArray[Any]) -> Floats:
        return np.hstack([primary, secondary.reshape(len(primary), -1)])


# The fields that the core holds just as they are.
_COPIED = (
    "base_frequency",
    "waveform",
    "windows",
    "moment",
    "loop_radius",
    "scale",
    "waveform_is_derivative",
)


def _filter_rows(native: _core.System) -> list[tuple[float, float, bool]]:
    return [(stage.cutoff, stage.order, stage.butterworth) for stage in native.filters]


def equal_area_radius(vertices: ArrayLike) -> float:
    x, y = np.asarray(vertices, dtype=float).T
    return float(np.sqrt(abs(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / (2 * np.pi)))


def is_like_its_circle(vertices: ArrayLike | None, radius: float) -> bool:
    """Return whether a polygon, if there is one, has that radius to within 10%, by its area."""
    return vertices is None or abs(equal_area_radius(vertices) - radius) <= 0.1 * radius


def rectangle(length: float, width: float) -> Floats:
    """Return a rectangular loop's vertices, with its length along x."""
    x, y = length / 2, width / 2
    return np.array([[x, y], [-x, y], [-x, -y], [x, -y]])


def component_title(component: str) -> str:
    return component.upper() if component in COMPONENTS else component.replace("_", "-")


def time_domain(systems: Sequence[AnySystem]) -> list[System]:
    """Return the systems that have a waveform, for work that needs one."""
    return [system for system in systems if isinstance(system, System)]


def from_core(native: _core.System) -> System:
    reference = Geometry(**dict(zip(ELEMENTS, native.reference_geometry, strict=True)))
    return System(
        **{name: getattr(native, name) for name in _COPIED},
        **{name: get_args(choices)[getattr(native, name)] for name, choices in _CHOICES.items()},
        name=native.name,
        sample_rate=native.sample_rate or None,
        filters=[LowPassFilter(*row) for row in _filter_rows(native)],
        reference_geometry=reference if native.normalisation else None,
    )


def end_of_ramp(waveform: Floats) -> float:
    """Return when the turn-off would reach zero if it kept its slope.

    Contractors count gates from there, although the current ends later, in a slow tail. `waveform`
    has rows of time and current.
    """
    time, current = waveform[:, 0], np.abs(waveform[:, 1]) / np.abs(waveform[:, 1]).max()
    peak = int(np.argmax(current > 0.9))
    end = peak + int(np.argmax(np.r_[current[peak:], 0] < _CURRENT_IS_ON))
    if end == len(time):
        return float(time[-1])
    # The last crossings of two levels, before the current is first off.
    falling = np.maximum.accumulate(current[peak : end + 1][::-1])
    low, high = np.interp([_CURRENT_IS_ON, 2 * _CURRENT_IS_ON], falling, time[peak : end + 1][::-1])
    return float(2 * low - high)
