"""Translates ga-aem's control files: forward jobs, and inversions in the 2024 and 2016 dialects."""

import os
import re
from pathlib import Path
from typing import Any

from aem import _core
from aem.errors import suggestion, warn
from aem.formats.text import native_path, read_blocks
from aem.jobs.con_reader import Reader, Translation
from aem.jobs.spec import Key, Places
from aem.physics.geometry import ELEMENTS

# As ga-aem spells them: TX_Height, TXRX_DX and so on.
_ELEMENTS = {name: re.sub(r".*_(d.|.)", lambda start: start[0].upper(), name) for name in ELEMENTS}
_DERIVATIVES = [
    "Minimise1stDerivatives",
    "Minimise2ndDerivatives",
    "Minimize1stDerivatives",
    "Minimize2ndDerivatives",
]
_CONSTRAINTS = {
    "ConductivityReferenceModel": "conductivity",
    "ThicknessReferenceModel": "thickness",
    "GeometryReferenceModel": "geometry",
    "ScalingFactorsReferenceModel": "scale_factor",
    "VerticalConductivity": "smoothness",
    "VerticalConductivitySimilarity": "similarity",
}
_BUNCH_CONSTRAINTS = ("LateralConductivity", "LateralGeometry", "CableLength")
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
    "PositiveLayerBottomDepths": "depth_bottom",
    "NegativeLayerBottomDepths": "depth_bottom_negative",
    "InterfaceElevations": "elevation_interface",
    "ParameterSensitivity": "sensitivity",
    "ParameterUncertainty": "uncertainty",
    "ObservedData": "observed",
    "NoiseEstimates": "noise",
    "PredictedData": "predicted",
}


def read_con(path: Path) -> tuple[dict[str, Any], Places]:
    job = Translation(path)
    control = Reader(read_blocks(path).require_block("Control"), job)
    options = control.block.find_block("Options")
    if options and (radius := options.find("CorrelationRadius")):
        raise control.refuse(
            radius,
            "this is a galeiallatonce job, which is not supported yet; only sample-by-sample "
            "jobs run",
        )
    if control.block.find("InputModelFile") or control.block.find("SystemFile"):
        _forward(control)
    elif control.block.find_block("EMSystem1"):
        _inversion_2016(control)
    else:
        _inversion_2024(control)
    job.warn_of_unknown_keys()
    return job.document, job.places


def _forward(control: Reader) -> None:
    control.mark(("forward",))
    control.copy(("forward", "file"), control.path, "SystemFile", required=True)
    control.copy(("forward", "models"), control.path, "InputModelFile", required=True)
    control.copy(
        ("forward", "output"), lambda e: native_path(e.value), "OutputDataFile", required=True
    )
    control.copy(("forward", "header"), lambda e: native_path(e.value), "OutputDataHeader")
    if (model := control.find("IPModel")) and model.value.lower() != "none":
        raise control.refuse(
            model,
            f"IPModel is {model.value}, but induced polarisation is not supported; set it to none",
        )


def _inversion_2024(control: Reader) -> None:
    control.require_inner("EMSystem")
    control.job.readers.pop()
    blocks = [block for block in control.block.blocks if block.name.lower() == "emsystem"]
    for index, block in enumerate(blocks):
        system = Reader(block, control.job)
        needs_primary = _system(system, index)
        for name in "XYZ":
            known = (
                "Use Secondary Primary Noise EstimateNoiseFromModel MultiplicativeNoise "
                "AdditiveNoise ErrorAddition ScaleFactor"
            )
            one = system.inner(f"{name}Component", known)
            if one and one.flag("Use", default=True):
                key = ("system", index, name.lower())
                one.mark(key)
                _component(one, key, "", "", needs_primary)
                one.copy((*key, "extra_noise"), one.value, "ErrorAddition")
                _quantity(one, (*key, "scale_factor"), "ScaleFactor")

    source, options = control.require_inner("Input"), control.require_inner("Options")
    _input_and_solver(source, options)
    _constraints(options.require_inner("Constraints"))
    if fields := source.inner("AncillaryFields"):
        fields.rows()
        _ancillary(fields, fields.block.entries)
    geometry = source.require_inner("Geometry")
    geometry.mark(("geometry",))
    for element, name in _ELEMENTS.items():
        _quantity(geometry, ("geometry", element), name, required=element == "tx_height")
    earth = source.require_inner("Earth")
    earth.mark(("earth",))
    earth.copy(("earth", "layers"), earth.whole, "NumberOfLayers", required=True)
    _quantity(earth, ("earth", "conductivity"), "Conductivity", required=True)
    _quantity(
        earth,
        ("earth", "thickness"),
        "Thickness",
        required=control.job.document["earth"]["layers"] > 1,
    )
    control.job.section(("earth", "conductivity")).setdefault("solve", False)
    _output(control.require_inner("Output"))


