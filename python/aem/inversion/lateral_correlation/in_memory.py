"""Lateral correlation of what is held in memory."""

import json
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from typing import TYPE_CHECKING

from aem.errors import InputError
from aem.inversion.lateral_correlation.models import Models, correlated_names, models_of
from aem.inversion.lateral_correlation.steps import (
    as_single,
    correlated_variables,
    other_models,
    tiling_of,
)
from aem.inversion.lateral_correlation.tiles import correlate_tile
from aem.inversion.options import LateralCorrelation
from aem.physics.earth import depth_to_top
from aem.physics.engine import thread_count
from aem.survey.dataset import from_dataset, to_dataset
from aem.survey.logs import BoreholeLog, checked_logs
from aem.survey.result import Variables, result_attributes, variable
from aem.survey.strays import warn_of_strays

if TYPE_CHECKING:
    import xarray


def correlate(
    single: "xarray.Dataset",
    method: LateralCorrelation | None = None,
    *,
    logs: Sequence[BoreholeLog] = (),
    models: Sequence["xarray.Dataset"] = (),
    threads: int | None = None,
) -> "xarray.Dataset":
    """Smooth layered models laterally, without their data: the second step of Christensen (2016).

    Returns the same soundings, with the correlated models as `conductivity` and
    `conductivity_uncertainty`, and the given ones as `single_conductivity`. If they came from
    `aem.invert` with `covariance=True`, give this to it as `previous` for the third step.

    Parameters
    ----------
    single
        A result, or what `aem.read_models` returns: `x`, `y`, `elevation`, `conductivity`,
        `thickness`, and `conductivity_uncertainty` in decades. Any `covariance` is used too.
    logs, models
        Boreholes, and other models of any layering, that take part but are not changed.
    """
    options = method or LateralCorrelation()
    if options.last_step == 1:
        raise InputError("last_step = 1 leaves the correlation out; leave last_step out")
    found = as_single(single, "the dataset", options)
    own = models_of(found)
    warn_of_strays(own.x, own.y, own.elevation)
    found |= second_step(
        found, checked_logs(logs), checked_models(models, options), options, thread_count(threads)
    )
    del found["packed_uncertainty"]
    for name in correlated_names(found):
        found[name] = found[f"correlated_{name}"]
        found[f"{name}_uncertainty"] = found[f"correlated_{name}_std"]
    tops = depth_to_top(found["thickness"].data[:, :-1])
    found["depth_top"] = variable("sounding layer", tops, "depth to the layer's top", "m")
    found.pop("misfit", None)
    job = json.dumps({"lateral_correlation": asdict(options)})
    kept = [name for name in ("doi", "fiducial", "line_name") if name in single]
    found |= {name: one for name, one in from_dataset(single[kept]).items() if name in kept}
    crs = {"crs": single.attrs["crs"]} if "crs" in single.attrs else {}
    return to_dataset(found, result_attributes("lpc", job) | crs)


def checked_models(
    models: Sequence["xarray.Dataset"], options: LateralCorrelation
) -> dict[str, Models]:
    return other_models({f"models[{i}]": one for i, one in enumerate(models)}, options)


def second_step(
    single: Variables,
    logs: Sequence[BoreholeLog],
    others: dict[str, Models],
    options: LateralCorrelation,
    threads: int,
) -> Variables:
    tiling = tiling_of(single, others, logs, options)
    with ThreadPoolExecutor(threads) as pool:
        outcomes = pool.map(lambda i: correlate_tile(tiling.tile(i)), range(len(tiling.tiles)))
        return correlated_variables(single, *tiling.gather(outcomes))
