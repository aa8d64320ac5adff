"""The tables of a job. A TOML file spells them out; a ga-aem control file is translated into them.

The manual's tables of keys are made from the declarations here.
"""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, PlainValidator

from aem import methods
from aem._options import Options, changed, option
from aem.errors import InputError, OptionError
from aem.formats.gex import is_gex
from aem.formats.result_table import DEFAULT_EXTRAS, Extra
from aem.inversion.options import Calibration, Polarisation, Regularisation, Solver
from aem.physics.frequency_system import PARTS, Orientation
from aem.physics.system import Normalisation, Weighting
from aem.processing.options import Processing

NO_COMPONENT = "no component is used; give at least one of X, Y and Z, or in_phase and quadrature"
_MOST_SYSTEMS = 64


def _value(given: Any) -> Any:
    def is_number(item: Any) -> bool:
        return isinstance(item, int | float) and not isinstance(item, bool)

    try:
        if is_number(given):
            return float(given)
        if isinstance(given, list) and all(map(is_number, given)):
            return [float(item) for item in given]
    except OverflowError:
        raise ValueError("the number is too large") from None
    if given and isinstance(given, list) and all(isinstance(item, str) for item in given):
        return [item.strip() for item in given]
    if isinstance(given, str) and given.strip():
        return given.strip()
    raise ValueError('give a number, a list of numbers, or a field such as "Height" or "Column 18"')


# A number, a list, or an expression on a field of the data: "-EMZ", "Column 18", "Height + 5".
# A list of fields' names makes an array of them.
Value = Annotated[float | list[float] | list[str] | str, PlainValidator(_value)]


def _depth(given: Any) -> Any:
    if given != "auto" and (isinstance(given, bool) or not isinstance(given, int | float)):
        raise ValueError('give a number of metres, or "auto"')
    return given if given == "auto" else _value(given)


Depth = Annotated[float | Literal["auto"], PlainValidator(_depth)]


class Quantity(Options):
    """Something that may be solved for. A bare value stands for {value = ...}."""

    value: Value | None = None
    """The value as it was measured or assumed."""
    solve: bool | None = option(None, unset="true if `std` is given")
    """Whether to solve for the quantity."""
    reference: Value | None = option(None, unset="`value`")
    """Where the solution starts, and what it is drawn towards."""
    std: Value | None = None
    """The reference's standard deviation. For conductivity and thickness it is in decades."""
    min: Value | None = None
    """The lower bound."""
    max: Value | None = None
    """The upper bound."""
    reconstruct: Value | None = option(None, unset="`value`")
    """For the geometry: the value at which the contractor removed the primary field."""

    @property
    def solved(self) -> bool:
        return self.std is not None if self.solve is None else self.solve


def _quantity(given: Any) -> Any:
    return given if isinstance(given, dict | Quantity) else {"value": given}


Solvable = Annotated[Quantity, BeforeValidator(_quantity)]


class Input(Options):
    file: Path
    """The survey's table, or a file of ground soundings."""
    more_files: tuple[Path, ...] = ()
    """Further files of ground soundings."""
    header: Path | None = option(None, unset="found by name")
    """The table's `.dfn`, `.hdr` or `.csv` header."""
    skip_lines: int = option(0, least=0, ga_aem="HeaderLines")
    """Lines to pass over at the top."""
    null: float | None = None
    """A value that means "no data"."""
    decimal: Literal[".", ","] | None = option(None, unset="found")
    """The decimal mark. Give it only if a message asks for it."""
    encoding: str | None = option(None, unset="found")
    """The text's code page, such as "cp1250". Give it only if a message asks for it."""
    group: str | None = option(None, unset="the largest")
    """A NetCDF group, or a workbook's sheet."""
    first_record: int = option(1, least=1, most=2**62, ga_aem="StartRecord")
    """The first record to invert, counting from 1."""
    last_record: int | None = option(
        None, least=1, most=2**62, unset="the last", ga_aem="EndRecord"
    )
    """The last record to invert."""
    subsample: int = option(1, least=1, most=2**62, ga_aem="Subsample")
    """Take every nth record, from `first_record` to `last_record`."""
    lines: tuple[int | float | str, ...] = option((), unset="all", ga_aem="IncludeLines")
    """Of the records that `subsample` leaves, take only these flight lines. An example is `[1010,
    "T1010", "1200:1350"]`."""
    polygon: Path | None = option(None, ga_aem="IncludePolygon")
    """Take only what lies inside a file of x y rows. A row that returns to the first corner ends
    one polygon, and another may follow."""
    line: Value | None = None
    """Each sounding's flight line."""
    fiducial: Value | None = None
    """Each sounding's fiducial."""
    x: Value | None = None
    """Each sounding's easting."""
    y: Value | None = None
    """Each sounding's northing."""
    elevation: Value | None = None
    """The elevation of the ground below each sounding."""
    powerline_monitor: Value | None = None
    """The power-line monitor's reading, for `max_monitor` under `[processing]`."""
    crs: str | None = option(None, unset="the file's", changes_result=False)
    """The coordinate system of x and y. An example is `"EPSG:28354"`."""
    keep: tuple[str, ...] = ()
    """Fields to pass through to the result. `"Flight = Column 3"` names a numbered column."""
    previous: Path | None = None
    """An earlier result to start from, for the methods that take one."""


