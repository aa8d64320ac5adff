"""The data of one system: its fields and their noise, for each component."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem._arrays import Flags, Floats, frozen_floats, spread
from aem.errors import InputError, counted, require_choice, require_flags
from aem.physics.system import AnySystem, component_title


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Observations:
    """The data of one system, or of one moment of a system that has several.

    Parameters
    ----------
    system : System or FrequencySystem
        The system that measured them.
    secondary : dict of str to array_like
        For each of the components "x", "y" and "z" that is to be fitted, the secondary field
        (sounding, window), in the system's units and signs. NaN is left out of the fit. A
        frequency-domain system's components are "in_phase" and "quadrature", (sounding, pair).
    noise : dict of str to array_like
        Standard deviations for the same components, in the same units. They broadcast to the data.
    primary : dict of str to array_like, optional
        The primary field of the same components, (sounding,). If it is given, the total field is
        fitted, which is primary plus secondary.
    amplitude : bool, default False
        Fit A = sqrt(X^2 + Z^2), with the noise sqrt((X noise_x)^2 + (Z noise_z)^2) / A, in place of
        X and Z. It hardly depends on the receiver's pitch.
    height_offset : array_like, optional
        Metres by which this moment was flown above the survey's `tx_height`, (sounding,). Its
        receiver is raised with it.

    Attributes
    ----------
    culled : dict of str to numpy.ndarray, or None
        After `process`, a code for each datum that says why it was culled, or 0.
    delivered : dict of str to numpy.ndarray, or None
        After `process`, the secondary field as it was before.

    Raises
    ------
    InputError
        If the arrays do not fit the system's windows or each other.

    Examples
    --------
    >>> import aem
    >>> system, geometry = aem.builtin_system("central-loop"), aem.Geometry(tx_height=[40, 45])
    >>> z = aem.forward(system, aem.Earth(0.05), geometry).secondary[:, 2]
    >>> data = aem.Observations(system, {"z": z}, noise={"z": aem.noise_model(z, 1e-4, 3)})
    >>> len(data)
    2
    """

    system: AnySystem
    secondary: dict[str, Floats]
    noise: dict[str, Floats]
    primary: dict[str, Floats] | None
    amplitude: bool
    height_offset: Floats | None
    culled: dict[str, NDArray[np.int8]] | None = field(init=False)
    delivered: dict[str, Floats] | None = field(init=False)
    # Among surveys that are joined: which it belongs to, and which soundings are that one's.
    _survey: int = field(init=False, default=0)
    _is_flown: Flags | None = field(init=False, default=None)
    # What `read_survey` had to guess, each with its reason; and what the job or the draft that it
    # read solves for: an element of the geometry and its std, or an argument of `invert`.
    _guesses: tuple[tuple[str, str], ...] = field(init=False, default=())
    _solved: tuple[tuple[str, Any], ...] = field(init=False, default=())

    def __init__(
        self,
        system: AnySystem,
        secondary: Mapping[str, ArrayLike],
        noise: Mapping[str, ArrayLike],
        primary: Mapping[str, ArrayLike] | None = None,
        amplitude: bool = False,
        *,
        height_offset: ArrayLike | None = None,
    ) -> None:
        given = _by_component("secondary", secondary, system)
        data = {c: np.atleast_2d(frozen_floats(f"secondary['{c}']", given[c])) for c in given}
        shape = (len(next(iter(data.values()))), system._window_count)
        for component, values in data.items():
            if values.shape != shape:
                raise InputError(
                    f"secondary['{component}'] has the shape {values.shape}; {shape[0]} soundings "
                    f"of this system's {shape[1]} windows need {shape}"
                )
        if primary is not None and not system._has_decays:
            raise InputError("frequency-domain data are fitted without their primary; leave it out")
        require_flags(amplitude=amplitude)
        if amplitude and not {"x", "z"} <= set(data):
            raise InputError("the XZ amplitude needs both the x and the z component")

        def like_data(name: str, arrays: Mapping[str, ArrayLike], axes: int) -> dict[str, Floats]:
            parts = _by_component(name, arrays, system)
            if list(parts) != list(data):
                raise InputError(f"{name} has {list(parts)}, but the data have {list(data)}")
            meaning = ", ".join(("sounding", "window")[:axes])
            return {c: spread(f"{name}['{c}']", parts[c], shape[:axes], meaning) for c in parts}

        if height_offset is not None:
            height_offset = spread("height_offset", height_offset, shape[:1], "sounding")
        vars(self).update(system=system, secondary=data, noise=like_data("noise", noise, 2))
        vars(self).update(amplitude=amplitude, height_offset=height_offset)
        vars(self).update(culled=None, delivered=None)
        vars(self)["primary"] = None if primary is None else like_data("primary", primary, 1)

    def __len__(self) -> int:
        return len(next(iter(self.secondary.values())))

    def __repr__(self) -> str:
        return f"<Observations at {counted(len(self), 'sounding')} by {self._description}>"

    @property
    def _description(self) -> str:
        """Such as "tempest: 15 windows of X, Z in fT; total field"."""
        system, components = self.system, ", ".join(map(component_title, self.secondary))
        windows = counted(system._window_count, system._window_noun)
        form = "total field" if self.primary else "secondary field"
        if self.amplitude:
            form += ", as the XZ amplitude"
        return f"{system.name or 'unnamed'}: {windows} of {components} in {system.units}; {form}"


def _by_component(
    name: str, arrays: Mapping[str, ArrayLike], system: AnySystem
) -> dict[str, ArrayLike]:
    known = system._components
    if not isinstance(arrays, Mapping) or not arrays:
        raise InputError(f"{name} must name its components, as in {{'{known[-1]}': values}}")
    lowered = {str(key).lower(): values for key, values in arrays.items()}
    for key in lowered:
        require_choice(f"a component of {name}", key, known)
    return {component: lowered[component] for component in known if component in lowered}


def altered(observations: Observations, **parts: Any) -> Observations:
    """Return a copy with those attributes, which are not checked."""
    duplicate = copy.copy(observations)
    vars(duplicate).update(parts)
    return duplicate


def flown_soundings(data: Observations) -> Flags:
    """Return which soundings a system measured: all, unless several surveys are joined."""
    return np.ones(len(data), dtype=bool) if data._is_flown is None else data._is_flown
