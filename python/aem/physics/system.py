"""A time-domain system: waveform, windows, filters and units; and what serves either kind."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import KW_ONLY, astuple, dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from aem import _core
from aem._arrays import Floats, frozen_floats, spread
from aem.errors import InputError, require_choice, warn
from aem.physics.frequency_system import PARTS, FrequencySystem, pairs_to_core
from aem.physics.geometry import COMPONENTS, ELEMENTS, Geometry, stack_elements

# In the order of the core's enumerations.
Output = Literal["B", "dB/dt"]
Weighting = Literal["boxcar", "area_under_curve", "linear_taper"]
Normalisation = Literal["none", "ppm", "ppm_peak_to_peak"]
_CHOICES = {"output": Output, "weighting": Weighting, "normalisation": Normalisation}

_PREFIXES = {1.0: "", 1e3: "m", 1e6: "u", 1e9: "n", 1e12: "p", 1e15: "f"}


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


@dataclass(frozen=True, eq=False)
class System:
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

    def __post_init__(self) -> None:
        tables = {"waveform": "time, current", "windows": "start, end"}
        tables |= {} if self.loop_vertices is None else {"loop_vertices": "x, y"}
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
        native = to_core(self)
        native.validate()
        values = [getattr(native, name) for name in (*_COPIED, *_CHOICES, "reference_geometry")]
        values += [native.sample_rate, np.asarray(self.receiver_position).tolist()]
        values += [(one.cutoff, one.order, one.butterworth) for one in native.filters]
        if native.loop_vertices or self.coincident:
            values += [native.loop_vertices, native.coincident]
        if self.loop_radius and not is_like_its_circle(self.loop_vertices, self.loop_radius):
            warn("loop_radius has no effect beside loop_vertices; give None for those, or 0 for it")
        vars(self)["_digest"] = hashlib.sha256(repr(values).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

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


_COPIED = (
    "base_frequency",
    "waveform",
    "windows",
    "moment",
    "loop_radius",
    "scale",
    "waveform_is_derivative",
)


AnySystem = System | FrequencySystem


def equal_area_radius(vertices: ArrayLike) -> float:
    x, y = np.asarray(vertices, dtype=float).T
    return float(np.sqrt(abs(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / (2 * np.pi)))


def is_like_its_circle(vertices: ArrayLike | None, radius: float) -> bool:
    return vertices is None or abs(equal_area_radius(vertices) - radius) <= 0.1 * radius


def as_circle(system: AnySystem) -> AnySystem:
    """Without its corners, if it has a radius too."""
    if isinstance(system, System) and system.loop_radius and system.loop_vertices is not None:
        return replace(system, loop_vertices=None)
    return system


def rectangle(length: float, width: float) -> Floats:
    """Its vertices, with the length along x."""
    x, y = length / 2, width / 2
    return np.array([[x, y], [-x, y], [-x, -y], [x, -y]])


def components_of(system: AnySystem) -> tuple[str, ...]:
    return PARTS if isinstance(system, FrequencySystem) else COMPONENTS


def component_title(component: str) -> str:
    return component.replace("_", "-") if component in PARTS else component.upper()


def window_count(system: AnySystem) -> int:
    """The data in each component: its windows, or its coil pairs."""
    is_pairs = isinstance(system, FrequencySystem)
    return len(np.asarray(getattr(system, "frequencies" if is_pairs else "windows")))


def time_domain(systems: Sequence[AnySystem]) -> list[System]:
    return [one for one in systems if isinstance(one, System)]


def digest(system: AnySystem) -> str:
    """The same text for any two systems that respond alike, whatever their names."""
    return system._digest


def to_core(system: AnySystem) -> _core.System:
    if isinstance(system, FrequencySystem):
        return pairs_to_core(system)
    native = _core.System()
    if system.loop_vertices is not None:
        native.loop_vertices = np.asarray(system.loop_vertices).tolist()
    native.coincident = bool(system.coincident)
    for name in _COPIED:
        try:
            setattr(native, name, np.asarray(getattr(system, name)).tolist())
        except TypeError:
            raise InputError(f"{name} cannot be {getattr(system, name)!r}") from None
    for name, choices in _CHOICES.items():
        setattr(native, name, get_args(choices).index(getattr(system, name)))
    native.sample_rate = system.sample_rate or 0.0
    native.filters = [_core.LowPassFilter(*astuple(one)) for one in system.filters]
    if system.reference_geometry is not None:
        elements = stack_elements(system.reference_geometry)
        if elements.ndim != 1:
            raise InputError("reference_geometry must be one geometry, not a batch")
        native.reference_geometry = elements.tolist()
    return native


def from_core(native: _core.System) -> System:
    reference = Geometry(**dict(zip(ELEMENTS, native.reference_geometry, strict=True)))
    return System(
        **{name: getattr(native, name) for name in _COPIED},
        **{name: get_args(choices)[getattr(native, name)] for name, choices in _CHOICES.items()},
        name=native.name,
        sample_rate=native.sample_rate or None,
        filters=[LowPassFilter(one.cutoff, one.order, one.butterworth) for one in native.filters],
        reference_geometry=reference if native.normalisation else None,
    )


def shifted(system: System, seconds: float) -> System:
    """With its windows that much later."""
    return replace(system, windows=np.asarray(system.windows) + seconds) if seconds else system


def systems_text(systems: Sequence[AnySystem]) -> str:
    """As JSON, so that a result can hold them."""

    def plain(value: Any) -> Any:
        if isinstance(value, AnySystem | LowPassFilter | Geometry):
            return {name: one for name, one in vars(value).items() if not name.startswith("_")}
        return np.asarray(value).tolist()

    return json.dumps(list(systems), default=plain)


def systems_from(text: str) -> list[AnySystem]:
    found: list[AnySystem] = []
    for one in json.loads(text):
        if "frequencies" in one:
            found.append(FrequencySystem(**one))
            continue
        one["filters"] = [LowPassFilter(**each) for each in one["filters"]]
        if one["reference_geometry"]:
            one["reference_geometry"] = Geometry(**one["reference_geometry"])
        found.append(System(**one))
    return found
