"""Translates ga-aem's control files: forward jobs, and each dialect of inversion."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from aem import _core
from aem.errors import InputError, suggestion, warn
from aem.formats.control_blocks import (
    ELEMENT_KEYS,
    Reader,
    Translation,
    read_ancillary,
    read_component,
    read_error_addition,
    read_input_and_solver,
    read_named_columns,
    read_numbered_systems,
    read_output,
    read_quantity,
    read_scale_factor,
    read_system,
    reconstructs,
)
from aem.formats.places import Places
from aem.formats.text import native_path, read_blocks
from aem.methods.all_at_once import AllAtOnce
from aem.methods.monte_carlo import METHOD, MonteCarlo
from aem.physics.geometry import ELEMENTS

_DERIVATIVES = [f"Minimi{s}e{order}Derivatives" for s in "sz" for order in ("1st", "2nd")]
_CONSTRAINTS = {
    "ConductivityReferenceModel": "conductivity",
    "ThicknessReferenceModel": "thickness",
    "GeometryReferenceModel": "geometry",
    "ScalingFactorsReferenceModel": "scale_factor",
    "VerticalConductivity": "smoothness",
    "VerticalConductivitySimilarity": "similarity",
}
_IP_MODELS = ["none", "pelton", "colecole"]


def read_con(path: Path) -> tuple[dict[str, Any], Places]:
    job = Translation(path)
    control = Reader(read_blocks(path).require_block("Control"), job)
    options = control.block.find_block("Options")
    if options and options.find("CorrelationRadius"):
        _all_at_once(control)
    elif control.block.find("InputModelFile") or control.block.find("SystemFile"):
        _forward(control)
    elif control.block.find_block("Sampler"):
        read_monte_carlo(control)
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
    control.copy(
        ("forward", "polarisation"),
        lambda e: _IP_MODELS[control.block.choice(e, _IP_MODELS)],
        "IPModel",
    )


def _systems(control: Reader) -> None:
    control.block.require_block("EMSystem")
    control.known.append("EMSystem")
    blocks = [block for block in control.block.blocks if block.name.lower() == "emsystem"]
    for index, block in enumerate(blocks):
        system = Reader(block, control.job)
        needs_primary = read_system(system, index)
        for name in "XYZ":
            known = (
                "Use Secondary Primary Noise EstimateNoiseFromModel MultiplicativeNoise "
                "AdditiveNoise ErrorAddition ScaleFactor"
            )
            one = system.inner(f"{name}Component", known)
            if one and not one.find("Use"):
                warn(
                    f"{one.block.place(one.block.line)}{name}Component has no Use, so it is not "
                    "fitted, as in ga-aem; add 'Use = yes' or 'Use = no'"
                )
            if one and one.flag("Use"):
                key = ("system", index, name.lower())
                one.mark(key)
                read_component(one, key, "", "", needs_primary)
                read_scale_factor(one, (*key, "scale_factor"))
                if entry := one.find("ErrorAddition"):
                    warn(
                        f"{one.block.place(entry.line)}ErrorAddition has no effect in a component, "
                        "as in ga-aem; move it to Options"
                    )


def _geometry(block: Reader) -> None:
    block.mark(("geometry",))
    for element, name in ELEMENT_KEYS.items():
        read_quantity(block, ("geometry", element), name, required=element == "tx_height")


def _derivative(options: Reader, name: str) -> None:
    options.copy(
        ("regularisation", "derivative"),
        lambda e: options.block.choice(e, _DERIVATIVES) % 2 + 1,
        name,
    )


def _inversion_2024(control: Reader) -> None:
    _systems(control)
    control.job.set(("regularisation", "form"), "weighted")
    source, options = control.require_inner("Input"), control.require_inner("Options")
    read_input_and_solver(source, options)
    read_error_addition(options)
    _constraints(options.require_inner("Constraints"))
    if fields := source.inner("AncillaryFields"):
        fields.rows()
        read_ancillary(fields, fields.block.entries)
    _geometry(source.require_inner("Geometry"))
    earth = source.require_inner("Earth")
    earth.mark(("earth",))
    earth.copy(("earth", "layers"), earth.whole, "NumberOfLayers", required=True)
    read_quantity(earth, ("earth", "conductivity"), "Conductivity", required=True)
    read_quantity(
        earth,
        ("earth", "thickness"),
        "Thickness",
        required=control.job.document["earth"]["layers"] > 1,
    )
    control.job.section(("earth", "conductivity")).setdefault("solve", False)
    settle_bunches(control.job)
    read_output(control.require_inner("Output"), ("DFN",))


def _inversion_2016(control: Reader) -> None:
    job = control.job
    read_numbered_systems(control)
    source, options = control.require_inner("Input"), control.require_inner("Options")
    read_input_and_solver(source, options)
    job.section(("regularisation",)).update(form="weighted", flat_ends=False)
    for name in ("Conductivity", "Thickness", "Geometry", "Smoothness"):
        job.set(("regularisation", name.lower()), 0.0)
        options.copy(("regularisation", name.lower()), options.block.number, f"Alpha{name}")
    _derivative(options, "SmoothnessMethod")
    earth = control.require_inner("Earth")
    earth.copy(("earth", "layers"), earth.whole, "NumberOfLayers", required=True)

    names = " ".join([*ELEMENT_KEYS.values(), "Conductivity", "Thickness"])
    columns = source.require_inner("Columns")
    reference = columns.require_inner("ReferenceModel", names)
    std = columns.require_inner("StdDevReferenceModel", names)
    removed = columns.inner("TotalFieldReconstruction", names)
    read_named_columns(columns)
    for element, name in (
        *ELEMENT_KEYS.items(),
        ("conductivity", "Conductivity"),
        ("thickness", "Thickness"),
    ):
        key = ("geometry" if element in ELEMENTS else "earth", element)
        solve = options.flag(f"Solve{name}")
        if element == "thickness" and job.document["earth"]["layers"] == 1:
            continue
        if element in ELEMENTS:
            columns.copy((*key, "value"), columns.value, name, required=element == "tx_height")
            if removed and reconstructs(job):
                removed.copy((*key, "reconstruct"), removed.value, name)
            if solve:
                reference.copy((*key, "reference"), reference.value, name)
        else:
            reference.copy((*key, "value"), reference.value, name, required=True)
        if solve:
            std.copy((*key, "std"), std.value, name, required=True)
        elif element == "conductivity":
            job.set((*key, "solve"), False)
    settle_bunches(job)
    read_output(control.require_inner("Output"), ("DFN", "HDR"))


def _all_at_once(control: Reader) -> None:
    job = control.job
    job.set(("method",), "aao")
    _systems(control)
    source, options = control.require_inner("Input"), control.require_inner("Options")
    read_input_and_solver(source, options)
    read_named_columns(source.require_inner("Columns"))
    _geometry(source.require_inner("Geometry"))

    options.mark(("regularisation",))
    job.section(("regularisation",)).update(form="plain", smoothness=0.0, conductivity=0.0)
    options.copy(("regularisation", "smoothness"), options.block.number, "AlphaVertical")
    for name in ("conductivity", "geometry", "scale_factor"):
        options.copy(("regularisation", name), options.block.number, "AlphaReferenceModel")
    _derivative(options, "VerticalSmoothnessMethod")
    options.mark(("all_at_once",))
    # With λ fixed the steps are short, and no later one removes what a rough solve leaves.
    job.section(("all_at_once",)).update(
        trade_off=1.0, tolerance=1e-3, lateral_weight=0.0, log_weight=0.0
    )
    options.copy_options(
        "all_at_once", AllAtOnce, "radius", "power", "lateral_weight", "log_weight"
    )
    logs = control.inner("ConductivityLogs", "Directory MaximumDistance PercentError")
    if logs and logs.flag("Use"):
        logs.copy(("log", 0, "file"), logs.path, "Directory", required=True)
        logs.copy_options("all_at_once", AllAtOnce, "log_radius", "log_error")

    earth = control.require_inner("Earth")
    earth.mark(("earth",))
    earth.copy(("earth", "layers"), earth.whole, "NumberOfLayers", required=True)
    reference, std = map(earth.require_inner, ("ReferenceModel", "StdDevReferenceModel"))
    reference.copy(
        ("earth", "conductivity", "value"), reference.value, "Conductivity", required=True
    )
    std.copy(("earth", "conductivity", "std"), std.value, "Conductivity", required=True)
    reference.copy(
        ("earth", "thickness", "value"),
        reference.value,
        "Thickness",
        required=job.document["earth"]["layers"] > 1,
    )
    read_output(control.require_inner("Output"), ("DFN", "HDR", "observed", "noise", "predicted"))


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
            read_constraint(block, row, name, alpha, rest[1:])
        if name not in _CONSTRAINTS or _CONSTRAINTS[name] in weights:
            continue
        weights[_CONSTRAINTS[name]] = alpha
        if name == "VerticalConductivity" and rest[1:]:
            method = _core.Entry(f"the method of {name}", rest[1], row.line)
            weights["derivative"] = block.block.choice(method, _DERIVATIVES) % 2 + 1
    for term in _CONSTRAINTS.values():
        weights.setdefault(term, 0.0)


# The start of each constraint's keys in [bunches], and our names for its methods.
_BUNCH_CONSTRAINTS = {
    "LateralConductivity": (
        "conductivity",
        {
            "Minimise1stDerivatives": "slope",
            "Minimise2ndDerivatives": "curvature",
            "Similarity": "similarity",
        },
    ),
    "LateralGeometry": (
        "geometry",
        {
            "MinimiseAccelerations": "curvature",
            "Minimise2ndDerivativesOfDifferenceFromReferenceModel": "curvature-of-change",
            "MinimiseAccelerationDerivatives": "fourth-difference",
            "Similarity": "similarity",
        },
    ),
    "CableLength": (
        "cable",
        {"Input": "input", "InputBunchMean": "input-mean", "BunchSimilarity": "similarity"},
    ),
}


def read_constraint(
    block: Reader, row: _core.Entry, name: str, alpha: float, rest: list[str]
) -> None:
    """`rest` has the words after the weight: the method, and the cable's standard deviation."""
    (start, methods), job = _BUNCH_CONSTRAINTS[name], block.job
    table = job.section(("bunches",))
    if f"{start}_weight" in table:
        return
    if len(rest) < 1 + (start == "cable"):
        wanted = (
            f"its method, one of {', '.join(methods)}"
            + ", and then a standard deviation in metres" * (start == "cable")
        )
        raise block.refuse(row, f"after its weight, {name} needs {wanted}")
    method = _core.Entry(f"the method of {name}", rest[0].replace("inimize", "inimise"), row.line)
    found: dict[str, object] = {
        "weight": alpha,
        "constraint": [*methods.values()][block.block.choice(method, [*methods])],
    }
    if start == "cable":
        found["std"] = block.block.number(_core.Entry(name, rest[1], row.line))
    for key, value in found.items():
        table[f"{start}_{key}"], job.lines["bunches", f"{start}_{key}"] = value, (row.line, name)


