"""Soundings: what was measured, and where."""

import html
import pkgutil
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem._arrays import Flags, Floats, Integers, spread
from aem.errors import InputError, counted, some_of
from aem.physics.geometry import ELEMENTS, Geometry, element_units
from aem.survey.culling import CAUSES, CULLED, Culled
from aem.survey.line_names import (
    line_variables,
    named,
    names_by_number,
    number_lines,
    number_text,
    numbered,
    on_lines,
)
from aem.survey.observations import Observations, altered, flown_soundings
from aem.survey.result import WINDOW_LABELS, Variables, to_dataset, variable

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

POSITIONS = ("line", "fiducial", "x", "y", "elevation")


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """Soundings to invert: what was measured, and where.

    `read_survey` gives one from a file. `len(survey)` counts its soundings, and `survey[:100]` or
    `survey[survey.x > 5e5]` is a survey of some of them; a slice, a mask, an index or a list of
    indices will do.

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
    crs : str, default ""
        The coordinate system of x and y, such as "EPSG:28354". Results and maps inherit it.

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
    >>> survey = aem.Survey([data], geometry, line=1010, x=[0, 25], y=0)
    >>> len(survey), survey[1:].x.tolist()
    (2, [25.0])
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
    crs: str = ""

    def __post_init__(self) -> None:
        vars(self)["observations"] = tuple(self.observations)
        counts = [len(data) for data in self.observations]
        if len(set(counts)) != 1:
            raise InputError(
                f"a survey needs observations with one number of soundings; these have {counts}"
            )
        if not isinstance(self.crs, str):
            raise InputError(f'crs is {self.crs!r:.60}; give it as text, such as "EPSG:28354"')
        shape = (counts[0],)
        for name in ELEMENTS:
            spread(name, getattr(self.geometry, name), shape, "sounding")
        self._name_lines(shape)
        for name in POSITIONS:
            vars(self)[name] = spread(name, getattr(self, name), shape, "sounding")
        record = np.arange(counts[0]) if self.record is None else self.record
        vars(self)["record"] = spread("record", record, shape, "sounding").astype(np.int64)

    def _name_lines(self, shape: tuple[int]) -> None:
        """Number the lines if they were given by name, and give every sounding its line's name."""

        def words(name: str) -> NDArray[Any]:
            given = np.asarray(getattr(self, name)).astype(str)
            rows = spread(name, np.arange(given.size).reshape(given.shape), shape, "sounding")
            return np.char.strip(given.ravel()).astype(object)[rows.astype(np.int64)]

        given = np.asarray(self.line)
        if given.dtype.kind == "U" or (given.dtype == object and str in map(type, given.flat)):
            written = words("line")
            numbers = number_lines(written)
            line = numbered(written, numbers)
            vars(self)["line"] = line
            if self.line_name is None:
                vars(self)["line_name"] = named(line, names_by_number(numbers))
        if self.line_name is not None:
            vars(self)["line_name"] = words("line_name")

    def __len__(self) -> int:
        return len(self.observations[0])

    def __getitem__(self, soundings: slice | SupportsIndex | ArrayLike) -> "Survey":
        if isinstance(soundings, slice):
            return take_soundings(self, soundings)
        rows = np.asarray(np.nan if isinstance(soundings, tuple) else soundings)
        if rows.dtype == bool and rows.shape not in ((), (len(self),)):
            raise InputError(
                f"the mask has the shape {rows.shape}; give one of {len(self)} soundings"
            )
        # A mask that is made from a constant, such as a ground survey's height, is a single value.
        rows = np.broadcast_to(rows, len(self)) if rows.dtype == bool else np.atleast_1d(rows)
        if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "biu"):
            raise InputError(
                f"a survey cannot be indexed by {soundings!r:.60}; give a slice, a mask or whole "
                "numbers, or choose by line with sel"
            )
        return take_soundings(self, np.arange(len(self))[rows if rows.size else slice(0)])

    def sel(
        self,
        *,
        line: float | str | slice | Iterable[float | str] | None = None,
        fiducial: float | slice | None = None,
        x: slice | None = None,
        y: slice | None = None,
    ) -> "Survey":
        """Choose soundings by their line or their place. Those chosen meet every condition.

        Parameters
        ----------
        line : float, str, slice or list, optional
            A line's number or name, or several of them; or a range of numbers.
        fiducial, x, y : slice, optional
            A range, such as `slice(500, 800)`. As in xarray, it includes both its ends.

        Returns
        -------
        Survey
            Those soundings, in the order that they had.

        Raises
        ------
        InputError
            If no sounding is chosen.

        Examples
        --------
        >>> import aem
        >>> len(aem.datasets.demo_survey().sel(line=[1001, 1002]))
        302
        """
        chosen = np.ones(len(self), dtype=bool)
        ranges = {"fiducial": fiducial, "x": x, "y": y}
        if isinstance(line, slice):
            chosen = _within("line", np.asarray(self.line), line)
        elif line is not None:
            wanted: Any = line if np.iterable(line) and not isinstance(line, str) else [line]
            wanted, numbers = np.array(list(wanted), dtype=object).tolist(), np.asarray(self.line)
            # A number from `line` stands for just that line, whatever other names hold it.
            is_exact = all(not isinstance(label, str) and label in numbers for label in wanted)
            chosen = (
                np.isin(numbers, wanted)
                if is_exact
                else on_lines(numbers, self._line_names, wanted)
            )
            if not chosen.any():
                lines = some_of(self._line_labels, most=12) or "no line numbers"
                raise InputError(f"there is no sounding on line {line}; the survey has {lines}")
        for name, span in ranges.items():
            if span is not None:
                chosen &= _within(name, getattr(self, name), span)
        if not chosen.any():
            raise InputError("no sounding meets all of those conditions; leave one out")
        return self[chosen]

    def to_xarray(self) -> "xarray.Dataset":
        """Return the positions, the geometry and the data, along the dimension `sounding`.

        Returns
        -------
        xarray.Dataset
            The Z data of the first system are `secondary_1_z` (sounding, window_1), beside
            `noise_1_z`, and `primary_1_z` and `culled_1_z` if there are any. `time_1` gives that
            system's windows in seconds, or `frequency_1` its coil pairs in Hz.

        Examples
        --------
        >>> import aem
        >>> aem.datasets.demo_survey().to_xarray().secondary_2_z.dims
        ('sounding', 'window_2')
        """
        variables = {k.removeprefix("input_"): v for k, v in survey_variables(self).items()}
        labels = []
        for number, data in enumerate(self.observations, 1):
            name, values = next(iter(data.system._window_values(min(data.secondary)).items()))
            labels.append(f"{name}_{number}")
            variables[labels[-1]] = variable(
                f"window_{number}", np.array(values), *WINDOW_LABELS[name]
            )
            variables |= _data_variables(data, number)
        return to_dataset(variables, {"crs": self.crs} if self.crs else {}).set_coords(labels)

    def plot(self) -> "Figure":
        """Draw each component's stacked profiles beside some of its decays, above the height.

        Several lines are drawn end to end. What was culled is grey. A survey of one sounding, such
        as `survey[40]`, shows just its decays, with their error bars.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it; elsewhere, save it with `savefig`.

        Raises
        ------
        InputError
            If the survey has no soundings.

        Examples
        --------
        >>> import aem
        >>> aem.datasets.demo_survey().sel(line=1006).plot().savefig("line.png")
        """
        # By name, as that module needs this one, and Matplotlib is slow to import.
        figure: Figure = pkgutil.resolve_name("aem.survey.plots:plot_survey")(self)
        return figure

    def __repr__(self) -> str:
        rows = (f"  {label:<12}{text}" for label, text in self._summary())
        return "\n".join([f"<aem.Survey of {self._size}>", *rows])

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = (
            f"<tr><th {left}>{label}</th><td {left}>{html.escape(text)}</td></tr>"
            for label, text in self._summary()
        )
        return f"<div><b>aem.Survey</b> of {self._size}<table>{''.join(rows)}</table></div>"

    @property
    def _size(self) -> str:
        return "1 sounding" if len(self) == 1 else f"{len(self):,} soundings"

    def _summary(self) -> list[tuple[str, str]]:
        """Return a few labelled lines that describe the survey, however large it is."""
        lines = self._line_labels
        rows = [("Lines", some_of(lines, most=4))] if lines else []
        systems = [data._description for data in self.observations]
        rows += [(f"System {number}", text) for number, text in enumerate(systems[:6], 1)]
        if systems[6:]:
            rows.append(("", f"and {counted(len(systems[6:]), 'more system')}"))
        spans = {"Height": self.geometry.tx_height, "Easting": self.x, "Northing": self.y}
        for label, values in spans.items():
            known = np.asarray(values)[np.isfinite(values)]
            if known.size:
                ends = dict.fromkeys(f"{end:,.0f}" for end in (known.min(), known.max()))
                rows.append((label, f"{' to '.join(ends)} m"))
        processed = [data for data in self.observations if data.culled]
        if processed and len(self):
            culled = sum(
                np.count_nonzero(c) for data in processed for c in (data.culled or {}).values()
            )
            parts = (
                part
                for data in self.observations
                for part in (data.delivered or data.secondary).values()
            )
            delivered = sum(np.count_nonzero(~np.isnan(part)) for part in parts)
            rows.append(("Culled", f"{culled / max(delivered, 1):.1%} of the data"))
        crs = self.crs.split('"')[1] if '["' in self.crs else self.crs  # the name, of a WKT
        rows.append(("CRS", textwrap.shorten(crs, 70) or "not known"))
        if guessed := dict.fromkeys(label.split()[-1] for label, _ in self._guesses):
            rows.append(("Guessed", f"{some_of(list(guessed))}; aem.check says more"))
        if self._solved:
            rows.append(("Solve for", f"{', '.join(self._solved)}; aem.check says how"))
        return rows

    @property
    def _guesses(self) -> list[tuple[str, str]]:
        return list(dict.fromkeys(guess for data in self.observations for guess in data._guesses))

    @property
    def _solved(self) -> dict[str, Any]:
        """What its job solves for beside the conductivity; nothing, if it joins several."""
        first = self.observations[0]
        return dict(first._solved) if first._is_flown is None else {}

    @property
    def _line_names(self) -> dict[float, str]:
        """The name of each line, by its number. It is empty if the lines have only numbers."""
        if self.line_name is None:
            return {}
        pairs = zip(np.asarray(self.line).tolist(), np.asarray(self.line_name), strict=True)
        return {number: name for number, name in pairs if np.isfinite(number)}

    @property
    def _line_labels(self) -> list[str]:
        """What to call each line, in the order of their numbers."""
        line, names = np.asarray(self.line), self._line_names
        numbers = np.unique(line[np.isfinite(line)]).tolist()
        return [names.get(number) or number_text(number) for number in numbers]


