"""Translates ga-aem's control files into the keys of a TOML job: a function for each dialect."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from aem import _core
from aem.errors import suggestion, warn
from aem.formats.control_blocks import (
    ELEMENT_KEYS,
    Reader,
    Translation,
    read_ancillary,
    read_data_file,
    read_input_and_solver,
    read_named_columns,
    read_numbered_systems,
    read_output,
    read_quantity,
    read_record_range,
    read_systems,
)
from aem.formats.places import Places
from aem.formats.text import native_path, read_blocks
from aem.methods.all_at_once import AllAtOnce
from aem.methods.monte_carlo import METHOD, MonteCarlo
from aem.physics.geometry import ELEMENTS

_DERIVATIVES = {
    "Minimise1stDerivatives": 1,
    "Minimise2ndDerivatives": 2,
    "Minimize1stDerivatives": 1,
    "Minimize2ndDerivatives": 2,
}
_CONSTRAINTS = {  # and each one's key in [regularisation]
    "ConductivityReferenceModel": "conductivity",
    "ThicknessReferenceModel": "thickness",
    "GeometryReferenceModel": "geometry",
    "ScalingFactorsReferenceModel": "scale_factor",
    "VerticalConductivity": "smoothness",
    "VerticalConductivitySimilarity": "similarity",
}
_BUNCH_CONSTRAINTS = {  # and the start of each one's keys in [bunches]
    "LateralConductivity": "conductivity",
    "LateralGeometry": "geometry",
    "CableLength": "cable",
}
_BUNCH_METHODS = {
    "conductivity": {
        "Minimise1stDerivatives": "slope",
        "Minimise2ndDerivatives": "curvature",
        "Similarity": "similarity",
    },
    "geometry": {
        "MinimiseAccelerations": "curvature",
        "Minimise2ndDerivativesOfDifferenceFromReferenceModel": "curvature-of-change",
        "MinimiseAccelerationDerivatives": "fourth-difference",
        "Similarity": "similarity",
    },
    "cable": {"Input": "input", "InputBunchMean": "input-mean", "BunchSimilarity": "similarity"},
}
# The chains run until they agree and choose their own steps, so these are not needed.
_UNUSED_BY_SAMPLER = (
    "NBurnIn ThinRate NConductivityCells DepthMin SaveMapsRate SaveChains SaveChainsRate SaveMaps"
)
_POLAR = {"txrx_distance": "receiver_distance", "txrx_angle": "receiver_angle"}
_FLAT = 1000.0  # times a range: a Gaussian of this deviation is uniform within it
_HOTTEST = 2.5  # the temperature of the hottest chain, unless the file gives it
_STARTING_CONDUCTIVITY = 0.01  # S/m, if the prior's range allows it


def read_con(path: Path) -> tuple[dict[str, Any], Places]:
    """Return the job as a TOML document, and the line that each of its keys came from."""
    job = Translation(path)
    control = Reader(read_blocks(path).require_block("Control"), job)
    options = control.block.find_block("Options")
    if options and options.find("CorrelationRadius"):
        _all_at_once(control)
    elif control.block.find("InputModelFile") or control.block.find("SystemFile"):
        _forward(control)
    elif control.block.find_block("Sampler"):
        _monte_carlo(control)
    elif control.block.find_block("EMSystem1"):
        _inversion_2016(control)
    else:
        _inversion_2024(control)
    job.warn_of_unknown_keys()
    return job.document, job.places


def _forward(control: Reader) -> None:
    def new_file(entry: _core.Entry) -> Path:
        return native_path(entry.value)

    control.section("forward")
    control.copy(("forward", "file"), "SystemFile", read=control.path, required=True)
    control.copy(("forward", "models"), "InputModelFile", read=control.path, required=True)
    control.copy(("forward", "output"), "OutputDataFile", read=new_file, required=True)
    control.copy(("forward", "header"), "OutputDataHeader", read=new_file)
    models = {name: name for name in ("none", "pelton", "colecole")}
    control.copy(("forward", "polarisation"), "IPModel", read=control.choice(models))


def _geometry(block: Reader) -> None:
    block.section("geometry")
    for element, name in ELEMENT_KEYS.items():
        read_quantity(block, ("geometry", element), name, required=element == "tx_height")


def _layer_count(earth: Reader) -> int:
    earth.copy(("earth", "layers"), "NumberOfLayers", read=earth.whole, required=True)
    return int(earth.job.document["earth"]["layers"])


def _derivative(options: Reader, name: str) -> None:
    options.copy(("regularisation", "derivative"), name, read=options.choice(_DERIVATIVES))


def _inversion_2024(control: Reader) -> None:
    """Translate the sample-by-sample dialect that has a block for each quantity."""
    job = control.job
    read_systems(control)
    job.set(("regularisation", "form"), "weighted")
    source, options = read_input_and_solver(control)
    addition = options.find("ErrorAddition")
    if addition and options.number(addition) > 0:  # to the noise of every component
        for index, system in enumerate(job.document["system"]):
            for axis in system.keys() & set("xyz"):
                key = ("system", index, axis, "extra_noise")
                options.copy(key, addition.key, read=options.number)
    _constraints(options.require_inner("Constraints"))
    if fields := source.inner("AncillaryFields"):
        fields.takes_rows = True
        read_ancillary(fields, fields.block.entries)
    _geometry(source.require_inner("Geometry"))
    earth = source.require_inner("Earth")
    earth.section("earth")
    layers = _layer_count(earth)
    read_quantity(earth, ("earth", "conductivity"), "Conductivity", required=True)
    read_quantity(earth, ("earth", "thickness"), "Thickness", required=layers > 1)
    job.section(("earth", "conductivity")).setdefault("solve", False)
    _choose_bunches(job)
    read_output(control, "DFN")


def _inversion_2016(control: Reader) -> None:
    """Translate the sample-by-sample dialect that has numbered systems and Solve flags."""
    job = control.job
    read_numbered_systems(control)
    source, options = read_input_and_solver(control)
    job.section(("regularisation",)).update(form="weighted", flat_ends=False)
    for name in ("Conductivity", "Thickness", "Geometry", "Smoothness"):
        job.set(("regularisation", name.lower()), 0.0)
        options.copy(("regularisation", name.lower()), f"Alpha{name}", read=options.number)
    _derivative(options, "SmoothnessMethod")
    layers = _layer_count(control.require_inner("Earth"))

    quantities = ELEMENT_KEYS | {"conductivity": "Conductivity", "thickness": "Thickness"}
    known = " ".join(quantities.values())
    columns = source.require_inner("Columns")
    reference = columns.require_inner("ReferenceModel", known)
    std = columns.require_inner("StdDevReferenceModel", known)
    reconstruction = columns.inner("TotalFieldReconstruction", known)
    read_named_columns(columns)
    for quantity, name in quantities.items():
        key = ("geometry" if quantity in ELEMENTS else "earth", quantity)
        solve = options.flag(f"Solve{name}")
        if quantity == "thickness" and layers == 1:
            continue
        if quantity in ELEMENTS:
            columns.copy((*key, "value"), name, required=quantity == "tx_height")
            if reconstruction and job.reconstructs_primary():
                reconstruction.copy((*key, "reconstruct"), name)
            if solve:
                reference.copy((*key, "reference"), name)
        else:
            reference.copy((*key, "value"), name, required=True)
        if solve:
            std.copy((*key, "std"), name, required=True)
        elif quantity == "conductivity":
            job.set((*key, "solve"), False)
    _choose_bunches(job)
    read_output(control, "DFN", "HDR")


def _all_at_once(control: Reader) -> None:
    control.job.set(("method",), "aao")
    read_systems(control)
    source, options = read_input_and_solver(control)
    read_named_columns(source.require_inner("Columns"))
    _geometry(source.require_inner("Geometry"))

    options.section("regularisation").update(form="plain", smoothness=0.0, conductivity=0.0)
    options.copy(("regularisation", "smoothness"), "AlphaVertical", read=options.number)
    for term in ("conductivity", "geometry", "scale_factor"):
        options.copy(("regularisation", term), "AlphaReferenceModel", read=options.number)
    _derivative(options, "VerticalSmoothnessMethod")
    # With λ fixed the steps are short, and no later one removes what a loose tolerance leaves.
    table = options.section("all_at_once")
    table.update(trade_off=1.0, tolerance=1e-3, lateral_weight=0.0, log_weight=0.0)
    names = ("radius", "power", "lateral_weight", "log_weight")
    options.copy_options("all_at_once", AllAtOnce, *names)
    logs = control.inner("ConductivityLogs", "Directory MaximumDistance PercentError")
    if logs and logs.flag("Use"):
        logs.copy(("log", 0, "file"), "Directory", read=logs.path, required=True)
        logs.copy_options("all_at_once", AllAtOnce, "log_radius", "log_error")

    earth = control.require_inner("Earth")
    earth.section("earth")
    layers = _layer_count(earth)
    reference, std = map(earth.require_inner, ("ReferenceModel", "StdDevReferenceModel"))
    reference.copy(("earth", "conductivity", "value"), "Conductivity", required=True)
    std.copy(("earth", "conductivity", "std"), "Conductivity", required=True)
    reference.copy(("earth", "thickness", "value"), "Thickness", required=layers > 1)
    read_output(control, "DFN", "HDR", "observed", "noise", "predicted")


def _constraints(block: Reader) -> None:
    """Copy rows of "Type alpha [method]". A term's first row counts; with none it has no weight."""
    weights = block.section("regularisation")
    names = {name.lower(): name for name in (*_CONSTRAINTS, *_BUNCH_CONSTRAINTS, "Bounds")}
    block.takes_rows = True
    block.known += names.values()
    for row in block.block.entries:
        word, *rest = f"{row.key} {row.value}".split()
        name = names.get(word.lower())
        if name is None:
            if not row.key:  # an unknown key is warned of with all the others
                cure = suggestion(word, names.values())
                block.warn(row, f"the constraint '{word}' has no effect; {cure}")
            continue
        alpha = block.number(_core.Entry(name, rest[0] if rest else "", row.line))
        if name in _BUNCH_CONSTRAINTS and alpha:
            _bunch_constraint(block, row, name, alpha, rest[1:])
        if name in _CONSTRAINTS and _CONSTRAINTS[name] not in weights:
            weights[_CONSTRAINTS[name]] = alpha
            if name == "VerticalConductivity" and rest[1:]:
                method = _core.Entry(f"the method of {name}", rest[1], row.line)
                weights["derivative"] = block.choice(_DERIVATIVES)(method)
    for term in _CONSTRAINTS.values():
        weights.setdefault(term, 0.0)