def settle_bunches(job: Translation) -> None:
    """A bunch of one sounding needs the method only for its cable."""
    table = {"soundings": 1, "conductivity_weight": 0.0} | job.document.pop("bunches", {})
    has_cable = table.get("cable_weight") and table["cable_constraint"] != "similarity"
    if table["soundings"] != 1 or has_cable:
        job.document |= {"method": "bunches", "bunches": table}
        return
    for start, _ in _BUNCH_CONSTRAINTS.values():
        if table.get(key := f"{start}_weight"):
            warn(
                f"{job.places('bunches', key)}this has no effect, as it acts only on "
                "bunches of soundings"
            )


_TABLE = METHOD.table
# The chains run until they agree and choose their own steps, so these are not needed.
_UNUSED = (
    "NBurnIn ThinRate NConductivityCells DepthMin SaveMapsRate SaveChains SaveChainsRate SaveMaps"
)
_POLAR = {"txrx_distance": "receiver_distance", "txrx_angle": "receiver_angle"}
_FLAT = 1000.0  # times a range: a Gaussian of this deviation is uniform within it


def read_monte_carlo(control: Reader) -> None:
    control.job.set(("method",), METHOD.name)
    systems, sampler = read_numbered_systems(control), control.require_inner("Sampler", _UNUSED)
    sampler.mark((_TABLE,))
    _noise(systems)
    source = control.require_inner("Input")
    source.mark(("input",))
    source.copy(("input", "file"), source.path, "DataFile", required=True)
    source.copy(("input", "header"), source.path, "HeaderFile", "DfnFile")
    for own, name in (
        ("skip_lines", "HeaderLines"),
        ("subsample", "Subsample"),
        ("first_record", "FirstRecord"),
    ):
        source.copy(("input", own), source.whole, name)
    if (last := source.find("LastRecord")) and not last.value.lower().startswith("inf"):
        source.copy(("input", "last_record"), source.whole, "LastRecord")
    columns = source.require_inner("Columns")
    read_named_columns(columns)
    for element, name in ELEMENT_KEYS.items():
        key = ("geometry", element, "value")
        columns.copy(key, columns.value, name, required=element == "tx_height")
    _prior(sampler)
    _nuisances(sampler)
    _output(control.require_inner("Output", "MapsDirectory ChainsDirectory Verbose"))
    if sampler.flag("SaveMaps"):
        warn(
            f"{sampler.block.place(sampler.require('SaveMaps').line)}no file is written for each "
            "sounding; the one NetCDF result holds every sounding's distribution"
        )


