"""Soundings: what was measured, and where."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem._arrays import Flags, Floats, Integers, frozen_floats, spread
from aem.errors import InputError, require_choice
from aem.physics.geometry import ELEMENTS, Geometry
from aem.physics.system import AnySystem
from aem.survey.culling import CAUSES, CULLED, Culled
from aem.survey.line_names import named, names_by_number, number_lines, numbered

POSITIONS = ("line", "fiducial", "x", "y", "elevation")


@dataclass(frozen=True, eq=False, init=False)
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
        if amplitude and not {"x", "z"} <= set(data):
            raise InputError("the XZ amplitude needs both the x and the z component")

        def alike(name: str, arrays: Mapping[str, ArrayLike], axes: int) -> dict[str, Floats]:
            found = _by_component(name, arrays, system)
            if list(found) != list(data):
                raise InputError(f"{name} has {list(found)}, but the data have {list(data)}")
            meaning = ", ".join(("sounding", "window")[:axes])
            return {c: spread(f"{name}['{c}']", found[c], shape[:axes], meaning) for c in found}

        if height_offset is not None:
            height_offset = spread("height_offset", height_offset, shape[:1], "sounding")
        vars(self).update(system=system, secondary=data, noise=alike("noise", noise, 2))
        vars(self).update(amplitude=amplitude, height_offset=height_offset)
        vars(self).update(culled=None, delivered=None)
        vars(self)["primary"] = None if primary is None else alike("primary", primary, 1)

    def __len__(self) -> int:
        return len(next(iter(self.secondary.values())))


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


@dataclass(frozen=True, eq=False)
class Survey:
    """Soundings to invert: what was measured, and where.

    Parameters
    ----------
    observations : list of Observations
        One for each system or moment. They share the soundings and the geometry. If the systems
        state different receiver positions, the geometry describes the first system's receiver, and
        the others keep their distance from it.
    geometry : Geometry
        Each element is one number, or one for each sounding.
    line : array_like, default NaN
        Each sounding's flight line. Lines may be given by name, such as "1010A"; they are then
        numbered, and named in `line_name`.
    fiducial : array_like, default NaN
        Each sounding's fiducial.
    x, y, elevation : array_like, default NaN
        Each sounding's easting and northing, and the ground's elevation, in metres.
    record : array_like, optional
        The soundings' rows in their source. By default they count from 0.
    line_name : array_like, optional
        Each sounding's line's name, if that is more than its number.

    Raises
    ------
    InputError
        If the parts have different numbers of soundings.

    Examples
    --------
    >>> import aem
    >>> system, geometry = aem.builtin_system("central-loop"), aem.Geometry(tx_height=[40, 45])
    >>> z = aem.forward(system, aem.Earth(0.05), geometry).secondary[:, 2]
    >>> data = aem.Observations(system, {"z": z}, noise={"z": aem.noise_model(z, 1e-4, 3)})
    >>> len(aem.Survey([data], geometry, line=1010, x=[0, 25], y=0))
    2
    """

    observations: Sequence[Observations]
    geometry: Geometry
    _: KW_ONLY
    line: ArrayLike = np.nan
    fiducial: ArrayLike = np.nan
    x: ArrayLike = np.nan
    y: ArrayLike = np.nan
    elevation: ArrayLike = np.nan
    record: ArrayLike | None = None
    line_name: ArrayLike | None = None

    def __post_init__(self) -> None:
        vars(self)["observations"] = tuple(self.observations)
        counts = [len(one) for one in self.observations]
        if len(set(counts)) != 1:
            raise InputError(
                f"a survey needs observations with one number of soundings; these have {counts}"
            )
        shape = (counts[0],)
        for name in ELEMENTS:
            spread(name, getattr(self.geometry, name), shape, "sounding")
        self._name_lines(shape)
        for name in POSITIONS:
            vars(self)[name] = spread(name, getattr(self, name), shape, "sounding")
        record = np.arange(counts[0]) if self.record is None else self.record
        vars(self)["record"] = spread("record", record, shape, "sounding").astype(np.int64)

    def _name_lines(self, shape: tuple[int]) -> None:
        def words(name: str) -> NDArray[Any]:
            given = np.asarray(getattr(self, name)).astype(str)
            rows = spread(name, np.arange(given.size).reshape(given.shape), shape, "sounding")
            return np.char.strip(given.ravel()).astype(object)[rows.astype(np.int64)]

        given = np.asarray(self.line)
        if given.dtype.kind == "U" or (given.dtype == object and str in map(type, given.flat)):
            numbers = number_lines(written := words("line"))
            object.__setattr__(self, "line", line := numbered(written, numbers))
            if self.line_name is None:
                vars(self)["line_name"] = named(line, names_by_number(numbers))
        if self.line_name is not None:
            vars(self)["line_name"] = words("line_name")

    def __len__(self) -> int:
        return len(self.observations[0])


def altered(observations: Observations, **parts: Any) -> Observations:
    """A copy with those attributes, which are not checked."""
    found = copy.copy(observations)
    vars(found).update(parts)
    return found


def culling_reasons(survey: Survey) -> NDArray[Any]:
    """For each sounding of which processing has left nothing, the commonest cause; else empty."""
    reasons = np.full(len(survey), "", dtype=object)
    if parts := [codes for one in survey.observations for codes in (one.culled or {}).values()]:
        data = np.hstack([part for one in survey.observations for part in one.secondary.values()])
        codes = np.hstack(parts)
        for row in np.flatnonzero(np.isnan(data).all(axis=1) & codes.any(axis=1)):
            reasons[row] = CULLED + CAUSES[Culled(int(np.bincount(codes[row])[1:].argmax()) + 1)]
    return reasons


def take_soundings(survey: Survey, rows: slice | Integers) -> Survey:
    def taken(arrays: Mapping[str, Any]) -> dict[str, Any]:
        """A single number serves all soundings."""
        return {k: v[rows] if np.shape(v)[:1] == (len(survey),) else v for k, v in arrays.items()}

    observations = []
    for one in survey.observations:
        parts = {name: taken(part) for name, part in vars(one).items() if isinstance(part, dict)}
        parts |= taken({"height_offset": one.height_offset, "_is_flown": one._is_flown})
        observations.append(altered(one, **parts))
    places = taken({name: getattr(survey, name) for name in (*POSITIONS, "record", "line_name")})
    return Survey(observations, Geometry(**taken(vars(survey.geometry))), **places)


@dataclass(frozen=True)
class Positions:
    """Where every sounding of a survey lies, without its data."""

    line: Floats
    fiducial: Floats  # the record's number, from 1, if the survey has no fiducials
    x: Floats
    y: Floats
    line_names: Mapping[float, str]

    def take(self, rows: Integers) -> "Positions":
        line, fiducial, x, y = (one[rows] for one in (self.line, self.fiducial, self.x, self.y))
        return Positions(line, fiducial, x, y, self.line_names)


def fiducials(fiducial: Floats, record: Integers) -> Floats:
    """Return the numbers by which edits name the soundings: fiducials, or else records."""
    return np.where(np.isnan(fiducial), record + 1, fiducial)