def _within(name: str, values: Floats, span: float | slice) -> Flags:
    """Return which values lie in a range, or equal a number. Raise InputError if none does."""
    low, high, step = (
        (span.start, span.stop, span.step) if isinstance(span, slice) else (span, span, None)
    )
    ends = [-np.inf if low is None else low, np.inf if high is None else high]
    if step is not None or not all(isinstance(end, Real) for end in ends):
        raise InputError(
            f"{name} is {span!r:.60}; give a range of numbers, such as slice(500, 800)"
        )
    inside: Flags = (values >= min(ends)) & (values <= max(ends))
    if not inside.any():
        known = values[np.isfinite(values)]
        has = f"{known.min():.10g} to {known.max():.10g}" if len(known) else "only nulls"
        raise InputError(f"no sounding has that {name}; the survey has {has}")
    return inside


def _data_variables(data: Observations, number: int) -> Variables:
    """Return the arrays of the system of that number, as `Survey.to_xarray` names them."""
    variables = {}
    for name, parts, meaning, units in (
        ("secondary", data.secondary, "secondary field", data.system.units),
        ("noise", data.noise, "its standard deviation", data.system.units),
        ("primary", data.primary, "primary field", data.system.units),
        ("culled", data.culled, "why the datum was culled, or 0", ""),
    ):
        dims = "sounding" if name == "primary" else f"sounding window_{number}"
        for component, values in (parts or {}).items():
            label = f"{name}_{number}_{component}"
            variables[label] = variable(dims, np.array(values), meaning, units)
    return variables