def _number(block: Reader, name: str) -> float:
    return block.block.number(block.require(name))


def _prior(sampler: Reader) -> None:
    job = sampler.job
    options = job.section((_TABLE,))
    options["hottest"] = 2.5
    sampler.copy_options(_TABLE, MonteCarlo)
    if steps := sampler.find("NSamples"):
        options["max_evaluations"] = sampler.whole(steps) * options.get("temperatures", 1)
    low, high = (_number(sampler, f"Conductivity{end}") for end in ("Min", "Max"))
    if not 0 < low < high:
        raise sampler.refuse(
            sampler.require("ConductivityMin"), "it must be above 0 and below ConductivityMax"
        )
    options["conductivity_range"] = [low, high]
    job.set(
        ("earth", "conductivity"), {"value": min(max(0.01, low), high), "min": low, "max": high}
    )
    entry, deepest = sampler.require("NDepthCells"), _number(sampler, "DepthMax")
    if not 2 <= (cells := sampler.whole(entry)) <= 1000:
        raise sampler.refuse(entry, f"NDepthCells is {cells}; give 2 to 1000")
    thickness: Any = deepest / cells
    if options.get("depth_scale") == "log10" and deepest > 1:
        thickness = np.diff(np.r_[0, np.geomspace(1, deepest, cells + 1)[1:-1]]).tolist()
    job.section(("earth",)).update(layers=cells, thickness=thickness)