def _inversion_2016(control: Reader) -> None:
    job = control.job
    count = control.find("NumberOfSystems")
    for index in range(max(control.whole(count), 1) if count else 1):
        system = control.require_inner(f"EMSystem{index + 1}")
        needs_primary = _system(system, index)
        for name in "XYZ":
            system.known += [f"{name}Component{part}" for part in ("Secondary", "Primary", "Noise")]
            system.known += [f"{name}MultiplicativeNoise", f"{name}AdditiveNoise"]
            if system.flag(f"Use{name}Component"):
                _component(
                    system, ("system", index, name.lower()), f"{name}Component", name, needs_primary
                )

    source, options = control.require_inner("Input"), control.require_inner("Options")
    _input_and_solver(source, options)
    job.set(("regularisation", "flat_ends"), False)
    for name in ("Conductivity", "Thickness", "Geometry", "Smoothness"):
        job.set(("regularisation", name.lower()), 0.0)
        options.copy(("regularisation", name.lower()), options.block.number, f"Alpha{name}")
    options.copy(
        ("regularisation", "derivative"),
        lambda e: options.block.choice(e, _DERIVATIVES) % 2 + 1,
        "SmoothnessMethod",
    )
    earth = control.require_inner("Earth")
    earth.copy(("earth", "layers"), earth.whole, "NumberOfLayers", required=True)

    names = " ".join([*_ELEMENTS.values(), "Conductivity", "Thickness"])
    columns = source.require_inner("Columns")
    reference = columns.require_inner("ReferenceModel", names)
    std = columns.require_inner("StdDevReferenceModel", names)
    removed = columns.inner("TotalFieldReconstruction", names)
    passed = (
        "SurveyNumber DateNumber FlightNumber LineNumber FidNumber Easting Northing "
        "GroundElevation Altimeter"
    )
    _ancillary(columns, [entry for name in passed.split() if (entry := columns.find(name))])
    for element, name in (
        *_ELEMENTS.items(),
        ("conductivity", "Conductivity"),
        ("thickness", "Thickness"),
    ):
        key = ("geometry" if element in ELEMENTS else "earth", element)
        solve = options.flag(f"Solve{name}")
        if element == "thickness" and job.document["earth"]["layers"] == 1:
            continue
        if element in ELEMENTS:
            columns.copy((*key, "value"), columns.value, name, required=element == "tx_height")
            if removed and _reconstructs(job):
                removed.copy((*key, "reconstruct"), removed.value, name)
            if solve:
                reference.copy((*key, "reference"), reference.value, name)
        else:
            reference.copy((*key, "value"), reference.value, name, required=True)
        if solve:
            std.copy((*key, "std"), std.value, name, required=True)
        elif element == "conductivity":
            job.set((*key, "solve"), False)
    _output(control.require_inner("Output"))


def _reconstructs(job: Translation) -> bool:
    return any(system.get("reconstruct_primary") for system in job.document["system"])


def _system(system: Reader, index: int) -> bool:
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