class Component(Options):
    data: Value
    """The secondary field, in the system's units and signs."""
    primary: Value | None = None
    """The primary field, for `total_field`."""
    noise: Value | None = None
    """The data's standard deviations. Give either this or `additive_noise` and
    `multiplicative_noise`."""
    additive_noise: Value | None = None
    """The noise floor, in the data's units."""
    multiplicative_noise: Value | None = option(None, units="percent")
    """The noise that is a share of the secondary field."""
    extra_noise: Value | None = option(None, ga_aem="ErrorAddition")
    """This is added to every standard deviation."""
    scale_factor: Solvable | None = None
    """A quantity that multiplies the predicted data."""

    def __post_init__(self) -> None:
        modelled = self.additive_noise is not None or self.multiplicative_noise is not None
        if modelled == (self.noise is not None):
            raise InputError("give either noise, or additive_noise and multiplicative_noise")


def _rows_or_file(given: Any) -> Any:
    def is_numbers(row: Any) -> bool:
        return isinstance(row, list | tuple) and all(type(item) in (int, float) for item in row)

    if isinstance(given, str | Path):
        return Path(given)
    if given and is_numbers(given):
        return tuple(map(float, given))
    if (
        given
        and isinstance(given, list | tuple)
        and all(is_numbers(row) and len(row) == 2 for row in given)
    ):
        return tuple(tuple(map(float, row)) for row in given)
    raise ValueError(
        "give a file's name, or rows of two numbers such as [[1e-4, 2e-4], [2e-4, 4e-4]]"
    )


RowsOrFile = Annotated[Path | tuple[Any, ...], PlainValidator(_rows_or_file)]


class WrittenSystem(Options):
    waveform: RowsOrFile | None = None
    """A contractor's table of time and current; or rows of `[seconds, current]`, which are joined
    by straight lines. One pulse is enough."""
    windows: RowsOrFile | None = None
    """A table of gate times, or a readme that holds one; or rows of `[start, end]` in seconds; or a
    list of the gates' centres."""
    base_frequency: float | None = option(
        None, units="Hz", above=0, unset="from the waveform's file"
    )
    """One period holds a pulse and its opposite."""
    time_zero: float | None = option(None, units="seconds", least=-10, most=10, unset="found")
    """The time on the waveform's clock from which the gates count. It is found as 0 if the waveform
    starts before 0 or the gates follow the pulse, and otherwise as the end of the turn-off."""
    loop_radius: float = option(0.0, units="metres", least=0)
    """The transmitter loop's radius. 0 is a dipole."""
    loop_vertices: tuple[tuple[float, float], ...] = option((), units="metres")
    """In place of a radius: rows of `[x, y]` from the transmitter's position, in order round it."""
    coincident: bool = False
    """The loop is also the receiver."""
    moment: float = option(1.0, units="A m²", above=0)
    """Turns × peak current × area. Leave it at 1 if the data are divided by it, as those in
    V/(A m⁴) are."""
    measures: Literal["db/dt", "b"] = "db/dt"
    """What the data are."""
    scale: float = option(1.0, above=0)
    """The factor on tesla or T/s that gives the data's units: 1e12 for pV/(A m⁴), or 1e15 for fT.
    """
    filters: tuple[tuple[float, float], ...] = ()
    """The receiver's low-pass filters, as rows of `[cutoff in Hz, order]`."""
    weighting: Weighting = "boxcar"
    """How a window weighs the signal inside it."""
    sample_rate: float | None = option(None, units="Hz", above=0, unset="continuous time")
    """The waveform is sampled at this rate, as in ga-aem."""
    waveform_is_derivative: bool = False
    """The waveform is the voltage that a coil receives, and not the current."""
    normalisation: Normalisation = "none"
    """For data in ppm: each component is divided by its primary field."""
    reference_position: tuple[float, float, float] | None = option(None, units="metres")
    """For data in ppm: the receiver's `[dx, dy, dz]` at which the primary field was measured."""