def _bunch_constraint(
    block: Reader, row: _core.Entry, name: str, alpha: float, words: list[str]
) -> None:
    """Copy a constraint between soundings. `words` are its method, and the cable's deviation."""
    term, table = _BUNCH_CONSTRAINTS[name], block.job.section(("bunches",))
    if f"{term}_weight" in table:
        return
    methods, is_cable = _BUNCH_METHODS[term], term == "cable"
    if len(words) < (2 if is_cable else 1):
        why = f"after its weight, {name} needs its method, one of {', '.join(methods)}"
        if is_cable:
            why += ", and then a standard deviation in metres"
        raise block.error(row, why)
    method = _core.Entry(f"the method of {name}", words[0].replace("inimize", "inimise"), row.line)
    settings = {"weight": alpha, "constraint": block.choice(methods)(method)}
    if is_cable:
        settings["std"] = block.number(_core.Entry(name, words[1], row.line))
    for key, value in settings.items():
        table[f"{term}_{key}"] = value
        block.job.lines["bunches", f"{term}_{key}"] = (row.line, name)


def _choose_bunches(job: Translation) -> None:
    """Make the method "bunches" if a bunch has several soundings, or the cable's length is held."""
    table = {"soundings": 1, "conductivity_weight": 0.0} | job.document.pop("bunches", {})
    has_cable = table.get("cable_weight") and table["cable_constraint"] != "similarity"
    if table["soundings"] != 1 or has_cable:
        job.document |= {"method": "bunches", "bunches": table}
        return
    for term in _BUNCH_CONSTRAINTS.values():
        if table.get(f"{term}_weight"):
            place = job.places("bunches", f"{term}_weight")
            warn(f"{place}this has no effect, as it acts only on bunches of soundings")


