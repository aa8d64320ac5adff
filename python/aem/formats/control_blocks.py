"""The blocks that the dialects of ga-aem's control files have in common, as keys of a TOML job."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from aem import _core
from aem._options import Options, choices
from aem.errors import InputError, warn
from aem.formats.places import Key, Places
from aem.formats.tables._tokeniser import to_number
from aem.formats.text import locate, native_path, relative_path
from aem.inversion.options import Solver
from aem.physics.geometry import ELEMENTS

Read = Callable[[_core.Entry], Any]


def _is_unavailable(entry: _core.Entry) -> bool:
    """Whether it has ga-aem's word for a field that the data lack, and so counts as left out."""
    return entry.value.lower().startswith("unavailable")


class Translation:
    """The job as it is built up, in the shape of a TOML document."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.document: dict[str, Any] = {}
        self.lines: dict[Key, tuple[int, str]] = {}  # where each key came from, and its name there
        self.readers: list[Reader] = []

    @property
    def places(self) -> Places:
        return Places(self.path, self.lines)

    def section(self, key: Key) -> dict[str, Any]:
        """Return the table at `key`, made if need be. A number in the key indexes a list."""
        table: Any = self.document
        for part, following in zip(key, (*key[1:], ""), strict=False):
            if isinstance(part, int):
                table.extend({} for _ in range(part + 1 - len(table)))
                table = table[part]
            else:
                table = table.setdefault(part, [] if isinstance(following, int) else {})
        return table  # type: ignore[no-any-return]

    def set(self, key: Key, value: Any) -> None:
        self.section(key[:-1])[str(key[-1])] = value

    def reconstructs_primary(self) -> bool:
        return any(system.get("reconstruct_primary") for system in self.document["system"])

    def warn_of_unknown_keys(self) -> None:
        for reader in self.readers:
            for message in reader.block.unknown(reader.known):
                warn(message)
            for row in reader.block.entries:
                if not row.key and not reader.takes_rows:
                    cure = "write 'Key = value', or start a comment with //"
                    reader.warn(row, f"'{row.value[:60]}' has no effect; {cure}")


class Reader:
    """Copies the entries of one block into the job.

    Every name that is asked for becomes `known`, so that the others can be warned of at the end.
    """

    def __init__(self, block: _core.Block, job: Translation, known: str = "") -> None:
        self.block, self.job = block, job
        self.known = known.split()
        self.takes_rows = False  # whether a line without "=" means something here
        job.readers.append(self)

    def find(self, *names: str) -> _core.Entry | None:
        """Return the entry under the first of these synonyms that has one."""
        self.known += names
        entries = filter(None, map(self.block.find, names))
        return next((entry for entry in entries if not _is_unavailable(entry)), None)

    def require(self, name: str) -> _core.Entry:
        self.known.append(name)
        entry = self.block.require(name)
        if _is_unavailable(entry):
            raise self.error(entry, f"{entry.key} is Unavailable, but it is needed; give it")
        return entry

    def blocks_named(self, name: str) -> list[_core.Block]:
        self.known.append(name)
        return [block for block in self.block.blocks if block.name.lower() == name.lower()]

    def inner(self, name: str, known: str = "") -> "Reader | None":
        return self.require_inner(name, known) if self.blocks_named(name) else None

    def require_inner(self, name: str, known: str = "") -> "Reader":
        for repeat in self.blocks_named(name)[1:]:
            self.warn(repeat, f"only the first {name} block counts; merge this one into it")
        return Reader(self.block.require_block(name), self.job, known)

    def flag(self, *names: str, default: bool = False) -> bool:
        entry = self.find(*names)
        return default if entry is None else self.block.flag(entry)

    def error(self, where: _core.Entry | _core.Block, why: str) -> InputError:
        return InputError(self.block.place(where.line) + why)

    def warn(self, where: _core.Entry | _core.Block, why: str) -> None:
        warn(self.block.place(where.line) + why)

    def section(self, *key: str | int) -> dict[str, Any]:
        """Return the job's table at `key`, and point messages about it to this block."""
        self.job.lines[key] = (self.block.line, self.block.name)
        return self.job.section(key)

    def copy(self, key: Key, *names: str, read: Read | None = None, required: bool = False) -> None:
        """Set the job's `key` from the entry, if there is one. `read` defaults to `value`."""
        entry = self.find(*names) or (self.require(names[0]) if required else None)
        if entry is not None:
            self.job.set(key, (read or self.value)(entry))
            self.job.lines[key] = (entry.line, entry.key)

    def copy_options(self, table: str, kind: type[Options], *names: str) -> None:
        """Copy those options, or all, from the ga-aem keys that they declare."""
        for option in dataclasses.fields(kind):
            if option.metadata.get("ga_aem") and (option.name in names or not names):
                read: Read = self.whole if option.type is int else self.number
                if words := choices(option.type):
                    read = self.choice({word.upper(): word for word in sorted(words)})
                self.copy((table, option.name), option.metadata["ga_aem"], read=read)

    # Ways to read an entry.

    def value(self, entry: _core.Entry) -> float | list[float] | str:
        """Return a number, several, or else the words that name a field."""
        if not re.match(r"[-+]?\.?\d[\d.]*([ed][-+]?\d+)?([\s,;]|$)", entry.value, re.IGNORECASE):
            return " ".join(entry.value.split())
        numbers = self.block.numbers(entry)
        return numbers[0] if len(numbers) == 1 else numbers

    def number(self, entry: _core.Entry) -> float:
        return self.block.number(entry)

    def whole(self, entry: _core.Entry) -> int:
        number = self.number(entry)
        if abs(number) > 1e18 or number != int(number):
            raise self.error(entry, f"{entry.key} is {entry.value}; give a whole number")
        return int(number)

    def path(self, entry: _core.Entry) -> Path:
        return locate(entry.value, self.job.path.parent)

    def choice(self, meanings: Mapping[str, Any]) -> Read:
        """Return a way to read one of these words, in any letter case, as what it means."""
        return lambda entry: list(meanings.values())[self.block.choice(entry, list(meanings))]


