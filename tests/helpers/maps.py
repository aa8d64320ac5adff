"""Layered models on flight lines, without any inversion."""

import re

import numpy as np
import xarray

import aem

TABLE_3 = 2 * 1.1 ** np.arange(25)  # the Billabong Creek report's layers
TOPS = np.r_[0, TABLE_3[:-1].cumsum()]


def flown(lines=8, along=120, direction=90.0, spacing=200.0, seed=0):
    """Positions, and as `u` and `v` the metres along and across the lines."""
    line, step = np.divmod(np.arange(lines * along), along)
    u = 20.0 * np.where(line % 2, along - 1 - step, step)
    v = np.random.default_rng(seed).normal(spacing * line, 2)
    sine, cosine = np.sin(np.radians(direction)), np.cos(np.radians(direction))
    places = {"x": 5e5 + u * sine - v * cosine, "y": 6.4e6 + u * cosine + v * sine}
    places |= {"u": u, "v": v, "line": 1000.0 + 10 * line, "elevation": 100 + u / 100}
    return xarray.Dataset(
        {name: ("sounding", np.array(one)) for name, one in places.items()},
        attrs={"crs": "EPSG:28354"},
    )


def layered(places, conductivity, thickness=TABLE_3):
    shape = (places.sizes["sounding"], len(thickness))
    return places.assign(
        conductivity=(("sounding", "layer"), np.full(shape, conductivity), {"units": "S/m"}),
        thickness=(("sounding", "layer"), np.full(shape, thickness)),
    )


def basin(**options):
    """Cover of 0.3 S/m, 10 to 70 m deep, grading into basement of 0.003 S/m; and that depth."""
    places = flown(**options)
    depth = (40 + 30 * np.sin(places.u / 1500) * np.cos(places.v / 900)).values
    middles = TOPS + TABLE_3 / 2
    return layered(places, 10 ** (-1.523 + np.tanh((depth[:, None] - middles) / 8))), depth


def areas_that_look_3d(models, folder):
    """The corners of each polygon that the product "areas" writes, without the closing one."""
    files = aem.products.write_products(models, folder, only=["areas"])
    tables = [aem.read_table(file) for file in sorted(files) if file.suffix == ".csv"]
    return [np.column_stack([table["x"], table["y"]])[:-1] for table in tables]


def pictures(result, path, **options):
    """The names of the pictures in a report, and its page."""
    aem.products.write_report(result, path / "report.html", **options)
    page = (path / "report.html").read_text("utf-8")
    return re.findall(r'<img [^>]*?alt="(.*?)"', page), page