def survey_variables(survey: Survey) -> Variables:
    """Return the positions and the geometry, as a result holds them."""
    described = {
        "record": ("row of the input, from 0", ""),
        "line": ("line number", ""),
        "fiducial": ("fiducial", ""),
        "x": ("easting", "m"),
        "y": ("northing", "m"),
        "elevation": ("elevation of the ground", "m"),
    }
    variables = {
        name: variable("sounding", np.array(getattr(survey, name)), *words)
        for name, words in described.items()
    }
    if survey.line_name is not None:
        variables |= line_variables(variables["line"].data, np.asarray(survey.line_name))
    if (owner := survey_numbers(survey)) is not None:
        variables["survey"] = variable("sounding", owner, "survey, from 1")
    for number, data in enumerate(survey.observations, 1):
        if data.height_offset is not None:
            offset = np.array(data.height_offset)
            meaning = f"height of system {number} above tx_height"
            variables[f"input_height_offset_{number}"] = variable("sounding", offset, meaning, "m")
    for name in ELEMENTS:
        values, units = np.full(len(survey), getattr(survey.geometry, name)), element_units(name)
        variables[f"input_{name}"] = variable("sounding", values, f"{name} as given", units)
    return variables


def survey_numbers(survey: Survey) -> Integers | None:
    """Return which survey, from 1, each sounding came from; None unless several were joined."""
    if survey.observations[0]._is_flown is None:
        return None
    numbers = [(data._survey + 1) * flown_soundings(data) for data in survey.observations]
    return np.asarray(np.max(numbers, axis=0))


