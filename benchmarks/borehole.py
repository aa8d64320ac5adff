"""The real Menindee line against the induction log of BHMAR23-1, by three methods."""

import tempfile
from pathlib import Path

from common import AEM, SHARED, heading, measure, row

# isort: split
import numpy as np
import xarray

import aem

DATA = SHARED / "data/menindee-skytem"


def difference(result: xarray.Dataset, log: aem.BoreholeLog) -> float:
    """RMS decades between the nearest sounding's layers and the log's mean over each."""
    near = result.isel(sounding=np.hypot(result.x - log.x, result.y - log.y).values.argmin())
    depth = log.depth + near.elevation.item() - log.elevation
    layer = np.searchsorted(near.depth_top.values, depth) - 1
    ratios = np.log10(near.conductivity.values[layer] / log.conductivity)
    return float(np.sqrt(np.mean([ratios[layer == k].mean() ** 2 for k in set(layer) - {-1}])))


if __name__ == "__main__":
    (log,) = aem.read_logs(DATA / "BHMAR23-1.con")
    heading("method", "RMS difference, decades", "mean misfit")
    with tempfile.TemporaryDirectory() as temporary:
        plain, logged = Path(temporary) / "plain.toml", Path(temporary) / "logged.toml"
        measure([*AEM, "convert", DATA / "invert.con", plain])
        logged.write_text(f"{plain.read_text()}\n[[log]]\nfile = '{DATA / 'BHMAR23-1.con'}'\n")
        for name, job, method in (
            ("sample by sample", plain, "sbs"),
            ("all at once", plain, "aao"),
            ("all at once, with the log", logged, "aao"),
        ):
            result = aem.run(job, method=method, overwrite=True)
            row(name, f"{difference(result, log):.3f}", f"{result.misfit.mean():.2f}")
