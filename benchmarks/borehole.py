"""What a borehole log is worth, scored where the inversion did not see one.

The real Menindee line has one log, so it is given half and scored on the other half. The synthetic
survey is given one bore, and scored on others.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from common import SHARED, heading, row
from earths import as_toml, run_text

# isort: split
import numpy as np
import xarray

import aem

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers.strata import LAYERING, borehole, strata_survey

DATA = SHARED / "data/menindee-skytem"


def difference(result: xarray.Dataset, log: aem.BoreholeLog) -> float:
    """RMS decades between the nearest sounding's layers and the log's mean over each."""
    near = result.isel(sounding=np.hypot(result.x - log.x, result.y - log.y).values.argmin())
    depth = log.depth + near.elevation.item() - log.elevation
    layer = np.searchsorted(near.depth_top.values, depth) - 1
    ratios = np.log10(near.conductivity.values[layer] / log.conductivity)
    return float(np.sqrt(np.mean([ratios[layer == k].mean() ** 2 for k in set(layer) - {-1}])))


def menindee() -> None:
    (log,) = aem.read_logs(DATA / "BHMAR23-1.con")
    is_upper = log.depth < np.median(log.depth)
    halves = {
        name: replace(log, depth=log.depth[part], conductivity=log.conductivity[part])
        for name, part in (("upper", is_upper), ("lower", ~is_upper))
    }
    heading("Menindee", "upper half", "lower half", "mean misfit")
    text, folder = as_toml(DATA / "invert.con")
    for method, given in (("sbs", ""), ("aao", ""), ("aao", "upper"), ("aao", "lower")):
        with tempfile.TemporaryDirectory() as temporary:
            more = ""
            if given:
                path, half = Path(temporary, "log.csv"), halves[given]
                columns, names = np.c_[half.depth, half.conductivity], "depth,conductivity"
                np.savetxt(path, columns, delimiter=",", header=names, comments="")
                more = f"\n[[log]]\nfile = '{path}'\nunits = 'S/m'\ndepth_units = 'm'\n"
                more += f"x = {log.x}\ny = {log.y}\nelevation = {log.elevation}\n"
            result = run_text(text + more, folder, method=method)
        scores = (
            f"{difference(result, half):.3f}{' (seen)' * (name == given)}"
            for name, half in halves.items()
        )
        row(
            method + f", given the {given} half" * bool(given),
            *scores,
            f"{result.misfit.mean():.2f}",
        )


def strata() -> None:
    distances = (0, 100, 300, 600)
    heading("synthetic", *(f"{one} m from the bore" for one in distances))
    survey, given = strata_survey(), borehole(200, 300)
    for method, logs in (("sbs", []), ("aao", []), ("aao", [given]), ("lpc", []), ("lpc", [given])):
        result = aem.invert(survey, **LAYERING, method=method, logs=logs)
        scores = (difference(result, borehole(200 + one, 300, seed=one)) for one in distances)
        row(method + ", with the bore" * len(logs), *(f"{one:.3f}" for one in scores))


if __name__ == "__main__":
    menindee()
    strata()