# As ga-aem spells them: TX_Height, TXRX_DX and so on.
ELEMENT_KEYS = {
    name: re.sub(r".*_(d.|.)", lambda start: start[0].upper(), name) for name in ELEMENTS
}
_ROLES = {
    "line": ("line", "linenumber"),
    "fiducial": ("fiducial", "fidnumber"),
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "elevation": ("groundelevation",),
}
# Without a GroundElevation key, a field that is passed through under one of these names serves.
_ELEVATION_NAMES = re.compile(r"(dtm|dem|ground_?elevation|elevation)(_\w+)?", re.IGNORECASE)
_TABLE_FIELDS = {
    "PositiveLayerTopDepths": "depth_top",
    "NegativeLayerTopDepths": "depth_top_negative",
    "PositiveLayerBottomDepths": "depth_bottom",
    "NegativeLayerBottomDepths": "depth_bottom_negative",
    "InterfaceElevations": "elevation_interface",
    "ParameterSensitivity": "sensitivity",
    "ParameterUncertainty": "uncertainty",
    "ObservedData": "observed",
    "NoiseEstimates Noise": "noise",
    "PredictedData": "predicted",
}


def _read_system(system: Reader, index: int) -> bool:
    """Copy a system's file and flags. Return whether its primary field must come from the data."""
    table = system.section("system", index)
    system.copy(("system", index, "file"), "SystemFile", read=system.path, required=True)
    total = system.flag("InvertPrimaryPlusSecondary", "InvertTotalField")
    reconstruct = system.flag("ReconstructPrimaryFieldFromInputGeometry") and total
    amplitude = system.flag("InvertXPlusZ")
    table.update(total_field=total, reconstruct_primary=reconstruct, amplitude=amplitude)
    return total and not reconstruct


