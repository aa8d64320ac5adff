"""The typed job. A TOML file spells it out; a ga-aem control file is translated into it."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import pydantic
from pydantic import BeforeValidator, ConfigDict, Field, PlainValidator, model_validator

from aem.errors import InputError, suggestion
from aem.formats.result_table import DEFAULT_EXTRAS, Extra
from aem.formats.systems import is_gex
from aem.inversion.options import (
    METHOD_NAMES,
    AllAtOnce,
    LateralCorrelation,
    Refinement,
    Regularisation,
    Solver,
    ThreePass,
)

Key = tuple[str | int, ...]
Method = Literal["sbs", "aao", "lpc", "three-pass", "3d"]

NO_COMPONENT = "no component is used; give at least one of X, Y and Z"
METHOD_TABLES = dict(METHOD_NAMES.values())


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
    if isinstance(given, str) and given.strip():
        return given.strip()
    raise ValueError('give a number, a list of numbers, or a field such as "Height" or "Column 18"')


# A number, a list, or an expression on a field of the data: "-EMZ", "Column 18", "Height + 5".
Value = Annotated[float | list[float] | str, PlainValidator(_value)]


class Section(pydantic.BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Quantity(Section):
    """Something that may be solved for. A bare value stands for {value = ...}."""

    value: Value | None = Field(default=None, description="as measured or assumed")
    solve: bool | None = Field(default=None, description="by default, true if std is given")
    reference: Value | None = Field(
        default=None, description="where a solved value starts; by default, value"
    )
    std: Value | None = Field(default=None, description="uncertainty of the reference")
    min: Value | None = None
    max: Value | None = None
    reconstruct: Value | None = Field(
        default=None, description="at which the primary field was removed"
    )

    @property
    def solved(self) -> bool:
        return self.std is not None if self.solve is None else self.solve


def _quantity(given: Any) -> Any:
    return given if isinstance(given, dict | Quantity) else {"value": given}


Solvable = Annotated[Quantity, BeforeValidator(_quantity)]


class Input(Section):
    file: Path = Field(description="the survey's table")
    header: Path | None = Field(default=None, description="a .dfn, .hdr or .csv header")
    skip_lines: int = Field(default=0, ge=0)
    null: float | None = Field(default=None, description="a value that means no data")
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    group: str | None = Field(default=None, description="of a NetCDF file, or a workbook's sheet")
    first_record: int = Field(default=1, ge=1, le=2**62, description="from 1")
    last_record: int | None = Field(default=None, ge=1, le=2**62)
    subsample: int = Field(default=1, ge=1, le=2**62, description="take every nth record")
    lines: list[int | float | str] = Field(
        default=[], description='take only these: numbers, or "first:last"'
    )
    polygon: Path | None = Field(
        default=None, description="take only what lies inside its x y rows"
    )
    line: Value | None = None
    fiducial: Value | None = None
    x: Value | None = None
    y: Value | None = None
    elevation: Value | None = Field(default=None, description="of the ground")
    crs: str | None = Field(default=None, description="of x and y")
    keep: list[str] = Field(default=[], description="fields to pass through to the result")
    previous: Path | None = Field(
        default=None, description="an earlier result, for lpc or 3d to start from"
    )


class Component(Section):
    data: Value = Field(description="the secondary field")
    primary: Value | None = None
    noise: Value | None = Field(default=None, description="standard deviations")
    additive_noise: Value | None = Field(default=None, description="in the data's units")
    multiplicative_noise: Value | None = Field(
        default=None, description="percent of the secondary field"
    )
    extra_noise: Value | None = Field(default=None, description="added to every standard deviation")
    scale_factor: Solvable | None = Field(default=None, description="multiplies the predicted data")

    @model_validator(mode="after")
    def _has_one_kind_of_noise(self) -> Self:
        modelled = self.additive_noise is not None or self.multiplicative_noise is not None
        if modelled == (self.noise is not None):
            raise ValueError("give either noise, or additive_noise and multiplicative_noise")
        return self


class SystemFile(Section):
    file: Path | None = Field(default=None, description="a .stm or .gex file")
    channel: int | None = Field(default=None, description="of a .gex file")
    builtin: str | None = Field(default=None, description="a ready-made system")

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.file is None) == (self.builtin is None):
            raise ValueError('give either file = "name.stm" or builtin = "tempest"')
        if self.channel is not None and self.file is None:
            raise ValueError("only a .gex file has channels; leave out the channel")
        return self


class SystemData(SystemFile):
    total_field: bool = Field(default=False, description="fit primary plus secondary")
    reconstruct_primary: bool = Field(
        default=False, description="compute the primary from the geometry"
    )
    amplitude: bool = Field(default=False, description="fit the amplitude of X and Z")
    first_band: int | None = Field(
        default=None, ge=1, description="of the data, that holds the first window"
    )
    tx_height: Value | None = Field(default=None, description="this moment's own, if it has one")
    x: Component | None = None
    y: Component | None = None
    z: Component | None = None

    @property
    def components(self) -> dict[str, Component]:
        return {name: one for name in "xyz" if (one := getattr(self, name)) is not None}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        # The components of a Workbench export's channels need not be spelt out.
        if not self.components and not (self.file and is_gex(self.file)):
            raise ValueError(NO_COMPONENT)
        if self.amplitude and not (self.x and self.z):
            raise ValueError("the XZ amplitude needs both the X and the Z component")
        if self.reconstruct_primary and not self.total_field:
            raise ValueError("reconstruct_primary serves only total_field; set both or neither")
        for name, one in self.components.items():
            needed = self.total_field and not self.reconstruct_primary
            if needed and one.primary is None:
                raise ValueError(
                    f"the total field needs the primary field of {name.upper()}; give it, or "
                    "reconstruct it"
                )
            if one.primary is not None and not needed:
                raise ValueError(
                    f"{name}.primary serves only total_field without reconstruct_primary; remove it"
                )
        return self


class GeometrySection(Section):
    tx_height: Solvable = Quantity()  # only a Workbench export may leave it out
    tx_roll: Solvable | None = None
    tx_pitch: Solvable | None = None
    tx_yaw: Solvable | None = None
    txrx_dx: Solvable | None = None
    txrx_dy: Solvable | None = None
    txrx_dz: Solvable | None = None
    rx_roll: Solvable | None = None
    rx_pitch: Solvable | None = None
    rx_yaw: Solvable | None = None


class EarthSection(Section):
    layers: int | None = Field(default=None, description="counting the halfspace")
    depth: float | None = Field(default=None, gt=0, description="m to the top of the halfspace")
    first_thickness: float | None = Field(default=None, gt=0, description="m")
    thickness: Solvable | None = Field(default=None, description="m; std in decades")
    conductivity: Solvable = Field(default=Quantity(), description="S/m; std in decades")


class Log(Section):
    file: Path = Field(description="LAS, a table, a ga-aem log, or a folder of these")
    x: float | None = None
    y: float | None = None
    elevation: float | None = Field(default=None, description="of the collar")
    curve: str | None = None
    units: str | None = None
    depth_units: str | None = None


class OtherModels(Section):
    file: Path = Field(description="a result, or a table of layered models")
    fields: dict[str, str] | None = None
    header: Path | None = None
    null: float | None = None
    group: str | None = None
    units: str | None = None
    uncertainty_units: str | None = None
    std: float | None = Field(default=None, description="decades, in place of an uncertainty field")


class Output(Section):
    folder: Path = Path("output")
    result: str | None = Field(default=None, description="the NetCDF file's name")
    table: str | None = Field(default=None, description="a text table to write beside the result")
    headers: list[Literal["dfn", "hdr", "csv", "i3"]] = Field(
        default=["dfn"], description="for the table"
    )
    fields: list[Extra] = Field(
        default=list(DEFAULT_EXTRAS), description="optional fields of the table"
    )
    log: str | None = Field(default=None, description="a file for the warnings and the summary")
    covariance: bool = Field(default=False, description="keep each sounding's posterior covariance")


class InversionJob(Section):
    method: Method = "sbs"
    input: Input
    system: list[SystemData] = Field(min_length=1, max_length=64)
    geometry: GeometrySection = GeometrySection()
    earth: EarthSection = EarthSection()
    regularisation: Regularisation = Regularisation()
    solver: Solver = Solver()
    all_at_once: AllAtOnce = AllAtOnce()
    lateral_correlation: LateralCorrelation = LateralCorrelation()
    three_pass: ThreePass = ThreePass()
    refinement: Refinement = Refinement()
    log: list[Log] = []
    model: list[OtherModels] = []
    output: Output = Output()


class Forward(SystemFile):
    models: Path = Field(description="rows of geometry and layers")
    output: Path
    header: Path | None = None


class ForwardJob(Section):
    forward: Forward


@dataclass(frozen=True)
class Places:
    """Where in its file each key of a job was written, so that messages can point there."""

    path: Path
    known: Mapping[Key, tuple[int, str]]  # the line, and the name as written

    def __call__(self, *key: str | int) -> str:
        """The start of a message about that key, or about the nearest section that holds it."""
        for length in range(len(key), 0, -1):
            if key[:length] in self.known:
                line, name = self.known[key[:length]]
                rest = "".join(
                    f".{part}" for part in key[length:] if part != "value" and isinstance(part, str)
                )
                return f"{self.path}, line {line}: {name}{rest}: "
        name = ".".join(part for part in key if isinstance(part, str))
        return f"{self.path}: {name}: " if name else f"{self.path}: "


def _section_at(kind: Any, key: Key) -> Any:
    """The class that describes the section at `key`."""
    for part in key:
        if isinstance(part, str):
            kind = kind.model_fields[part].annotation
        while get_args(kind):
            kind = get_args(kind)[0]
    return kind


def _explain(kind: type[Section], error: Any, places: Places) -> str:
    key, fault = error["loc"], error["type"]
    if fault in ("extra_forbidden", "unexpected_keyword_argument"):
        section = _section_at(kind, key[:-1])
        known = (
            [f.name for f in dataclasses.fields(section)]
            if dataclasses.is_dataclass(section)
            else section.model_fields
        )
        mend = suggestion(key[-1], known)
        if key[-1] == "method" and kind is InversionJob:
            mend = "put it at the top of the file, above the first [table]"
        elif len(key) == 1 and key[0] in METHOD_TABLES and kind is InversionJob:
            mend = f"that method's table is [{METHOD_TABLES[key[0]]}]"
        return f"{places(*key)}there is no such key; {mend}"
    if fault == "missing":
        section = ".".join(part for part in key[:-1] if isinstance(part, str))
        if not section:
            heading = "[[system]]" if key[0] == "system" else f"[{key[0]}]"
            return f"{places()}there is no {heading} section; add one"
        return f"{places(*key[:-1])}[{section}] has no {key[-1]}; add it"
    message: str = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return (
        places(*key) + message + ("" if fault == "value_error" else f", not {error['input']!r:.60}")
    )


def validate(document: Mapping[str, Any], places: Places) -> InversionJob | ForwardJob:
    kind = ForwardJob if "forward" in document else InversionJob
    try:
        return kind.model_validate(document)
    except pydantic.ValidationError as failure:
        # A misspelt key comes first, as it explains the missing one.
        errors = sorted(failure.errors(), key=lambda error: error["type"] == "missing")
        raise InputError(
            "\n".join(_explain(kind, error, places) for error in errors[:10])
        ) from None
