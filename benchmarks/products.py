"""All products, and the report, of a Billabong-sized survey: 25 layers, lines 200 m apart."""

import argparse
import tempfile
from pathlib import Path

from common import AEM, heading, measure, row

# isort: split
import numpy as np
import xarray

from aem.survey.result import result_attributes

OPTIONS = ["--cell-size", 40, "--microlevel", "--mask-doi", "--elevations=150,125,100,75,50"]


def write_result(path: Path, count: int, lines: int) -> None:
    """Striped, noisy models of a basin, on lines that run at 70°."""
    random = np.random.default_rng(0)
    line, step = np.divmod(np.arange(count), count // lines)
    along, across = 12.5 * step, random.normal(200.0 * line, 3)
    sine, cosine = np.sin(np.radians(70)), np.cos(np.radians(70))
    x, y = 5e5 + along * sine - across * cosine, 6e6 + along * cosine + across * sine
    thickness = 2 * 1.1 ** np.arange(25)
    cover = 50 + 40 * np.sin(x / 2300) * np.cos(y / 1700)
    value = -1.5 + np.tanh((cover[:, None] - thickness.cumsum()) / 15)
    value += random.normal(0, 0.05, value.shape) + 0.1 * (-1.0) ** line[:, None]
    places = {"x": x, "y": y, "line": line, "elevation": 150 + 20 * np.sin(y / 3000)}
    places |= {"doi": 200 - cover, "misfit": random.lognormal(0, 0.3, count)}
    layered = {"conductivity": 10**value, "thickness": np.tile(thickness, (count, 1))}
    xarray.Dataset(
        {name: ("sounding", one) for name, one in places.items()}
        | {name: (("sounding", "layer"), one) for name, one in layered.items()},
        attrs=result_attributes("sbs", "") | {"crs": "EPSG:28355"},
    ).to_netcdf(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--soundings", type=int, default=400_000)
    parser.add_argument("--lines", type=int, default=200)
    arguments = parser.parse_args()
    heading("command", "seconds", "peak GB", "MB written")
    with tempfile.TemporaryDirectory() as temporary:
        write_result(result := Path(temporary) / "result.nc", arguments.soundings, arguments.lines)
        for name, output, more in (("products", "maps", OPTIONS), ("report", "page.html", [])):
            used = measure(
                [*AEM, name, result, "--output", target := result.parent / output, *more]
            )
            size = sum(one.stat().st_size for one in (target, *target.rglob("*.*"))) / 1e6
            row(name, f"{used.wall:.0f}", f"{used.memory / 1e3:.1f}", f"{size:,.1f}")