def _noise(systems: list[Reader]) -> None:
    """A percentage that is sampled starts from its least, and the others have no range."""
    ranges, job = [], systems[0].job
    for index, system in enumerate(systems):
        is_sampled = system.flag("InvertMultiplicativeNoise")
        if is_sampled and not system.flag("EstimateNoiseFromModel"):
            raise system.refuse(
                system.require("InvertMultiplicativeNoise"),
                "InvertMultiplicativeNoise needs EstimateNoiseFromModel = yes; set that",
            )
        for name in "XYZ":
            keys = [f"{name}MultiplicativeNoise{end}" for end in ("Minimum", "Maximum")]
            system.known += keys
            if component := job.document["system"][index].get(name.lower()):
                ranges.append([_number(system, one) if is_sampled else 0.0 for one in keys])
                if is_sampled:
                    component["multiplicative_noise"] = ranges[-1][0]
    if np.any(ranges):
        job.set((_TABLE, "noise_percent"), ranges)


def _nuisances(sampler: Reader) -> None:
    job, names, polar = sampler.job, [*ELEMENT_KEYS, *_POLAR], {}
    for number in itertools.count(1):
        if not (block := sampler.inner(f"Nuisance{number}", "Initial STDValueChange")):
            break
        name = names[block.block.choice(block.require("Type"), names)]
        low, high = _number(block, "Min"), _number(block, "Max")
        if not low < high:
            raise block.refuse(block.require("Min"), "Min must be below Max")
        if name in _POLAR:
            polar[name] = job.section((_TABLE,))[_POLAR[name]] = [low, high]
        else:
            _solve_within(block, name, low, high)
    if len(polar) == 1:
        place = sampler.block.place(sampler.block.line)
        raise InputError(f"{place}txrx_distance and txrx_angle are sampled together; give both")
    if polar:
        turns = np.exp(
            1j * np.radians(np.linspace(polar["txrx_angle"][0], polar["txrx_angle"][1], 3601))
        )
        offsets = np.outer(polar["txrx_distance"], turns)
        for name, part in (("txrx_dx", offsets.real), ("txrx_dz", offsets.imag)):
            _solve_within(sampler, name, float(part.min()), float(part.max()))


def _solve_within(block: Reader, element: str, low: float, high: float) -> None:
    block.mark(("geometry", element))
    quantity = block.job.section(("geometry", element))
    quantity.update(reference=(low + high) / 2, std=_FLAT * (high - low), min=low, max=high)


def _output(block: Reader) -> None:
    block.mark(("output",))
    output, folder = block.job.section(("output",)), block.find("Directory")
    output["folder"] = native_path(folder.value if folder else ".")
    output["table"] = str(native_path(block.require("DataFile").value))
    output["headers"] = ["dfn", "hdr"]
    if log := block.find("LogFile"):
        output["log"] = str(native_path(log.value))