def read_systems(control: Reader) -> None:
    """Copy the EMSystem blocks of the newer dialects, which hold a block for each component."""
    control.block.require_block("EMSystem")
    known = "Use Secondary Primary Noise EstimateNoiseFromModel MultiplicativeNoise AdditiveNoise"
    for index, block in enumerate(control.blocks_named("EMSystem")):
        system = Reader(block, control.job)
        needs_primary = _read_system(system, index)
        for axis in "XYZ":
            component = system.inner(f"{axis}Component", f"{known} ErrorAddition ScaleFactor")
            if component and not component.find("Use"):
                why = f"{axis}Component has no Use, so it is not fitted, as in ga-aem"
                component.warn(component.block, f"{why}; add 'Use = yes' or 'Use = no'")
            if component and component.flag("Use"):
                key = ("system", index, axis.lower())
                component.section(*key)
                _read_component(component, key, needs_primary)
                _read_scale_factor(component, (*key, "scale_factor"))
                if entry := component.find("ErrorAddition"):
                    why = "ErrorAddition has no effect in a component, as in ga-aem"
                    component.warn(entry, f"{why}; move it to Options")


def read_numbered_systems(control: Reader) -> list[Reader]:
    """Copy and return EMSystem1 and so on, as the older, flat dialects have them."""
    count, systems = control.find("NumberOfSystems"), []
    for index in range(max(control.whole(count), 1) if count else 1):
        system = control.require_inner(f"EMSystem{index + 1}")
        needs_primary = _read_system(system, index)
        for axis in "XYZ":
            system.known += [f"{axis}Component{part}" for part in ("Secondary", "Primary", "Noise")]
            system.known += [f"{axis}MultiplicativeNoise", f"{axis}AdditiveNoise"]
            if system.flag(f"Use{axis}Component"):
                _read_component(system, ("system", index, axis.lower()), needs_primary, axis)
        systems.append(system)
    return systems


def _read_component(block: Reader, key: Key, needs_primary: bool, axis: str = "") -> None:
    """Copy a component's data and noise. In the flat dialects their keys start with the `axis`."""
    prefix = f"{axis}Component" if axis else ""
    block.copy((*key, "data"), f"{prefix}Secondary", required=True)
    if needs_primary:
        block.copy((*key, "primary"), f"{prefix}Primary", required=True)
    if block.flag("EstimateNoiseFromModel"):
        block.copy((*key, "multiplicative_noise"), f"{axis}MultiplicativeNoise", required=True)
        block.copy((*key, "additive_noise"), f"{axis}AdditiveNoise", required=True)
    else:
        block.copy((*key, "noise"), f"{prefix}Noise", required=True)


def read_quantity(parent: Reader, key: Key, name: str, required: bool = False) -> None:
    """Copy a plain value, or a block of Solve, Input, Ref, Std, Min, Max and TFR."""
    block = parent.inner(name, "Solve Input Ref Reference Std StdDev Uncertainty Min Max TFR")
    if block is None:
        parent.copy((*key, "value"), name, required=required)
        return
    table = block.section(*key)
    names = ["Input"] if block.find("Input") else ["Ref", "Reference"]
    block.copy((*key, "value"), *names, required=True)
    if key[0] == "geometry" and block.job.reconstructs_primary():
        block.copy((*key, "reconstruct"), "TFR")
    if block.flag("Solve"):
        table["solve"] = True
        if block.find("Input"):
            block.copy((*key, "reference"), "Ref", "Reference")
        block.copy((*key, "std"), "Std", "StdDev", "Uncertainty", required=True)
        block.copy((*key, "min"), "Min")
        block.copy((*key, "max"), "Max")


def _read_scale_factor(component: Reader, key: Key) -> None:
    """Copy a scale factor only if it is solved for, since ga-aem ignores it otherwise."""
    entry = component.find("ScaleFactor")
    if block := component.block.find_block("ScaleFactor"):
        solve = block.find("Solve")
        if solve and block.flag(solve):
            read_quantity(component, key, "ScaleFactor")
            return
        entry = block.find("Input") or block.find("Ref")
    if entry and to_number(entry.value) != 1:
        why = f"a ScaleFactor that is not solved for is 1, as in ga-aem, and not {entry.value}"
        component.warn(entry, f"{why}; set Solve = yes, or scale the data with '* factor'")


def read_data_file(source: Reader) -> None:
    source.section("input")
    source.copy(("input", "file"), "DataFile", read=source.path, required=True)
    source.copy(("input", "header"), "HeaderFile", "DfnFile", read=source.path)
    source.copy(("input", "skip_lines"), "HeaderLines", read=source.whole)


