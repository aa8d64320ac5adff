"""A frequency-domain bird: pairs of coils, each with its own frequency."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem import _core
from aem._arrays import Floats, frozen_floats, spread
from aem.errors import InputError, require_choice
from aem.physics.geometry import Geometry
from aem.physics.system import AnySystem

Orientation = Literal["coaxial", "vertical-coplanar", "coplanar"]  # along x, y and z
PARTS = ("in_phase", "quadrature")
CALIBRATION = ("gain", "phase", "in_phase_bias", "quadrature_bias")

_USUAL_HEIGHT = 30.0  # m, of a bird
_LIGHT = 299_792_458.0  # m/s
_INTO_THE_GROUND = 15.0  # m, there and back, at the frequencies at which that matters


@dataclass(frozen=True, eq=False)
class FrequencySystem(AnySystem):
    """A frequency-domain system, such as RESOLVE or DIGHEM: coil pairs in one rigid bird.

    Its data are the secondary field in parts per million of the primary, signed as they are
    delivered: the in-phase and the quadrature are both positive over a conductor. The bird's height
    and attitude are a geometry's `tx_height`, `tx_roll`, `tx_pitch` and `tx_yaw`.

    Parameters
    ----------
    frequencies : array_like
        Each pair's, in Hz. Give the survey's actual ones, and not the nominal ones.
    separations : array_like
        Metres between each pair's coils, along the bird. One number serves for all.
    orientations : str or list of str, default "coplanar"
        For each pair or for all: "coplanar" (horizontal coils), "coaxial" or "vertical-coplanar".
    name : str, default ""
        What messages and plots call the system.
    gain, phase, in_phase_bias, quadrature_bias : array_like, default 1, 0, 0 and 0
        Each pair's calibration. The data are gain x exp(i phase) x the true response + bias, with
        the phase in degrees and the bias in ppm.

    Raises
    ------
    InputError
        If the arguments do not describe the same number of pairs, or a value is impossible.

    Examples
    --------
    >>> import aem
    >>> bird = aem.FrequencySystem([7200, 5500], 8, ["coplanar", "coaxial"])
    >>> coplanar, coaxial = aem.forward(bird, aem.Earth(0.02), aem.Geometry(30)).secondary
    >>> round(coplanar.real, -2), round(coplanar.imag, -2)
    (np.float64(500.0), np.float64(700.0))
    """

    frequencies: ArrayLike
    separations: ArrayLike
    orientations: Orientation | Sequence[Orientation] = "coplanar"
    _: KW_ONLY
    name: str = ""
    gain: ArrayLike = field(default=1.0, repr=False)
    phase: ArrayLike = field(default=0.0, repr=False)
    in_phase_bias: ArrayLike = field(default=0.0, repr=False)
    quadrature_bias: ArrayLike = field(default=0.0, repr=False)
    _digest: str = field(init=False, repr=False)

    units = "ppm"
    _components = PARTS
    _window_noun = "coil pair"
    _has_decays = False
    _response_fields = ([], ["InPhase", "Quadrature"])

    def __post_init__(self) -> None:
        frequencies = np.atleast_1d(frozen_floats("frequencies", self.frequencies))
        if frequencies.ndim != 1 or not len(frequencies):
            raise InputError("frequencies must be a list, with one for each coil pair")
        vars(self)["frequencies"], count = frequencies, len(frequencies)
        for name in ("separations", *CALIBRATION):
            vars(self)[name] = spread(name, getattr(self, name), (count,), "coil pair")
        given = [self.orientations] if isinstance(self.orientations, str) else self.orientations
        if len(given) not in (1, count):
            raise InputError(f"there are {len(given)} orientations; give one, or {count}")
        for orientation in given:
            require_choice("an orientation", orientation, get_args(Orientation))
        vars(self)["orientations"] = tuple(given) * (count // len(given))
        self._to_core().validate()
        vars(self)["_digest"] = hashlib.sha256(repr(_pair_rows(self)).encode()).hexdigest()

    @property
    def _window_count(self) -> int:
        return len(np.asarray(self.frequencies))

    @property
    def _delays(self) -> Floats:
        """Return 1 / ω, the time at which a transient sees about as deep as each pair."""
        return np.asarray(0.5 / np.pi / np.asarray(self.frequencies))

    @property
    def _window_axis(self) -> tuple[Floats, str]:
        return np.asarray(self.frequencies), "Frequency (Hz)"

    @property
    def _is_calibrated(self) -> bool:
        return self != FrequencySystem(self.frequencies, self.separations, self.orientations)

    def _window_values(self, component: str) -> dict[str, ArrayLike]:
        bias = getattr(self, f"{component}_bias")
        return {"frequency": self.frequencies, "gain": self.gain, "phase": self.phase, "bias": bias}

    def _assumptions(self, is_builtin: bool) -> Iterator[str]:
        listed = ", ".join(f"{frequency:g}" for frequency in np.asarray(self.frequencies))
        caution = (
            ", which are built in; compare them with the survey's report" if is_builtin else ""
        )
        yield f"at {listed} Hz{caution}"
        effect = displacement_effect(self, _USUAL_HEIGHT).max()
        if round(effect, 2):
            yield f"displacement currents, of about {effect:.0%} at the highest, are neglected"
        if self._is_calibrated:
            yield from (f"{name} = {getattr(self, name).tolist()}" for name in CALIBRATION)

    def _to_core(self) -> _core.System:
        native = _core.System()
        native.pairs = [_core.CoilPair(*row) for row in _pair_rows(self)]
        return native

    def _shifted(self, seconds: float) -> Self:
        if seconds:
            raise InputError("coil pairs have no windows; give a phase")
        return self

    def _within(self, earliest: float, latest: float) -> tuple[Self, slice]:
        raise InputError("coil pairs have no windows; remove it")

    def _with_calibration(self, **calibration: Any) -> Self:
        return replace(self, **calibration)

    def _require_geometry(self, geometry: Geometry, solved: Sequence[str] = ()) -> None:
        for name, values in vars(geometry).items():
            is_own = name.startswith("rx_") and values != getattr(geometry, f"t{name[1:]}")
            is_given = np.any(np.nan_to_num(values) * (name.startswith("txrx") | is_own))
            if is_given or (name in solved and not name.startswith("tx_")):
                raise InputError(
                    f"{name} means nothing to a frequency-domain system, whose coils are fixed in "
                    "the bird; give only tx_height, tx_roll, tx_pitch and tx_yaw"
                )

    def _as_primary(self, fields: Floats, rates: Floats) -> tuple[Floats, Floats]:
        shape = (len(fields), self._window_count)
        return np.full(shape, 1e6), np.zeros((*shape, rates.shape[-1]))  # in ppm of itself

    def _as_secondary(self, fields: Floats) -> NDArray[Any]:
        return np.asarray(fields[:, 0] + 1j * fields[:, 1])

    def _response_columns(self, primary: Floats, secondary: NDArray[Any]) -> Floats:
        return np.hstack([secondary.real, secondary.imag])


def _pair_rows(system: FrequencySystem) -> list[tuple[Any, ...]]:
    """Return the arguments of the core's `CoilPair`, for each pair."""
    names = ("frequencies", "separations", *CALIBRATION)
    numbers = np.column_stack([getattr(system, name) for name in names]).tolist()
    axes = map(get_args(Orientation).index, system.orientations)
    return [(*row[:2], axis, *row[2:4], row[4:]) for row, axis in zip(numbers, axes, strict=True)]


def pairs_from_core(native: _core.System) -> FrequencySystem:
    return FrequencySystem(
        [pair.frequency for pair in native.pairs],
        [pair.separation for pair in native.pairs],
        [get_args(Orientation)[pair.axis] for pair in native.pairs],
        name=native.name,
    )


def displacement_effect(system: FrequencySystem, height: float) -> Floats:
    """Estimate the share of each pair's response that displacement currents in the air add."""
    phase = 2 * np.pi * np.asarray(system.frequencies) / _LIGHT * (2 * height + _INTO_THE_GROUND)
    return np.asarray(phase**2 / 2)
