"""The middle step of lateral correlation alone, which needs no data."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

from aem._progress import Progress
from aem.errors import InputError
from aem.methods.context import Store, Workers
from aem.methods.lateral_correlation.models import correlated_names, models_of
from aem.methods.lateral_correlation.options import LateralCorrelation
from aem.methods.lateral_correlation.steps import (
    as_single,
    other_models,
    second_step,
)
from aem.physics.engine import thread_count
from aem.survey.dataset import from_dataset, to_dataset
from aem.survey.logs import BoreholeLog, checked_logs
from aem.survey.result import earth_variables, result_attributes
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

    Each layer is drawn towards the other models over the same elevations, and the well-determined
    ones move least (Eq. 7 and 8).

    Parameters
    ----------
    single : xarray.Dataset
        A result, or what `read_models` returns. It needs `x`, `y`, `elevation`, `conductivity`,
        `thickness`, and `conductivity_uncertainty` in decades. Any `covariance` is used too.
    method : LateralCorrelation, optional
        The strength, direction and reach of the correlation.
    logs : list of BoreholeLog, optional
        Boreholes that take part, and are not changed.
    models : list of xarray.Dataset, optional
        Other models of any layering, likewise.
    threads : int, optional
        By default all processors.

    Returns
    -------
    xarray.Dataset
        The same soundings, with the correlated models as `conductivity` and
        `conductivity_uncertainty`, and the given ones as `single_conductivity`. If those came from
        `invert` with `covariance=True`, give this to it as `previous` for the third step.

    Raises
    ------
    InputError
        If the models lack a position, a layering or an uncertainty.

    Examples
    --------
    >>> import aem
    >>> single = aem.datasets.demo_result()
    >>> smooth = aem.correlate(single, aem.LateralCorrelation(lateral_std=0.05))
    >>> smooth.conductivity.shape == smooth.single_conductivity.shape
    True
    """
    options = method or LateralCorrelation()
    if options.last_step == 1:
        raise InputError("last_step = 1 leaves the correlation out; leave last_step out")
    found = as_single(single, "the dataset", options)
    own = models_of(found)
    warn_of_strays(own.x, own.y, own.elevation)
    others = other_models({f"models[{i}]": one for i, one in enumerate(models)}, options)
    workers = Workers(thread_count(threads), Store(), Progress())
    found |= second_step(found, others, checked_logs(logs), options, workers)
    del found["packed_uncertainty"]
    for name in correlated_names(found):
        found[name] = found[f"correlated_{name}"]
        found[f"{name}_uncertainty"] = found[f"correlated_{name}_std"]
    found |= earth_variables(found["conductivity"].data, found["thickness"].data[:, :-1])
    found.pop("misfit", None)
    job = json.dumps({"lateral_correlation": asdict(options)})
    kept = [name for name in ("doi", "doi_conservative", "fiducial", "line_name") if name in single]
    found |= {name: one for name, one in from_dataset(single[kept]).items() if name in kept}
    crs = {"crs": single.attrs["crs"]} if "crs" in single.attrs else {}
    return to_dataset(found, result_attributes("lpc", job) | crs)
