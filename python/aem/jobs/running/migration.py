"""Finishes a run whose checkpoint has format 1, so that all of its soundings are treated alike."""

from dataclasses import replace

import numpy as np

from aem.inversion.appraisal import Pull, appraise, depths_of_investigation
from aem.inversion.regularisation import model_norm
from aem.jobs.reading.open_job import OpenJob
from aem.survey.result import Status, Variables


def with_first_rules(opened: OpenJob) -> OpenJob:
    """Release 1.0 had only the target to stop at, and no flatness, polygons or short cuts."""
    systems = [replace(one, system=one.system._as_circle()) for one in opened.reader.systems]
    job, opened = opened.job, replace(opened, reader=replace(opened.reader, systems=systems))
    if job.options and (first := opened.method.first_options):
        tables = (job.tables or {}) | {opened.method.table: replace(job.options, **first)}
        opened = replace(opened, job=(job := replace(job, tables=tables)))
    if "regularisation" not in opened.method.accepts:
        return opened
    rules = (
        replace(job.regularisation, flatness=0),
        replace(job.solver, stop="target", short_cuts=False),
    )
    each = replace(opened.reader.solver, regularisation=rules[0], solver=rules[1])
    job = replace(job, regularisation=rules[0], solver=rules[1])
    return replace(opened, job=job, reader=replace(opened.reader, solver=each))


def migrated(opened: OpenJob, block: Variables) -> Variables:
    """A finished block of format 1 holds the depth of summed sensitivity as its `doi`."""
    if "doi" not in block or "doi_conservative" in block:
        return block
    records, rows = block["record"].data, np.flatnonzero(block["status"].data < Status.BAD_INPUT)
    ((_, table),) = opened.source.blocks(records, len(records))
    problem, parts = opened.reader.read(table).problem.take(rows), []
    for one in problem.parameters.unknowns:
        values = block[one.name if one.is_earth else f"inverted_{one.name}"].data[rows]
        parts.append(np.log10(values[:, : one.size]) if one.is_earth else values)
    model = np.column_stack(parts)
    pull = Pull(model_norm(problem, opened.job.regularisation), block["trade_off"].data[rows])
    appraisal = appraise(problem, model, block["misfit"].data[rows], pull)
    for name, depth in depths_of_investigation(problem.at(model), appraisal).items():
        block[name] = depth._replace(data=np.full(len(records), np.nan))
        block[name].data[rows] = depth.data
    return block
