"""Where the transmitter and receiver are, and how they are turned."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from aem._arrays import Floats, frozen_floats
from aem.errors import InputError


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where the transmitter and the receiver are, and how they are turned.

    Each element is a number or an array, and they broadcast against each other. x points along the
    flight, y to the left and z up. A body's axes are the columns of Rx(roll) Ry(pitch) Rz(yaw).

    Parameters
    ----------
    tx_height : array_like
        The transmitter's height above the ground, in metres.
    tx_roll, tx_pitch, tx_yaw : array_like, default 0
        The transmitter's attitude, in degrees. Left side up, nose down and a left turn are
        positive.
    txrx_dx, txrx_dy, txrx_dz : array_like, default 0
        The receiver's position minus the transmitter's, in metres. A towed bird has negative
        `txrx_dx` and `txrx_dz`.
    rx_roll, rx_pitch, rx_yaw : array_like, default 0
        The receiver's attitude, in degrees.

    Raises
    ------
    InputError
        If the elements' shapes do not broadcast.

    Examples
    --------
    >>> import aem
    >>> aem.Geometry(tx_height=[110, 120], txrx_dx=-108, txrx_dz=-52).tx_height.shape
    (2,)
    """

    tx_height: ArrayLike
    tx_roll: ArrayLike = 0.0
    tx_pitch: ArrayLike = 0.0
    tx_yaw: ArrayLike = 0.0
    txrx_dx: ArrayLike = 0.0
    txrx_dy: ArrayLike = 0.0
    txrx_dz: ArrayLike = 0.0
    rx_roll: ArrayLike = 0.0
    rx_pitch: ArrayLike = 0.0
    rx_yaw: ArrayLike = 0.0

    def __post_init__(self) -> None:
        for name in ELEMENTS:
            vars(self)[name] = frozen_floats(name, getattr(self, name))
        shapes = {name: getattr(self, name).shape for name in ELEMENTS}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
            raise InputError(f"the geometry's shapes do not broadcast: {listed}") from None


ELEMENTS = tuple(field.name for field in fields(Geometry))
COMPONENTS = ("x", "y", "z")


def stack_elements(geometry: Geometry) -> Floats:
    """Return the geometry as one array, (..., element)."""
    return np.stack(np.broadcast_arrays(*(getattr(geometry, name) for name in ELEMENTS)), axis=-1)


def element_units(name: str) -> str:
    return "degrees" if name.endswith(("roll", "pitch", "yaw")) else "m"