def culling_reasons(survey: Survey) -> NDArray[Any]:
    """Return the commonest cause for each sounding of which processing left nothing; else ""."""
    reasons = np.full(len(survey), "", dtype=object)
    parts = [codes for data in survey.observations for codes in (data.culled or {}).values()]
    if parts:
        fields = [part for data in survey.observations for part in data.secondary.values()]
        codes = np.hstack(parts)
        for row in np.flatnonzero(np.isnan(np.hstack(fields)).all(axis=1) & codes.any(axis=1)):
            reasons[row] = CULLED + CAUSES[Culled(int(np.bincount(codes[row])[1:].argmax()) + 1)]
    return reasons


def take_soundings(survey: Survey, rows: slice | Integers) -> Survey:
    def taken(arrays: Mapping[str, Any]) -> dict[str, Any]:
        """Take the rows of each array. A single number goes on serving all soundings."""
        return {k: v[rows] if np.shape(v)[:1] == (len(survey),) else v for k, v in arrays.items()}

    observations = []
    for data in survey.observations:
        parts = {name: taken(part) for name, part in vars(data).items() if isinstance(part, dict)}
        parts |= taken({"height_offset": data.height_offset, "_is_flown": data._is_flown})
        observations.append(altered(data, **parts))
    places = taken({name: getattr(survey, name) for name in (*POSITIONS, "record", "line_name")})
    return Survey(observations, Geometry(**taken(vars(survey.geometry))), **places, crs=survey.crs)


@dataclass(frozen=True)
class Positions:
    """Where every sounding of a survey lies, without its data."""

    line: Floats
    fiducial: Floats  # the record's number, from 1, if the survey has no fiducials
    x: Floats
    y: Floats
    line_names: Mapping[float, str]

    @classmethod
    def of(cls, survey: Survey) -> "Positions":
        fiducial = fiducials(np.asarray(survey.fiducial), np.asarray(survey.record))
        line, x, y = map(np.asarray, (survey.line, survey.x, survey.y))
        return cls(line, fiducial, x, y, survey._line_names)

    def take(self, rows: Integers) -> "Positions":
        arrays = self.line[rows], self.fiducial[rows], self.x[rows], self.y[rows]
        return Positions(*arrays, self.line_names)


def fiducials(fiducial: Floats, record: Integers) -> Floats:
    """Return the numbers by which edits name the soundings: fiducials, or else records."""
    return np.where(np.isnan(fiducial), record + 1, fiducial)
