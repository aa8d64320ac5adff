"""Looks for the usual mistakes in a job before hours are spent on it."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from aem._progress import tracked
from aem.errors import InputError, counted, warn
from aem.formats.tables.table import ROWS_AT_ONCE, Table
from aem.formats.tables.workbench import WorkbenchData
from aem.inversion.calibration import warn_of_displacement
from aem.inversion.problem import Problem
from aem.jobs.checking.plausibility import FOOT, is_too_high
from aem.jobs.checking.polarised import PolarisationSearch
from aem.jobs.checking.system_checks import system_findings
from aem.jobs.checking.trials import OutlierSearch, signs_and_scales
from aem.jobs.reading.block_reader import TableBlock
from aem.jobs.reading.open_job import OpenJob
from aem.methods.task import Block
from aem.physics.engine import instruction_set
from aem.physics.frequency_system import (
    CALIBRATION,
    FrequencySystem,
    displacement_effect,
    is_calibrated,
)
from aem.physics.geometry import ELEMENTS
from aem.physics.system import System, component_title, time_domain

_EXAMPLES = 5
_USUAL_HEIGHT = 30.0  # m, of a bird


def check_sample(opened: OpenJob) -> TableBlock:
    """Warn of what looks wrong in records spread over the survey, and return those.

    Raises InputError if no record at all can be inverted.
    """
    block = opened.sample()
    table = block.table
    findings = [*_doubtful_noise(opened, table)]
    bad = block.reasons[block.reasons != ""]
    if len(bad) == len(table) and not any(
        (one.reasons == "").any() for one in opened.read_blocks()
    ):
        first = f"{opened.places()}no sounding can be inverted; the first is {bad[0]}"
        raise InputError("\n".join([first, *findings]))
    if len(bad):
        findings.append(
            f"{len(bad)} of {len(table)} sampled soundings cannot be inverted; the first is "
            f"{bad[0]}"
        )
    if opened.job.input.crs:
        findings += _unusable_crs(opened, opened.crs)
    for message in (
        *findings,
        *_doubtful_height(opened, block),
        *system_findings(opened),
        *signs_and_scales(opened, block),
    ):
        warn(message)
    warn_of_displacement(block.problem.take(np.flatnonzero(block.reasons == "")), opened.places())
    return block


def checked_sample(opened: OpenJob) -> Block:
    """Likewise, for each of the job's surveys. The sample is of them all."""
    samples = list(map(check_sample, opened.surveys))
    return opened.soundings.sample() if opened.others else samples[0]


def _unusable_crs(opened: OpenJob, crs: str) -> Iterator[str]:
    from aem.spatial.crs import parse_crs

    try:
        parse_crs(crs)
    except InputError as error:
        yield f"{opened.places('input', 'crs')}maps cannot use it: {error}"


def _doubtful_height(opened: OpenJob, block: TableBlock) -> Iterator[str]:
    sound = block.problem.take(np.flatnonzero(block.reasons == ""))
    if len(sound):
        height, behind = (float(np.median(sound.element(one))) for one in ("tx_height", "txrx_dx"))
        if is_too_high(height, behind):
            yield (
                f"{opened.places('geometry', 'tx_height')}it is typically {height:.0f} m, which is "
                f"unusually high; if it is in feet, write '* {FOOT}' after the field's name, and "
                "see that it is measured from the ground"
            )


def _doubtful_noise(opened: OpenJob, table: Table) -> Iterator[str]:
    for index, system in enumerate(opened.reader.systems):
        for component, parts in system.components.items():
            for part, bound in parts.items():
                if "noise" in part and bound.field and (bound(table) < 0).any():
                    yield (
                        f"{opened.places('system', index, component, part)}the field "
                        f"{bound.field.name} holds "
                        "negative noise, so it is not a standard deviation; give one, or use "
                        "the noise model"
                    )
                elif (
                    part == "multiplicative_noise"
                    and 0 < (most := np.nanmax(bound(table), initial=0)) < 0.1
                ):
                    yield (
                        f"{opened.places('system', index, component, part)}it is in percent, so "
                        f"this is only {most:g}%; you may mean {100 * most:g}"
                    )


