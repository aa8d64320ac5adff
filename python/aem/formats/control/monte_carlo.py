"""Translates the control files of garjmcmctdem, ga-aem's Monte Carlo inversion."""

import itertools
from typing import Any

import numpy as np

from aem.errors import InputError, warn
from aem.formats.control.blocks import (
    ELEMENT_KEYS,
    Reader,
    read_named_columns,
    read_numbered_systems,
)
from aem.formats.text import native_path
from aem.methods.monte_carlo import METHOD, MonteCarlo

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