def _monte_carlo(control: Reader) -> None:
    """Translate the dialect of garjmcmctdem."""
    control.job.set(("method",), METHOD.name)
    systems = read_numbered_systems(control)
    sampler = control.require_inner("Sampler", _UNUSED_BY_SAMPLER)
    options = sampler.section(METHOD.table)
    noise_ranges = _noise_ranges(systems)
    if np.any(noise_ranges):
        options["noise_percent"] = noise_ranges
    source = control.require_inner("Input")
    read_data_file(source)
    read_record_range(source, "FirstRecord", "LastRecord")
    columns = source.require_inner("Columns")
    read_named_columns(columns)
    for element, name in ELEMENT_KEYS.items():
        columns.copy(("geometry", element, "value"), name, required=element == "tx_height")
    _prior(sampler, options)
    _nuisances(sampler, options)

    block = control.require_inner("Output", "MapsDirectory ChainsDirectory Verbose")
    output, folder = block.section("output"), block.find("Directory")
    output["folder"] = native_path(folder.value if folder else ".")
    output["table"] = str(native_path(block.require("DataFile").value))
    output["headers"] = ["dfn", "hdr"]
    if log := block.find("LogFile"):
        output["log"] = str(native_path(log.value))
    if sampler.flag("SaveMaps"):
        instead = "the one NetCDF result holds every sounding's distribution"
        entry = sampler.require("SaveMaps")
        sampler.warn(entry, f"no file is written for each sounding; {instead}")


