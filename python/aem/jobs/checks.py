"""Looks for the usual mistakes in a job before hours are spent on it."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from aem._arrays import Integers
from aem.errors import InputError, warn
from aem.formats.table import Table
from aem.inversion.placement import require_positions
from aem.inversion.plausibility import likely_factor
from aem.inversion.problem import Problem
from aem.jobs.prepare import Prepared
from aem.jobs.recipe import Block
from aem.jobs.summary import is_unfitted
from aem.physics.engine import instruction_set
from aem.physics.geometry import ELEMENTS

_SAMPLE = 200  # records looked at before a run
_MODELLED = 9  # of which so many are modelled
_EXAMPLES = 5
_NULL_LIKE = re.compile(r"-9{3,}(\.(9+|0))?|-?1e\+3\d")


def check_sample(prepared: Prepared) -> Block:
    """Warn of what looks wrong in records spread over the survey, and return those.

    Raises InputError if no record at all can be inverted.
    """
    records = prepared.records[:: -(-len(prepared.records) // _SAMPLE)]
    ((_, table),) = prepared.source.blocks(records, _SAMPLE)
    block = prepared.recipe.read(table)
    findings = [*_undeclared_nulls(prepared, table), *_doubtful_noise(prepared, table)]
    bad = block.reasons[block.reasons != ""]
    if len(bad) == len(table) and not any(
        (one.reasons == "").any() for _, one in prepared.read_blocks()
    ):
        first = f"{prepared.places()}no sounding can be inverted; the first is {bad[0]}"
        raise InputError("\n".join([first, *findings]))
    if len(bad):
        findings.append(
            f"{len(bad)} of {len(table)} sampled soundings cannot be inverted; the first is "
            f"{bad[0]}"
        )
    if prepared.job.input.crs:
        findings += _unusable_crs(prepared, prepared.job.input.crs)
    for message in (*findings, *_signs_and_scales(prepared, block)):
        warn(message)
    return block


def require_placed(prepared: Prepared, sample: Block) -> None:
    """Raises InputError if the soundings have no positions, or have them in degrees."""
    ((_, table),) = prepared.source.blocks(prepared.records[:_SAMPLE], _SAMPLE)
    first = prepared.recipe.read(table).survey  # in a row, to show their spacing
    require_positions(np.r_[first.x, sample.survey.x], np.r_[first.y, sample.survey.y])


def _unusable_crs(prepared: Prepared, crs: str) -> Iterator[str]:
    from aem.formats.crs import parse_crs

    try:
        parse_crs(crs)
    except InputError as error:
        yield f"{prepared.places('input', 'crs')}maps cannot use it: {error}"


def _undeclared_nulls(prepared: Prepared, table: Table) -> Iterator[str]:
    for field in prepared.recipe.needed():
        values = table._values[:, field.columns]
        for value in np.unique(
            values[(np.abs(values) >= 999) & ((values < 0) | (values > 1e29))]
        ).tolist():
            repeated = np.count_nonzero(values == value) > 1 or values.shape[1] == 1
            if repeated and _NULL_LIKE.fullmatch(repr(value)):
                yield (
                    f"{table._schema.path}: {field.name} holds {value}, which looks like a null "
                    "but is read as data; "
                    f"declare it in the header, or set null = {value} under [input] in a TOML job"
                )
                return


def _doubtful_noise(prepared: Prepared, table: Table) -> Iterator[str]:
    for index, system in enumerate(prepared.recipe.systems):
        for component, parts in system.components.items():
            for part, bound in parts.items():
                if "noise" in part and bound.field and (bound(table) < 0).any():
                    yield (
                        f"{prepared.places('system', index, component, part)}the field "
                        f"{bound.field.name} holds "
                        "negative noise, so it is not a standard deviation; give one, or use "
                        "the noise model"
                    )
                elif part == "multiplicative_noise" and 0 < (most := bound(table).max()) < 0.1:
                    yield (
                        f"{prepared.places('system', index, component, part)}it is in percent, so "
                        f"this is only {most:g}%; you may mean {100 * most:g}"
                    )


def _modelled(block: Block) -> Integers:
    good = np.flatnonzero(block.reasons == "")
    return good[np.linspace(0, len(good) - 1, min(_MODELLED, len(good)), dtype=np.int64)]


def trial_fit(prepared: Prepared, block: Block) -> list[tuple[str, str]]:
    """Inverts a few soundings alone, as the job says, and warns if they are far from fitted."""
    if not len(rows := _modelled(block)):
        return []
    problem = block.problem.take(rows)
    found = prepared.recipe.method.solve(problem, block.reasons[rows])
    misfit = float(np.median(np.nan_to_num(found["misfit"].data, nan=np.inf)))
    if is_unfitted(misfit, prepared.job.solver.target_misfit):
        start = np.median(problem.parameters.split(problem.settings)[0])
        warn(
            f"{prepared.places()}the soundings that were tried are far from fitted. Unless another "
            "warning explains it, check that the noise is in the data's units and not relative; "
            "that tx_height is above the ground; the receiver's offsets; the system's file; and "
            f"that {start:g} S/m (not ohm-m) is a fair start"
        )
    return [("Trial", f"{len(rows)} soundings, each alone, have a median misfit of {misfit:,.2f}")]


def _signs_and_scales(prepared: Prepared, block: Block) -> Iterator[str]:
    if not len(rows := _modelled(block)):
        return
    problem = block.problem.take(rows)
    _, _, geometry, scale = problem.parameters.split(problem.settings)
    primaries = problem.data.forward_model().primary(geometry) * scale
    for position, coil in sorted(enumerate(problem.data.coils), key=lambda pair: pair[1]):
        one, key = block.survey.observations[coil.system], ("system", coil.system, coil.component)
        name = f"the {coil.component.upper()} data of system {coil.system + 1}"
        factor = likely_factor(problem, coil, one.secondary[coil.component][rows])
        if factor != 1:
            advice = _advice(name, factor, one.system.units)
            if abs(factor) in (0.1, 10, 100):
                height = np.median(geometry[:, 0])
                advice += f". But first see that {height:.0f} m is the height above the ground"
            yield prepared.places(*key, "data") + advice
        if one.primary and coil.component != "y":
            with np.errstate(all="ignore"):
                ratio = one.primary[coil.component][rows] / primaries[:, position]
            ratio = np.median(ratio[np.isfinite(ratio) & (ratio != 0)].tolist() or [1.0])
            factor = float(np.sign(ratio) * 10.0 ** np.round(np.log10(abs(ratio) or 1)))
            if factor != 1:
                advice = _advice(f"the primary fields of {name}", factor, one.system.units)
                yield prepared.places(*key, "primary") + advice


def _advice(name: str, factor: float, units: str) -> str:
    faults, mends = [], []
    if factor < 0:
        faults.append("sign-flipped")
        mends.append("add or remove a minus sign before the field's name")
    if abs(factor) != 1:
        faults.append(f"scaled by {abs(factor):g}, a power of ten")
        mends.append(
            f"the system's units are {units}, so correct its output scaling or write '* "
            f"{1 / abs(factor):g}' after the field's name"
        )
    return f"{name} look {' and '.join(faults)}; {'; '.join(mends)}"


def check_every_record(prepared: Prepared) -> int:
    """Warn of each kind of fault in the records, with examples. Returns how many are sound."""
    counts: Counter[str] = Counter()
    examples: dict[str, list[str]] = {}
    sound = 0
    for table, block in prepared.read_blocks():
        reasons = block.reasons
        sound += int(np.count_nonzero(reasons == ""))
        for message in dict.fromkeys(
            [*reasons[reasons != ""], *(fault.message for fault in table._faults)]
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
    return sound


def describe(prepared: Prepared, problem: Problem) -> list[tuple[str, str]]:
    """What would run, as labelled lines."""
    job, parameters = prepared.job, problem.parameters
    lines = [("Data", f"{len(prepared.records):,} soundings of {job.input.file}")]
    for index, one in enumerate(prepared.recipe.systems):
        data = f"{len(one.system.times)} windows of {', '.join(one.components).upper()}"
        form = "total field" if one.total_field else "secondary field"
        form += ", as the XZ amplitude" if one.amplitude else ""
        lines.append(
            (f"System {index + 1}", f"{one.system.name}: {data} in {one.system.units}; {form}")
        )
    _, thickness, geometry, _ = parameters.split(problem.settings)
    depth = np.nanmedian(thickness.sum(axis=1))
    if len(geometry := geometry[np.isfinite(geometry).all(axis=1)]):
        typical = zip(ELEMENTS, np.median(geometry, axis=0), strict=True)
        lengths = (f"{name} {one:.1f}" for name, one in typical if re.match("txrx|tx_h", name))
        lines.append(("Geometry", f"typically {', '.join(lengths)} m"))
    solved = [name for name in ("conductivity", "thickness") if getattr(parameters, name)]
    solved += parameters.names[parameters.logarithms.stop :]
    return [
        *lines,
        (
            "Earth",
            f"{parameters.layers} layers, the last below {depth:.0f} m"
            if parameters.layers > 1
            else "a halfspace",
        ),
        ("Solving for", ", ".join(solved)),
        ("Target", f"a misfit ({job.solver.norm.upper()}) of {job.solver.target_misfit:g}"),
        ("Instructions", instruction_set()),
    ]