def _component(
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


def _quantity(parent: Reader, key: Key, name: str, required: bool = False) -> None:
    """A value, or a block of Solve, Input, Ref, Std, Min, Max and TFR."""
    block = parent.inner(name, "Solve Input Ref Std Min Max TFR")
    if block is None:
        parent.copy((*key, "value"), parent.value, name, required=required)
        return
    block.mark(key)
    block.copy(
        (*key, "value"),
        block.value,
        *(("Input",) if block.find("Input") else ("Ref",)),
        required=True,
    )
    if key[0] == "geometry" and _reconstructs(block.job):
        block.copy((*key, "reconstruct"), block.value, "TFR")
    if block.flag("Solve"):
        block.job.set((*key, "solve"), True)
        if block.find("Input"):
            block.copy((*key, "reference"), block.value, "Ref")
        block.copy((*key, "std"), block.value, "Std", required=True)
        block.copy((*key, "min"), block.value, "Min")
        block.copy((*key, "max"), block.value, "Max")


def _input_and_solver(source: Reader, options: Reader) -> None:
    source.mark(("input",))
    source.copy(("input", "file"), source.path, "DataFile", required=True)
    source.copy(("input", "header"), source.path, "HeaderFile", "DfnFile")
    source.copy(("input", "skip_lines"), source.whole, "HeaderLines")
    for block in (source, options):
        block.copy(("input", "subsample"), block.whole, "Subsample")
        block.copy(("input", "first_record"), block.whole, "StartRecord")
        if (end := block.find("EndRecord")) and not end.value.lower().startswith("inf"):
            block.copy(("input", "last_record"), block.whole, "EndRecord")
        block.find("BunchSubsample")
        if (bunch := block.find("SoundingsPerBunch")) and block.whole(bunch) != 1:
            raise block.refuse(
                bunch,
                f"SoundingsPerBunch = {bunch.value} is not supported; use the all-at-once "
                "method, or set it to 1",
            )

    options.mark(("solver",))
    options.copy(
        ("solver", "norm"),
        lambda e: ("l1", "l2")[options.block.choice(e, ["L1", "L2"])],
        "NormType",
    )
    options.copy(("solver", "target_misfit"), options.block.number, "MinimumPhiD")
    options.copy(
        ("solver", "min_improvement"), options.block.number, "MinimumPercentageImprovement"
    )
    options.copy(("solver", "max_iterations"), options.whole, "MaximumIterations")
    options.copy(("solver", "hold_geometry"), options.whole, "BeginGeometrySolveIteration")


def _constraints(block: Reader) -> None:
    """Rows of "Type alpha [method]". A term that has no row has no weight."""
    block.mark(("regularisation",))
    weights = block.job.section(("regularisation",))
    names = {name.lower(): name for name in (*_CONSTRAINTS, *_BUNCH_CONSTRAINTS, "Bounds")}
    block.rows()
    block.known += names.values()
    for row in block.block.entries:
        word, *rest = f"{row.key} {row.value}".split()
        name, place = names.get(word.lower()), block.block.place(row.line)
        if name is None:
            if not row.key:
                warn(
                    f"{place}the constraint '{word}' has no effect; "
                    f"{suggestion(word, names.values())}"
                )
            continue
        alpha = block.block.number(_core.Entry(name, rest[0] if rest else "", row.line))
        if name in _BUNCH_CONSTRAINTS and alpha:
            warn(f"{place}{name} has no effect, as it acts only on bunches of soundings")
        if name not in _CONSTRAINTS or _CONSTRAINTS[name] in weights:
            continue
        weights[_CONSTRAINTS[name]] = alpha
        if name == "VerticalConductivity" and rest[1:]:
            method = _core.Entry(f"the method of {name}", rest[1], row.line)
            weights["derivative"] = block.block.choice(method, _DERIVATIVES) % 2 + 1
    for term in _CONSTRAINTS.values():
        weights.setdefault(term, 0.0)


def _ancillary(block: Reader, entries: list[_core.Entry]) -> None:
    job = block.job
    source = job.section(("input",))
    keep = source.setdefault("keep", [])
    for entry in entries:
        block.known.append(entry.key)
        if not entry.value:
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


def _output(block: Reader) -> None:
    block.mark(("output",))
    output = block.job.section(("output",))
    table = native_path(block.require("DataFile").value)
    output["folder"] = table.parent
    output["result" if table.suffix.lower() == ".nc" else "table"] = table.name
    if log := block.find("LogFile"):
        path = native_path(log.value)
        output["log"] = (
            str(path)
            if path.is_absolute()
            else os.path.relpath(block.job.path.parent / path, block.job.path.parent / table.parent)
        )
    # The 2016 dialect has no such keys, and always wrote a .dfn and a .hdr.
    usual = (
        ("DFN", "HDR")
        if block.job.document["regularisation"].get("flat_ends") is False
        else ("DFN",)
    )
    output["headers"] = [
        kind.lower()
        for kind in ("DFN", "HDR", "CSV", "I3")
        if block.flag(f"Save{kind}Header", default=kind in usual)
    ]
    output["fields"] = [field for name, field in _TABLE_FIELDS.items() if block.flag(name)]
    block.find("DumpPath")
    for name in ("Verbose", "Dump"):
        if (entry := block.find(name)) and block.block.flag(entry):
            warn(
                f"{block.block.place(entry.line)}{name} is not supported; the result holds each "
                "sounding's fit"
            )