def read_record_range(block: Reader, first: str, last: str) -> None:
    """Copy which records are used. `first` and `last` are the dialect's keys for the two ends."""
    block.copy(("input", "subsample"), "Subsample", read=block.whole)
    block.copy(("input", "first_record"), first, read=block.whole)
    end = block.find(last)
    if end and not end.value.lower().startswith("inf"):
        block.copy(("input", "last_record"), last, read=block.whole)


def read_input_and_solver(control: Reader) -> tuple[Reader, Reader]:
    """Copy what the deterministic dialects share of Input and Options, and return those blocks."""
    source, options = control.require_inner("Input"), control.require_inner("Options")
    read_data_file(source)
    source.copy(("input", "lines"), "IncludeLines", read=_flight_lines)
    source.copy(("input", "polygon"), "IncludePolygon", read=source.path)
    for block in (source, options):
        read_record_range(block, "StartRecord", "EndRecord")
        for key, name in (("soundings", "SoundingsPerBunch"), ("spacing", "BunchSubsample")):
            entry = block.find(name)
            if entry and block.whole(entry) != 1:
                block.copy(("bunches", key), name, read=block.whole)
    solver = options.section("solver")
    options.copy_options("solver", Solver)
    solver["stop"] = "target"
    return source, options


def _flight_lines(entry: _core.Entry) -> list[int | str]:
    words = re.findall(r"[^\s,;]+", re.sub(r"\s*:\s*", ":", entry.value))
    return [int(word) if re.fullmatch("[0-9]{1,15}", word) else word for word in words]


def read_named_columns(columns: Reader) -> None:
    """Pass through the fields for which the older dialects have keys of their own."""
    names = "SurveyNumber DateNumber FlightNumber LineNumber FidNumber Easting Northing"
    entries = map(columns.find, [*names.split(), "GroundElevation", "Altimeter"])
    read_ancillary(columns, [entry for entry in entries if entry])


def read_ancillary(block: Reader, entries: list[_core.Entry]) -> None:
    """Pass these fields through to the result, and take the line and position from among them."""
    job = block.job
    source = job.section(("input",))
    keep = source.setdefault("keep", [])
    for entry in entries:
        block.known.append(entry.key)
        if not entry.value or _is_unavailable(entry):
            continue
        value, label = block.value(entry), entry.key or entry.value
        if not entry.key and not isinstance(value, str):
            raise InputError(
                f"{block.block.place(entry.line)}a row of AncillaryFields has only '{label}'; give "
                "a field's name, or name a column or a constant, as in 'Flight = Column 3'"
            )
        for role, names in _ROLES.items():
            if label.lower() in names and role not in source:
                source[role] = value
                job.lines["input", role] = (entry.line, label)
        # A numbered column or a constant has no name of its own, so it takes the key's.
        named = isinstance(value, str) and not re.search(r"column\s*\d", value, re.IGNORECASE)
        job.lines["input", "keep", len(keep)] = (entry.line, label)
        keep.append(value if named or not entry.key else f"{entry.key} = {entry.value}")
    if elevation := next(filter(_ELEVATION_NAMES.fullmatch, map(str, keep)), None):
        source.setdefault("elevation", elevation)


def read_output(control: Reader, *usual: str) -> None:
    """Copy the Output block. `usual` are the headers and fields that are written by default."""
    block = control.require_inner("Output")
    output = block.section("output")
    table = native_path(block.require("DataFile").value)
    output["folder"] = table.parent
    output["result" if table.suffix.lower() == ".nc" else "table"] = table.name
    if entry := block.find("LogFile"):
        log, folder = native_path(entry.value), block.job.path.parent
        if not log.is_absolute():
            log = relative_path(folder / log, folder / table.parent)
        output["log"] = str(log)
    output["headers"] = [
        kind.lower()
        for kind in ("DFN", "HDR", "CSV", "I3")
        if block.flag(f"Save{kind}Header", default=kind in usual)
    ]
    output["fields"] = [
        field
        for names, field in _TABLE_FIELDS.items()
        if block.flag(*names.split(), default=field in usual)
    ]
    block.known.append("DumpPath")
    for name in ("Verbose", "Dump"):
        if block.flag(name):
            why = f"{name} is not supported; the result holds each sounding's fit"
            block.warn(block.require(name), why)