class WrittenPairs(Options):
    frequencies: tuple[float, ...] = option((), units="Hz")
    """Each coil pair's frequency. Give the survey's actual ones, and not the nominal ones."""
    separations: tuple[float, ...] = option((), units="metres")
    """The distance between each pair's coils."""
    orientations: tuple[Orientation, ...] = option((), unset='all `"coplanar"`')
    """How each pair's coils lie."""
    gain: tuple[float, ...] = option((), unset="all 1")
    """Each pair's gain. With `phase` and the two biases, it also serves a system that is built in
    or read."""
    phase: tuple[float, ...] = option((), units="degrees", unset="all 0")
    """Each pair's phase. The data are gain × exp(i phase) × the true response + bias."""
    in_phase_bias: tuple[float, ...] = option((), units="ppm", unset="all 0")
    """The bias of each pair's in-phase."""
    quadrature_bias: tuple[float, ...] = option((), units="ppm", unset="all 0")
    """The bias of each pair's quadrature."""


class SystemFile(WrittenPairs, WrittenSystem):
    file: Path | None = None
    """A `.stm` or `.gex` file, or a file of ground soundings."""
    channel: int | None = option(None, unset="the first")
    """The channel of `file`; or, without a file, of the input's ground soundings."""
    builtin: str | None = None
    """A ready-made system, in place of a file. They are "tempest", "helicopter-low",
    "helicopter-high", "central-loop" and "resolve"."""
    time_shift: float = option(0.0, units="seconds", least=-0.1, most=0.1)
    """This is added to the times of the windows. `aem check` looks for the shift that fits best."""

    def __post_init__(self) -> None:
        super().__post_init__()
        ways = sum(map(bool, (self.file, self.builtin, self.waveform, self.frequencies)))
        if ways > 1 or not (ways or self.channel is not None):
            raise InputError(
                'give either file = "name.stm" or builtin = "tempest", or a waveform and windows, '
                "or frequencies and separations"
            )
        if bool(self.frequencies) != bool(self.separations) or (
            self.orientations and not self.frequencies
        ):
            raise InputError("coil pairs need their frequencies and separations; give both")
        if self.loop_radius and self.loop_vertices:
            raise OptionError("loop_radius", "give either loop_radius or loop_vertices")
        written = [
            key.name for key in dataclasses.fields(WrittenSystem) if key.name in changed(self)
        ]
        if self.waveform is None and written:
            raise OptionError(
                written[0],
                f"{written[0]} serves only a system that has its own waveform; remove it",
            )
        if self.waveform is not None and self.windows is None:
            raise InputError("a waveform needs its windows; add them")
        if (self.normalisation == "none") != (self.reference_position is None):
            raise InputError("normalisation needs reference_position; give both or neither")
        if self.channel is not None and ways and self.file is None:
            raise InputError("only a .gex file has channels; leave out the channel")

    @property
    def tables(self) -> list[Path]:
        """The files from which it is assembled."""
        return [given for given in (self.waveform, self.windows) if isinstance(given, Path)]


