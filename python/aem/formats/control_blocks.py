"""Reads the blocks that the dialects of ga-aem's control files have in common."""

import dataclasses
import functools
import re
from collections.abc import Callable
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


def is_unavailable(entry: _core.Entry) -> bool:
    """ga-aem's word for a field that the data do not have. It is as if the key were left out."""
    return entry.value.lower().startswith("unavailable")


class Translation:
    """The job as it is built up, in the shape of a TOML document."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.document: dict[str, Any] = {}
        self.lines: dict[Key, tuple[int, str]] = {}
        self.readers: list[Reader] = []

    @property
    def places(self) -> Places:
        return Places(self.path, self.lines)

    def section(self, key: Key) -> dict[str, Any]:
        found: Any = self.document
        for part, following in zip(key, (*key[1:], ""), strict=False):
            if isinstance(part, int):
                found.extend({} for _ in range(part + 1 - len(found)))
                found = found[part]
            else:
                found = found.setdefault(part, [] if isinstance(following, int) else {})
        return found  # type: ignore[no-any-return]

    def set(self, key: Key, value: Any) -> None:
        self.section(key[:-1])[str(key[-1])] = value

    def warn_of_unknown_keys(self) -> None:
        for reader in self.readers:
            for message in reader.block.unknown(reader.known):
                warn(message)
            for row in [] if reader.rows_read else reader.rows():
                warn(
                    f"{reader.block.place(row.line)}'{row.value[:60]}' has no effect; write "
                    "'Key = value', or start a comment with //"
                )


class Reader:
    """One block. Every name that is asked for becomes known, whether or not it is there."""

    def __init__(self, block: _core.Block, job: Translation, known: str = "") -> None:
        self.block, self.job = block, job
        self.known = known.split()
        self.rows_read = False
        job.readers.append(self)

    def find(self, *names: str) -> _core.Entry | None:
        """The entry under the first of these synonyms that has one."""
        self.known += names
        found = filter(None, map(self.block.find, names))
        return next((entry for entry in found if not is_unavailable(entry)), None)

    def require(self, name: str) -> _core.Entry:
        self.known.append(name)
        if is_unavailable(entry := self.block.require(name)):
            raise self.refuse(entry, f"{entry.key} is Unavailable, but it is needed; give it")
        return entry

    def inner(self, name: str, known: str = "") -> "Reader | None":
        self.known.append(name)
        return self.require_inner(name, known) if self.block.find_block(name) else None

    def require_inner(self, name: str, known: str = "") -> "Reader":
        self.known.append(name)
        for again in [one for one in self.block.blocks if one.name.lower() == name.lower()][1:]:
            warn(
                f"{self.block.place(again.line)}only the first {name} block counts; merge this "
                "one into it"
            )
        return Reader(self.block.require_block(name), self.job, known)

    def rows(self) -> list[_core.Entry]:
        self.rows_read = True
        return [entry for entry in self.block.entries if not entry.key]

    def flag(self, *names: str, default: bool = False) -> bool:
        entry = self.find(*names)
        return default if entry is None else self.block.flag(entry)

    def refuse(self, entry: _core.Entry, why: str) -> InputError:
        return InputError(self.block.place(entry.line) + why)

    def mark(self, key: Key) -> None:
        """Point messages about the section `key` to this block."""
        self.job.section(key)
        self.job.lines[key] = (self.block.line, self.block.name)

    def copy(
        self, key: Key, read: Callable[[_core.Entry], Any], *names: str, required: bool = False
    ) -> bool:
        """Set `key` from the entry, if there is one."""
        entry = self.find(*names) or (self.require(names[0]) if required else None)
        if entry is not None:
            self.job.set(key, read(entry))
            self.job.lines[key] = (entry.line, entry.key)
        return entry is not None

    def copy_options(self, table: str, kind: type[Options], *names: str) -> None:
        """Copy those options, or all, from the ga-aem keys that they declare."""
        for one in dataclasses.fields(kind):
            if (name := one.metadata.get("ga_aem")) and (one.name in names or not names):
                read: Callable[[_core.Entry], Any] = (
                    self.whole if one.type is int else self.block.number
                )
                if words := choices(one.type):
                    read = functools.partial(self._word, words)
                self.copy((table, one.name), read, name)

    def _word(self, words: list[str], entry: _core.Entry) -> str:
        return sorted(words)[self.block.choice(entry, [one.upper() for one in sorted(words)])]

    # Ways to read an entry, for `copy`.

    def value(self, entry: _core.Entry) -> float | list[float] | str:
        if not re.match(r"[-+]?\.?\d[\d.]*([ed][-+]?\d+)?([\s,;]|$)", entry.value, re.IGNORECASE):
            return " ".join(entry.value.split())
        numbers = self.block.numbers(entry)
        return numbers[0] if len(numbers) == 1 else numbers

    def whole(self, entry: _core.Entry) -> int:
        number = self.block.number(entry)
        if abs(number) > 1e18 or number != int(number):
            raise self.refuse(entry, f"{entry.key} is {entry.value}; give a whole number")
        return int(number)

    def path(self, entry: _core.Entry) -> Path:
        return locate(entry.value, self.job.path.parent)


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


def reconstructs(job: Translation) -> bool:
    return any(system.get("reconstruct_primary") for system in job.document["system"])


def read_system(system: Reader, index: int) -> bool:
    """Returns whether the primary field must come from the data."""
    key = ("system", index)
    system.mark(key)
    system.copy((*key, "file"), system.path, "SystemFile", required=True)
    total = system.flag("InvertPrimaryPlusSecondary", "InvertTotalField")
    reconstruct = system.flag("ReconstructPrimaryFieldFromInputGeometry") and total
    system.job.section(key).update(
        total_field=total, reconstruct_primary=reconstruct, amplitude=system.flag("InvertXPlusZ")
    )
    return total and not reconstruct


def read_numbered_systems(control: Reader) -> list[Reader]:
    """EMSystem1 and so on, as the older, flat dialects have them."""
    count, systems = control.find("NumberOfSystems"), []
    for index in range(max(control.whole(count), 1) if count else 1):
        systems.append(system := control.require_inner(f"EMSystem{index + 1}"))
        needs_primary = read_system(system, index)
        for name in "XYZ":
            system.known += [f"{name}Component{part}" for part in ("Secondary", "Primary", "Noise")]
            system.known += [f"{name}MultiplicativeNoise", f"{name}AdditiveNoise"]
            if system.flag(f"Use{name}Component"):
                key = ("system", index, name.lower())
                read_component(system, key, f"{name}Component", name, needs_primary)
    return systems


def read_component(
    block: Reader, key: Key, data_prefix: str, noise_prefix: str, needs_primary: bool
) -> None:
    block.copy((*key, "data"), block.value, f"{data_prefix}Secondary", required=True)
    if needs_primary:
        block.copy((*key, "primary"), block.value, f"{data_prefix}Primary", required=True)
    if block.flag("EstimateNoiseFromModel"):
        for name in ("Multiplicative", "Additive"):
            block.copy(
                (*key, f"{name.lower()}_noise"),
                block.value,
                f"{noise_prefix}{name}Noise",
                required=True,
            )
    else:
        block.copy((*key, "noise"), block.value, f"{data_prefix}Noise", required=True)


def read_quantity(parent: Reader, key: Key, name: str, required: bool = False) -> None:
    """A value, or a block of Solve, Input, Ref, Std, Min, Max and TFR."""
    block = parent.inner(name, "Solve Input Ref Reference Std StdDev Uncertainty Min Max TFR")
    if block is None:
        parent.copy((*key, "value"), parent.value, name, required=required)
        return
    block.mark(key)
    block.copy(
        (*key, "value"),
        block.value,
        *(("Input",) if block.find("Input") else ("Ref", "Reference")),
        required=True,
    )
    if key[0] == "geometry" and reconstructs(block.job):
        block.copy((*key, "reconstruct"), block.value, "TFR")
    if block.flag("Solve"):
        block.job.set((*key, "solve"), True)
        if block.find("Input"):
            block.copy((*key, "reference"), block.value, "Ref", "Reference")
        block.copy((*key, "std"), block.value, "Std", "StdDev", "Uncertainty", required=True)
        block.copy((*key, "min"), block.value, "Min")
        block.copy((*key, "max"), block.value, "Max")


def read_scale_factor(component: Reader, key: Key) -> None:
    """ga-aem multiplies by a scale factor only if it solves for it."""
    block, entry = component.block.find_block("ScaleFactor"), component.find("ScaleFactor")
    if block and (solve := block.find("Solve")) and block.flag(solve):
        read_quantity(component, key, "ScaleFactor")
        return
    entry = block.find("Input") or block.find("Ref") if block else entry
    if entry and to_number(entry.value) != 1:
        warn(
            f"{component.block.place(entry.line)}a ScaleFactor that is not solved for is 1, as in "
            f"ga-aem, and not {entry.value}; set Solve = yes, or scale the data with '* factor'"
        )


def read_error_addition(options: Reader) -> None:
    """It is added to the noise of every component of every system."""
    if (entry := options.find("ErrorAddition")) and options.block.number(entry) > 0:
        for index, system in enumerate(options.job.document["system"]):
            for name in system.keys() & set("xyz"):
                options.copy(
                    ("system", index, name, "extra_noise"), options.block.number, entry.key
                )


def read_input_and_solver(source: Reader, options: Reader) -> None:
    source.mark(("input",))
    source.copy(("input", "file"), source.path, "DataFile", required=True)
    source.copy(("input", "header"), source.path, "HeaderFile", "DfnFile")
    source.copy(("input", "skip_lines"), source.whole, "HeaderLines")
    source.copy(("input", "lines"), _lines, "IncludeLines")
    source.copy(("input", "polygon"), source.path, "IncludePolygon")
    for block in (source, options):
        block.copy(("input", "subsample"), block.whole, "Subsample")
        block.copy(("input", "first_record"), block.whole, "StartRecord")
        if (end := block.find("EndRecord")) and not end.value.lower().startswith("inf"):
            block.copy(("input", "last_record"), block.whole, "EndRecord")
        for key, name in (("soundings", "SoundingsPerBunch"), ("spacing", "BunchSubsample")):
            if (entry := block.find(name)) and block.whole(entry) != 1:
                block.copy(("bunches", key), block.whole, name)

    options.mark(("solver",))
    options.copy_options("solver", Solver)
    options.job.set(("solver", "stop"), "target")


def _lines(entry: _core.Entry) -> list[int | str]:
    words = re.findall(r"[^\s,;]+", re.sub(r"\s*:\s*", ":", entry.value))
    return [int(word) if re.fullmatch("[0-9]{1,15}", word) else word for word in words]


def read_named_columns(columns: Reader) -> None:
    names = (
        "SurveyNumber DateNumber FlightNumber LineNumber FidNumber Easting Northing "
        "GroundElevation Altimeter"
    )
    read_ancillary(columns, [entry for name in names.split() if (entry := columns.find(name))])


def read_ancillary(block: Reader, entries: list[_core.Entry]) -> None:
    job = block.job
    source = job.section(("input",))
    keep = source.setdefault("keep", [])
    for entry in entries:
        block.known.append(entry.key)
        if not entry.value or is_unavailable(entry):
            continue
        value = block.value(entry)
        where = (entry.line, entry.key or entry.value)
        for role, names in _ROLES.items():
            if where[1].lower() in names and role not in source:
                source[role], job.lines["input", role] = value, where
        # A numbered column or a constant has no name of its own, so it takes the key's.
        named = isinstance(value, str) and not re.search(r"column\s*\d", value, re.IGNORECASE)
        job.lines["input", "keep", len(keep)] = where
        keep.append(value if named or not entry.key else f"{entry.key} = {entry.value}")
    elevation = next((name for name in keep if _ELEVATION_NAMES.fullmatch(name)), None)
    if elevation and "elevation" not in source:
        source["elevation"] = elevation


def read_output(block: Reader, usual: tuple[str, ...]) -> None:
    """`usual` are the headers and fields that this dialect writes unless it is told otherwise."""
    block.mark(("output",))
    output = block.job.section(("output",))
    table = native_path(block.require("DataFile").value)
    output["folder"] = table.parent
    output["result" if table.suffix.lower() == ".nc" else "table"] = table.name
    if log := block.find("LogFile"):
        path = native_path(log.value)
        folder = block.job.path.parent
        output["log"] = str(
            path if path.is_absolute() else relative_path(folder / path, folder / table.parent)
        )
    output["headers"] = [
        kind.lower()
        for kind in ("DFN", "HDR", "CSV", "I3")
        if block.flag(f"Save{kind}Header", default=kind in usual)
    ]
    output["fields"] = [
        field
        for name, field in _TABLE_FIELDS.items()
        if block.flag(*name.split(), default=field in usual)
    ]
    block.find("DumpPath")
    for name in ("Verbose", "Dump"):
        if (entry := block.find(name)) and block.block.flag(entry):
            warn(
                f"{block.block.place(entry.line)}{name} is not supported; the result holds each "
                "sounding's fit"
            )
