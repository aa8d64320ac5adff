"""The blocks that the dialects of ga-aem's inversion jobs have in common."""

import re

from aem import _core
from aem.errors import warn
from aem.formats.control.reader import Reader, Translation, is_unavailable
from aem.formats.places import Key
from aem.formats.tables._tokeniser import to_number
from aem.formats.text import native_path, relative_path
from aem.inversion.options import Solver
from aem.physics.geometry import ELEMENTS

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