class SystemData(SystemFile):
    total_field: bool = option(False, ga_aem="InvertTotalField")
    """Fit the primary plus the secondary field. It suits square-wave B data."""
    reconstruct_primary: bool = False
    """Compute the primary field from the geometry's `reconstruct` values."""
    amplitude: bool = option(False, ga_aem="InvertXPlusZ")
    """Fit √(X² + Z²) in place of X and Z."""
    first_band: int | None = option(None, least=1)
    """The band of the data and noise fields that holds the first window, if they hold more."""
    tx_height: Value | None = option(None, unset="the geometry's")
    """This moment's own height, if it was measured at one."""
    time_range: tuple[float, float] | None = option(None, units="seconds", unset="all")
    """Fit only the windows whose middles lie between these times."""
    noise_scale: float = option(1.0, above=0)
    """This multiplies all of this system's standard deviations."""
    x: Component | None = None
    """The X data, if they are to be fitted."""
    y: Component | None = None
    """The Y data, if they are to be fitted."""
    z: Component | None = None
    """The Z data, if they are to be fitted. A Workbench export needs none of `x`, `y` and `z`."""
    in_phase: Component | None = None
    """A frequency-domain system's in-phase data, in ppm, with a band for each coil pair."""
    quadrature: Component | None = None
    """A frequency-domain system's quadrature data, in ppm, with a band for each coil pair."""

    @property
    def components(self) -> dict[str, Component]:
        return {name: getattr(self, name) for name in (*"xyz", *PARTS) if getattr(self, name)}

    def __post_init__(self) -> None:
        super().__post_init__()
        # The components of a Workbench export's channels need not be spelt out.
        if not self.components and not (self.file and is_gex(self.file)):
            raise InputError(NO_COMPONENT)
        if self.amplitude and not (self.x and self.z):
            raise InputError("the XZ amplitude needs both the X and the Z component")
        if self.total_field and (self.in_phase or self.quadrature):
            raise InputError("coil pairs are fitted without their primary; remove total_field")
        if self.reconstruct_primary and not self.total_field:
            raise InputError("reconstruct_primary serves only total_field; set both or neither")
        for name, component in self.components.items():
            needed = self.total_field and not self.reconstruct_primary
            if needed and component.primary is None:
                raise InputError(
                    f"the total field needs the primary field of {name.upper()}; give it, or "
                    "reconstruct it"
                )
            if component.primary is not None and not needed:
                raise InputError(
                    f"{name}.primary serves only total_field without reconstruct_primary; remove it"
                )


class GeometryTable(Options):
    tx_height: Solvable = option(Quantity(), units="metres", unset="a Workbench export's")
    """The transmitter's height above the ground."""
    tx_roll: Solvable | None = option(None, units="degrees", unset="0")
    """The transmitter's roll; left side up is positive."""
    tx_pitch: Solvable | None = option(None, units="degrees", unset="0")
    """The transmitter's pitch; nose down is positive."""
    tx_yaw: Solvable | None = option(None, units="degrees", unset="0")
    """The transmitter's yaw; a left turn is positive."""
    txrx_dx: Solvable | None = option(None, units="metres", unset="the system's, or 0")
    """How far the receiver is ahead of the transmitter. It is negative for a towed bird."""
    txrx_dy: Solvable | None = option(None, units="metres", unset="the system's, or 0")
    """How far the receiver is to the left of the transmitter."""
    txrx_dz: Solvable | None = option(None, units="metres", unset="the system's, or 0")
    """How far the receiver is above the transmitter. It is negative for a towed bird."""
    rx_roll: Solvable | None = option(None, units="degrees", unset="0")
    """The receiver's roll."""
    rx_pitch: Solvable | None = option(None, units="degrees", unset="0")
    """The receiver's pitch."""
    rx_yaw: Solvable | None = option(None, units="degrees", unset="0")
    """The receiver's yaw."""


class EarthTable(Options):
    layers: int | None = option(None, unset="30", ga_aem="NumberOfLayers")
    """The number of layers, counting the halfspace."""
    depth: Depth | None = option(None, units="metres", above=0, unset="300")
    """The depth to the top of the halfspace. The layers grow by a constant factor. "auto" puts it
    below where the data see, from a trial inversion of a few soundings."""
    first_thickness: float | None = option(None, units="metres", above=0, unset="1/15 of the last")
    """The top layer's thickness."""
    thickness: Solvable | None = option(None, units="metres")
    """The layers' thicknesses, as a quantity, in place of `depth`. Give it a `std` for a few-layer
    model."""
    conductivity: Solvable = option(Quantity(), units="S/m", unset="`{ value = 0.01, std = 1 }`")
    """The layers' conductivities, as a quantity, which is solved for unless `solve = false`."""


class Log(Options):
    file: Path
    """A LAS file, a table, a ga-aem log, or a folder of these. If a folder holds `.con` logs, only
    they are read."""
    x: float | None = option(None, unset="the file's")
    """The collar's easting."""
    y: float | None = option(None, unset="the file's")
    """The collar's northing."""
    elevation: float | None = option(None, unset="the file's, or the nearest sounding's")
    """The collar's elevation."""
    curve: str | None = option(None, unset="the first conductivity, or else resistivity")
    """The curve or column to read."""
    units: str | None = option(None, unset="the file's")
    """The curve's units, such as "mS/m" or "ohm-m"."""
    depth_units: str | None = option(None, unset="the file's")
    """The units of depth, such as "m" or "ft"."""


