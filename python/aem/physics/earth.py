"""The layered earth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aem import _core
from aem._arrays import Flags, Floats, frozen_floats
from aem.errors import InputError, require_positive

MU0 = 4e-7 * np.pi  # H/m
POLARISATION = ("chargeability", "time_constant", "exponent")
PROPERTIES = ("conductivity", "thickness", *POLARISATION)  # in the core's order
_MOST_CHARGEABILITY = 0.99
_DEEPEST_OVER_TOP = 15.0  # the default ratio of layers' thicknesses
_BISECTIONS = 60  # enough for double precision


@dataclass(frozen=True, eq=False, init=False)
class Earth:
    """Flat layers over a halfspace.

    Leading axes make a batch of earths, and broadcast against each other.

    A chargeable layer has the resistivity ρ0 (1 − m z / (1 + z)), where z = (iωτ)^c (Pelton et al.
    1978). Its `conductivity` is then that at DC, 1 / ρ0.

    Parameters
    ----------
    conductivity : array_like
        S/m, of shape (..., layer), from the top down. One number is a halfspace.
    thickness : array_like, default ()
        Metres, of shape (..., layer - 1).
    chargeability : array_like, optional
        m, a fraction from 0 to 0.99, for each layer or for all. It needs the next two.
    time_constant : array_like, optional
        τ, in seconds. It may be 0 where m is.
    exponent : array_like, optional
        c, above 0 and at most 1. It may be 0 where m is.

    Raises
    ------
    InputError
        If a value is out of its range, or the numbers of layers disagree.

    Examples
    --------
    >>> import aem
    >>> aem.Earth(conductivity=[0.01, 0.2, 0.005], thickness=[20, 30]).layers
    3
    >>> clay = aem.Earth(0.05, chargeability=0.3, time_constant=1e-3, exponent=0.5)
    """

    conductivity: Floats
    thickness: Floats
    chargeability: Floats | None
    time_constant: Floats | None
    exponent: Floats | None

    def __init__(
        self,
        conductivity: ArrayLike,
        thickness: ArrayLike = (),
        *,
        chargeability: ArrayLike | None = None,
        time_constant: ArrayLike | None = None,
        exponent: ArrayLike | None = None,
    ) -> None:
        for name, given in (("conductivity", conductivity), ("thickness", thickness)):
            values = np.atleast_1d(frozen_floats(name, given))
            _require(name, values, values > 0, "positive and finite")
            vars(self)[name] = values
        require_layers(self.layers)
        if self.thickness.shape[-1] != self.layers - 1:
            raise InputError(
                f"{self.layers} conductivities need {self.layers - 1} thicknesses, not "
                f"{self.thickness.shape[-1]}; the last layer is a halfspace"
            )
        vars(self).update(_polarisation(self.layers, chargeability, time_constant, exponent))

    @property
    def layers(self) -> int:
        """The number of layers, counting the halfspace."""
        return int(self.conductivity.shape[-1])


def _require(name: str, values: Floats, is_right: Flags, what: str) -> None:
    wrong = np.argwhere(~(np.isfinite(values) & is_right))
    if len(wrong):
        raise InputError(
            f"{name}{wrong[0].tolist()} is {values[tuple(wrong[0])]}; it must be {what}"
        )


def _polarisation(layers: int, *given: ArrayLike | None) -> dict[str, Floats | None]:
    """Return Pelton's three parameters by name, checked and broadcast to (..., layer)."""
    parts = {name: part for name, part in zip(POLARISATION, given, strict=True) if part is not None}
    if not parts:
        return dict.fromkeys(POLARISATION)
    if missing := [name for name in POLARISATION if name not in parts]:
        raise InputError(f"a chargeable earth needs its {' and '.join(missing)} too; give that")
    arrays = [frozen_floats(name, part) for name, part in parts.items()]
    shapes = [array.shape for array in arrays]
    try:
        batch = np.broadcast_shapes((layers,), *shapes)[:-1]
        m, tau, c = (np.broadcast_to(array, (*batch, layers)) for array in arrays)
    except ValueError:
        raise InputError(
            f"{', '.join(parts)} have the shapes {', '.join(map(str, shapes))}; "
            f"each needs one value, or one for each of the {layers} layers"
        ) from None
    most = _MOST_CHARGEABILITY
    _require("chargeability", m, (m >= 0) & (m <= most), f"a fraction, from 0 to {most}")
    _require("time_constant", tau, np.where(m > 0, tau > 0, tau >= 0), "positive, in seconds")
    _require("exponent", c, np.where(m > 0, c > 0, c >= 0) & (c <= 1), "above 0 and at most 1")
    return dict(zip(POLARISATION, (m, tau, c), strict=True))


def require_layers(layers: int) -> None:
    if not 1 <= layers <= _core.MAX_LAYERS:
        raise InputError(f"the earth has {layers} layers; the limits are 1 and {_core.MAX_LAYERS}")


def layer_thicknesses(layers: int, depth: float, first: float | None = None) -> Floats:
    """Return thicknesses that grow by a constant factor, down to a halfspace at a given depth.

    Parameters
    ----------
    layers : int
        The number of layers, counting the halfspace.
    depth : float
        Metres to the top of the halfspace.
    first : float, optional
        The top layer's thickness in metres. By default the deepest layer is 15 times as thick as
        the top one, which for 30 layers is a growth of about 10% a layer.

    Returns
    -------
    numpy.ndarray
        Metres, of shape (layers - 1,).

    Raises
    ------
    InputError
        If so many layers that grow from `first` cannot end at `depth`.

    Examples
    --------
    >>> import aem
    >>> aem.layer_thicknesses(4, depth=70, first=10).round(6).tolist()
    [10.0, 20.0, 40.0]
    """
    require_layers(layers)
    require_positive(depth=depth)
    powers = np.arange(layers - 1)
    sizes: Floats
    if first is None or layers == 1:
        sizes = _DEEPEST_OVER_TOP ** (powers / max(layers - 2, 4))
    elif not 0 < first * (layers - 1) <= depth * (1 + 1e-9) or (layers == 2 and first != depth):
        raise InputError(
            f"{layers - 1} layers that grow from {first} m cannot end at {depth} m; "
            "give a thinner first layer, fewer layers or a greater depth"
        )
    else:
        low, high = 1.0, (depth / first) ** (1 / max(layers - 2, 1))
        for _ in range(_BISECTIONS):
            growth = (low + high) / 2
            low, high = (growth, high) if first * np.sum(growth**powers) < depth else (low, growth)
        sizes = np.power(low, powers)
    return np.asarray(sizes * depth / sizes.sum())


def depth_to_top(thickness: Floats) -> Floats:
    """Return the depth of each layer's top, (..., layer), from thicknesses (..., layer - 1)."""
    tops = np.zeros((*thickness.shape[:-1], thickness.shape[-1] + 1))
    np.cumsum(thickness, axis=-1, out=tops[..., 1:])
    return tops