def check_every_record(opened: OpenJob, sample: TableBlock) -> int:
    """Warn of each kind of fault in the records, with examples. Returns how many are sound."""
    counts: Counter[str] = Counter()
    examples: dict[str, list[str]] = {}
    sound, wild = 0, OutlierSearch(opened)
    polarised = (
        None
        if opened.job.polarisation or not time_domain(sample.problem.data.systems)
        else PolarisationSearch(opened)
    )
    for block in tracked(
        opened.read_blocks(), len(opened.records), "records checked", ROWS_AT_ONCE
    ):
        wild.add(block)
        if polarised:
            polarised.add(block)
        reasons = block.reasons
        sound += int(np.count_nonzero(reasons == ""))
        for message in dict.fromkeys(
            [*reasons[reasons != ""], *(fault.message for fault in block.table._faults)]
        ):
            kind = re.sub(r"'.*'|-?\d[\d.e+-]*", "", message)
            counts[kind] += 1
            if counts[kind] <= _EXAMPLES:
                examples.setdefault(kind, []).append(message)
    for kind, messages in examples.items():
        more = (
            f"\n  and {counts[kind] - _EXAMPLES:,} more like these"
            if counts[kind] > _EXAMPLES
            else ""
        )
        warn("\n  ".join(messages) + more)
    is_explained = polarised and polarised.warn(sample)
    if not (is_explained or opened.processing):  # which may well remove them
        wild.warn(sample)
    return sound


def _assumptions(opened: OpenJob, index: int) -> Iterator[str]:
    """What a system takes for granted, and no fit could show to be wrong."""
    one = opened.reader.systems[index]
    if isinstance(one.system, FrequencySystem):
        yield from _pair_assumptions(one.system, bool(opened.job.system[index].builtin))
    elif isinstance(one.system, System) and opened.job.system[index].builtin:
        first, last = 1e3 * one.system.times[[0, -1]]
        yield (
            f"built in: a base frequency of {one.system.base_frequency:g} Hz and windows from "
            f"{first:.3g} to {last:.3g} ms are assumed; compare them with the survey's report"
        )
    if one.channel and one.channel.gate_factor != 1:
        factor = f"GateFactor {one.channel.gate_factor:g}"
        yield (
            f"{factor} is not applied, as Workbench's exports already have it"
            if isinstance(opened.source, WorkbenchData)
            else f"{factor} is applied; set it to 1 if the data already have it, as SkyTEM's do"
        )


def _pair_assumptions(system: FrequencySystem, is_builtin: bool) -> Iterator[str]:
    listed = ", ".join(f"{one:g}" for one in np.asarray(system.frequencies))
    yield (
        f"at {listed} Hz"
        + ", which are built in; compare them with the survey's report" * is_builtin
    )
    if (effect := displacement_effect(system, _USUAL_HEIGHT).max()) > 0.005:
        yield f"displacement currents, of about {effect:.0%} at the highest, are neglected"
    for name in CALIBRATION if is_calibrated(system) else ():
        yield f"{name} = {getattr(system, name).tolist()}"


def describe_survey(opened: OpenJob, problem: Problem) -> list[tuple[str, str]]:
    """What would be read, as labelled lines."""
    lines = [("Data", f"{counted(len(opened.records), 'sounding')} of {opened.job.input.file}")]
    if opened.processing and len(opened.processing.delivered) > len(opened.records):
        lines.append(("", f"thinned from {len(opened.processing.delivered):,}"))
    for index, one in enumerate(opened.reader.systems):
        kind = "coil pairs" if isinstance(one.system, FrequencySystem) else "windows"
        parts = ", ".join(map(component_title, one.components))
        data = f"{one.system._window_count} {kind} of {parts}"
        form = "total field" if one.total_field else "secondary field"
        form += ", as the XZ amplitude" if one.amplitude else ""
        lines.append(
            (
                f"System {index + 1}",
                f"{one.system.name or 'unnamed'}: {data} in {one.system.units}; {form}",
            )
        )
        lines += [("", note) for note in _assumptions(opened, index)]
    geometry = problem.group("geometry")
    if len(geometry := geometry[np.isfinite(geometry).all(axis=1)]):
        typical = zip(ELEMENTS, np.median(geometry, axis=0), strict=True)
        shown = "txrx|tx_h" if time_domain(problem.data.systems) else "tx_h"
        lengths = (f"{name} {one:.1f}" for name, one in typical if re.match(shown, name))
        lines.append(("Geometry", f"typically {', '.join(lengths)} m"))
    return lines


def describe_inversion(opened: OpenJob, problem: Problem) -> list[tuple[str, str]]:
    job, parameters = opened.job, problem.parameters
    depth = np.nanmedian(problem.group("thickness").sum(axis=1))
    return [
        (
            "Earth",
            f"{parameters.layers} layers, the last below {depth:.0f} m"
            if parameters.layers > 1
            else "a halfspace",
        ),
        ("Solving for", ", ".join(parameters.places)),
        ("Target", f"a misfit ({job.solver.norm.upper()}) of {job.solver.target_misfit:g}"),
        ("Instructions", instruction_set()),
        ("Method", opened.method.title),
    ]