class OtherModels(Options):
    file: Path
    """A result, or a table with one row a model."""
    fields: dict[str, str] | None = option(None, unset="found by the usual names")
    """The field for each part of a model. The parts are `x`, `y`, `elevation`, `line`, `misfit`,
    `doi`, `doi_conservative`; `conductivity` or `resistivity`; `thickness`, `depth_top`,
    `depth_bottom`, `elevation_top` or `elevation_bottom`; and `uncertainty`."""
    header: Path | None = option(None, unset="found by name")
    """The table's header."""
    null: float | None = None
    """A value that means "no data"."""
    group: str | None = None
    """A NetCDF group, or a workbook's sheet."""
    units: str | None = option(None, unset="the file's, or S/m")
    """The units of the conductivity."""
    uncertainty_units: str | None = option(None, unset='"decades"')
    """The uncertainty is in "decades"; or "ln", for natural logarithms or relative errors; or a
    "factor"."""
    std: float | None = option(None, units="decades")
    """One uncertainty for all, in place of a field."""


class OtherSurvey(Options):
    job: Path
    """The other survey's own job. Its `[input]`, `[[system]]`, `[geometry]`, `[processing]` and
    `[calibration]` are used, and all else comes from this job. A warning names its other tables
    that would have no effect, such as `[polarisation]` and `[[log]]`."""


class Output(Options):
    folder: Path = Path("output")
    """Where to write. `--output` replaces it."""
    result: str | None = option(None, unset="the table's name with `.nc`, or `inversion.output.nc`")
    """The name of the NetCDF result."""
    table: str | None = None
    """A text table to write beside the result. It is CSV if its name ends in `.csv`, and otherwise
    ASEG-GDF2."""
    headers: tuple[Literal["dfn", "hdr", "csv", "i3"], ...] = ("dfn",)
    """The headers to write for an ASEG-GDF2 table."""
    fields: tuple[Extra, ...] = option(DEFAULT_EXTRAS, unset="all but `depth_top_negative`")
    """The table's optional fields."""
    log: str | None = None
    """A file for the warnings and the summary."""
    covariance: bool = False
    """Keep each sounding's posterior covariance."""


class InversionJob(Options):
    method: str = methods.DEFAULT.name
    input: Input
    system: tuple[SystemData, ...] = ()  # if the input describes its own
    geometry: GeometryTable = GeometryTable()
    processing: Processing | None = None
    calibration: Calibration | None = None
    survey: tuple[OtherSurvey, ...] = ()
    earth: EarthTable = EarthTable()
    polarisation: Polarisation | None = None
    regularisation: Regularisation = Regularisation()
    solver: Solver = Solver()
    log: tuple[Log, ...] = option((), changes_result=False)
    model: tuple[OtherModels, ...] = ()
    output: Output = option(Output(), changes_result=False)
    tables: dict[str, Any] | None = None  # the options of each method that the job gives, by table

    def __post_init__(self) -> None:
        if len(self.system) > _MOST_SYSTEMS:
            raise OptionError("system", f"give 1 to {_MOST_SYSTEMS} systems")

    @property
    def options(self) -> Options | None:
        """The options of its method."""
        method = methods.find_method(self.method)
        return (self.tables or {}).get(method.table) or method.default_options()


class Forward(SystemFile):
    models: Path
    """A file with a row for each model. It holds `tx_height`; the transmitter's roll, pitch and
    yaw; `txrx_dx`, `txrx_dy` and `txrx_dz`; the receiver's roll, pitch and yaw; the number of
    layers N; N conductivities; and N − 1 thicknesses. N chargeabilities, N time constants and N
    exponents may follow."""
    polarisation: Literal["none", "pelton", "colecole"] = option("none", ga_aem="IPModel")
    """How the rows' chargeabilities are used. The two models are one curve, with Pelton's time
    constant. With "pelton" a row's conductivities are those at DC, and with "colecole" those at
    infinite frequency."""
    output: Path
    """The file to write. After a line of names, each row has the three primary fields (`nan` at
    zero offset) and the X, Y and Z windows; or the pairs' in-phase and quadrature.
    It has commas if its name ends in `.csv`."""
    header: Path | None = None
    """A `.hdr` file to write for `output`."""


class ForwardJob(Options):
    forward: Forward