def _numbers(block: Reader, *names: str) -> list[float]:
    return [block.number(block.require(name)) for name in names]


def _prior(sampler: Reader, options: dict[str, Any]) -> None:
    """Copy the sampler's options, the range of conductivity, and the cells of depth."""
    options["hottest"] = _HOTTEST
    sampler.copy_options(METHOD.table, MonteCarlo)
    if steps := sampler.find("NSamples"):
        options["max_evaluations"] = sampler.whole(steps) * options.get("temperatures", 1)
    low, high = _numbers(sampler, "ConductivityMin", "ConductivityMax")
    if not 0 < low < high:
        why = "it must be above 0 and below ConductivityMax"
        raise sampler.error(sampler.require("ConductivityMin"), why)
    options["conductivity_range"] = [low, high]
    entry = sampler.require("NDepthCells")
    (deepest,), cells = _numbers(sampler, "DepthMax"), sampler.whole(entry)
    if not 2 <= cells <= 1000:
        raise sampler.error(entry, f"NDepthCells is {cells}; give 2 to 1000")
    thickness: Any = deepest / cells
    if options.get("depth_scale") == "log10" and deepest > 1:
        thickness = np.diff(np.r_[0, np.geomspace(1, deepest, cells + 1)[1:-1]]).tolist()
    conductivity = {"value": min(max(_STARTING_CONDUCTIVITY, low), high), "min": low, "max": high}
    sampler.job.section(("earth",)).update(
        conductivity=conductivity, layers=cells, thickness=thickness
    )


def _noise_ranges(systems: list[Reader]) -> list[list[float]]:
    """Return the range of each component's percentage of noise; zeros if it is not sampled."""
    ranges = []
    for index, system in enumerate(systems):
        is_sampled = system.flag("InvertMultiplicativeNoise")
        if is_sampled and not system.flag("EstimateNoiseFromModel"):
            why = "InvertMultiplicativeNoise needs EstimateNoiseFromModel = yes; set that"
            raise system.error(system.require("InvertMultiplicativeNoise"), why)
        for axis in "XYZ":
            names = [f"{axis}MultiplicativeNoise{end}" for end in ("Minimum", "Maximum")]
            system.known += names
            if component := system.job.document["system"][index].get(axis.lower()):
                ranges.append(_numbers(system, *names) if is_sampled else [0.0, 0.0])
                if is_sampled:  # it starts from its least
                    component["multiplicative_noise"] = ranges[-1][0]
    return ranges


def _nuisances(sampler: Reader, options: dict[str, Any]) -> None:
    """Copy Nuisance1 and so on: the elements of the geometry that are sampled within bounds."""
    names, polar = [*ELEMENT_KEYS, *_POLAR], {}
    for number in itertools.count(1):
        block = sampler.inner(f"Nuisance{number}", "Initial STDValueChange")
        if block is None:
            break
        name = names[block.block.choice(block.require("Type"), names)]
        low, high = _numbers(block, "Min", "Max")
        if not low < high:
            raise block.error(block.require("Min"), "Min must be below Max")
        if name in _POLAR:
            polar[name] = options[_POLAR[name]] = [low, high]
        else:
            _solve_within(block, name, low, high)
    if len(polar) == 1:
        why = "txrx_distance and txrx_angle are sampled together; give both"
        raise sampler.error(sampler.block, why)
    if polar:  # the offsets are bounded by the box round that sector, traced at 0.1° or finer
        low, high = polar["txrx_angle"]
        angles = np.radians(np.linspace(low, high, 3601))
        offsets = np.outer(polar["txrx_distance"], np.exp(1j * angles))
        for name, part in (("txrx_dx", offsets.real), ("txrx_dz", offsets.imag)):
            _solve_within(sampler, name, float(part.min()), float(part.max()))


def _solve_within(block: Reader, element: str, low: float, high: float) -> None:
    quantity = block.section("geometry", element)
    quantity.update(reference=(low + high) / 2, std=_FLAT * (high - low), min=low, max=high)
