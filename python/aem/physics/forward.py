"""The response of a layered earth, from the core's forward models."""

import functools
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem import _core
from aem.errors import InputError, require_choice
from aem.physics.earth import PROPERTIES, Earth
from aem.physics.geometry import ELEMENTS, Geometry, stack_elements
from aem.physics.system import AnySystem

Shift = tuple[float, float, float]


def instruction_set() -> str:
    """Name the vector instructions to use: the best there are, or AEM_INSTRUCTION_SET."""
    return os.environ.get("AEM_INSTRUCTION_SET", "").lower() or _core.instruction_sets()[0]


def thread_count(threads: int | None) -> int:
    """Return `threads`, checked; or by default, count every processor that this process may use."""
    if threads is None:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    if isinstance(threads, str) or not 1 <= threads <= _core.MAX_THREADS:
        raise InputError(f"threads is {threads!r}; give 1 to {_core.MAX_THREADS}")
    return threads


def forward_model(
    systems: tuple[AnySystem, ...],
    coils: tuple[tuple[int, int], ...],
    shifts: tuple[Shift, ...] | None = None,
    own_heights: frozenset[int] = frozenset(),
    surveys: tuple[int, ...] = (),
) -> _core.ForwardModel:
    """Return the model of `coils`, each a (system, axis). It is slow to build, so it is cached.

    Each system's receiver is moved by its shift. The systems of `own_heights` take each sounding's
    height offset. `surveys` says which survey each system belongs to, if there are several.
    """
    shifts = shifts or ((0.0, 0.0, 0.0),) * len(systems)
    return _build(systems, coils, shifts, own_heights, surveys, instruction_set())


@functools.lru_cache(maxsize=32)
def _build(
    systems: tuple[AnySystem, ...],
    coils: tuple[tuple[int, int], ...],
    shifts: tuple[Shift, ...],
    own_heights: frozenset[int],
    surveys: tuple[int, ...],
    instructions: str,
) -> _core.ForwardModel:
    natives = [system._to_core() for system in systems]
    for index, (native, shift) in enumerate(zip(natives, shifts, strict=True)):
        native.receiver_shift, native.has_own_height = list(shift), index in own_heights
        native.survey = surveys[index] if surveys else 0
    return _core.ForwardModel(natives, list(coils), instructions)


ALL_COILS = ((0, 0), (0, 1), (0, 2))


@dataclass(frozen=True, eq=False)
class Response:
    """What `forward` returns: fields along the receiver's X, Y and Z axes, in the system's units.

    A `FrequencySystem` has no axis of components. Its arrays are complex, as in-phase + i
    quadrature, with (..., pair) in place of (..., 3, window). Its primary field is 1e6 ppm.

    Parameters
    ----------
    primary : numpy.ndarray
        The free-space dipole field, of shape (..., 3). It is NaN at zero offset.
    secondary : numpy.ndarray
        The earth's field, of shape (..., 3, window).
    derivatives : dict of str to numpy.ndarray
        Those of the secondary field. "conductivity" is (..., 3, window, layer), per S/m.
        "thickness" is (..., 3, window, layer - 1), per metre. "chargeability", "time_constant"
        and "exponent" are like the conductivity's. A geometry element is (..., 3, window), per
        metre or per degree.
    primary_derivatives : dict of str to numpy.ndarray
        Those of the primary field by each geometry element that was asked for, (..., 3).

    Examples
    --------
    >>> import aem
    >>> response = aem.forward(aem.builtin_system("tempest"), aem.Earth(0.1), aem.Geometry(120))
    >>> x, y, z = response.secondary
    >>> z.shape
    (15,)
    """

    primary: NDArray[Any]
    secondary: NDArray[Any]
    derivatives: dict[str, NDArray[Any]]
    primary_derivatives: dict[str, NDArray[Any]]


def forward(
    system: AnySystem,
    earth: Earth,
    geometry: Geometry,
    derivatives: Iterable[str] = (),
    *,
    threads: int | None = None,
) -> Response:
    """Model a system over a layered earth (Wait 1982; Brodie 2015, section 4).

    The batch axes of `earth` and `geometry` broadcast against each other. Displacement currents are
    neglected, and the ground is not magnetic.

    Parameters
    ----------
    system : System or FrequencySystem
        The waveform, windows and units; or the coil pairs.
    earth : Earth
        One earth, or a batch.
    geometry : Geometry
        One geometry, or a batch.
    derivatives : list of str, default ()
        The analytic derivatives to compute: any of the earth's properties, such as "conductivity",
        and the names of the geometry's elements.
    threads : int, optional
        By default all processors. The answer does not depend on it.

    Returns
    -------
    Response
        The primary and secondary fields, and those derivatives.

    Raises
    ------
    InputError
        If the batches do not broadcast, or a geometry is beyond the limits.

    Examples
    --------
    >>> import aem
    >>> system = aem.builtin_system("tempest")
    >>> earth = aem.Earth(conductivity=[0.01, 0.2, 0.005], thickness=[20, 30])
    >>> geometry = aem.Geometry(tx_height=120, txrx_dx=-108, txrx_dz=-52)
    >>> response = aem.forward(system, earth, geometry, derivatives=["conductivity"])
    >>> response.secondary.shape, response.derivatives["conductivity"].shape
    ((3, 15), (3, 15, 3))
    """
    names = list(dict.fromkeys([derivatives] if isinstance(derivatives, str) else derivatives))
    for name in names:
        require_choice("a derivative", name, (*PROPERTIES, *ELEMENTS))
    elements = [name for name in names if name in ELEMENTS]
    wanted = _core.Derivatives(
        [name in names for name in PROPERTIES], [ELEMENTS.index(name) for name in elements]
    )

    properties = [getattr(earth, name) for name in PROPERTIES if getattr(earth, name) is not None]
    arrays = [*properties, stack_elements(geometry)]
    try:
        batch = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    except ValueError:
        shapes = ", ".join(str(array.shape[:-1]) for array in arrays)
        raise InputError(
            f"the batch axes of the earth's properties and the geometry do not broadcast: {shapes}"
        ) from None
    conductivity, thickness, *polarisation, poses = (
        np.broadcast_to(array, (*batch, array.shape[-1])).reshape(math.prod(batch), array.shape[-1])
        for array in arrays
    )
    system._require_geometry(geometry)
    components = len(system._components)
    model = forward_model((system,), ALL_COILS[:components])
    pelton = np.array(polarisation) if polarisation else None
    primary, secondary, primary_rates, jacobian = model.run(
        conductivity, thickness, poses, wanted, thread_count(threads), pelton
    )

    def shaped(rows: NDArray[Any]) -> NDArray[Any]:
        rows = rows.reshape(len(rows), components, system._window_count, *rows.shape[2:])
        rows = system._as_secondary(rows)
        return rows.reshape(*batch, *rows.shape[1:])

    primary, primary_rates = system._as_primary(primary, primary_rates)
    jacobian, shape = shaped(jacobian), (*batch, primary.shape[1])
    rates, column = {}, 0
    for name in [name for name in PROPERTIES if name in names]:
        count = earth.layers - 1 if name == "thickness" else earth.layers
        rates[name] = jacobian[..., column : column + count]
        column += count
    rates |= {name: jacobian[..., column + i] for i, name in enumerate(elements)}
    of_primary = {name: primary_rates[..., i].reshape(shape) for i, name in enumerate(elements)}
    return Response(primary.reshape(shape), shaped(secondary), rates, of_primary)
