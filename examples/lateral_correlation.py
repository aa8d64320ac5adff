"""
Lateral correlation under hills
===============================

A flat clay bed is cut by a river valley, and elsewhere buried by dunes. Correlated along layers,
the bed reappears under the valley and is pulled up under the dunes. Correlated horizontally, it
stays where it is. The last inversion repairs much of the damage, as far as the data can see it.
These are the two findings of Christensen (2016), on synthetic ground.
"""

import numpy as np
from matplotlib.figure import Figure

import aem

SAND, CLAY = 0.01, 0.25  # S/m
TOP, BOTTOM = 55.0, 48.0  # elevations of the clay
DISTANCE = 25.0 * np.arange(161)
VALLEY = 22 * np.exp(-(((DISTANCE - 1000) / 70) ** 4))
DUNES = sum(10 * np.exp(-(((DISTANCE - crest) / 55) ** 2)) for crest in (2500, 2900, 3300))
GROUND = 60 - VALLEY + DUNES
LAYERING = {"conductivity": aem.Prior(0.02), "thickness": aem.layer_thicknesses(30, 120, 1)}


def fly() -> aem.Survey:
    """Return a dual-moment helicopter line over the clay, with 3% noise."""
    # Where a bed is eroded away, a micrometre of it is left.
    thickness = np.maximum(np.column_stack([GROUND - TOP, np.minimum(GROUND, TOP) - BOTTOM]), 1e-6)
    earth = aem.Earth([SAND, CLAY, SAND], thickness)
    geometry = aem.Geometry(35, txrx_dx=-13, txrx_dz=2)
    random = np.random.default_rng(0)
    data = []
    for name, floor in (("helicopter-low", 0.3), ("helicopter-high", 0.003)):
        system = aem.builtin_system(name)
        clean = aem.forward(system, earth, geometry).secondary[:, 2]
        noise = aem.noise_model(clean, floor, percent=3)
        noisy = random.normal(clean, 0.9 * noise)  # most surveys overstate their noise a little
        data.append(aem.Observations(system, {"z": noisy}, {"z": noise}))
    return aem.Survey(data, geometry, x=DISTANCE, y=0, elevation=GROUND)


def invert(survey: aem.Survey) -> dict:
    """Return the single inversions, and the two correlations that start from them."""
    single = aem.invert(survey, **LAYERING, covariance=True)
    results = {"single": single}
    for direction in ("layers", "horizontal"):
        method = aem.LateralCorrelation(direction=direction, lateral_std=0.05)
        results[direction] = aem.invert(survey, **LAYERING, method=method, previous=single)
    return results


def section(conductivity: np.ndarray, depth_top: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the conductivity at each elevation and sounding, with NaN in the air."""
    depth = GROUND - levels[:, None]
    layer = np.searchsorted(depth_top, depth) - 1
    return np.where(depth > 0, conductivity[np.arange(len(GROUND)), layer], np.nan)


def draw(results: dict) -> Figure:
    """Return the sections after each step, and the misfits."""
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    (first, fit), *rows = figure.subplots(3, 2, sharex=True)
    panels = [(first, "Single inversions", results["single"].conductivity)]
    titles = {"layers": "Correlated along layers", "horizontal": "Correlated horizontally"}
    for (left, right), (name, title) in zip(rows, titles.items(), strict=True):
        panels.append((left, title, results[name].correlated_conductivity))
        panels.append((right, "and inverted again", results[name].conductivity))
    levels, tops = np.arange(15, 72, 0.25), results["single"].depth_top[0].values
    for axes, title, conductivity in panels:
        image = section(conductivity.values, tops, levels)
        mesh = axes.pcolormesh(DISTANCE, levels, image, norm="log", vmin=0.005, vmax=0.25)
        for edge in (TOP, BOTTOM):
            axes.plot(DISTANCE, np.where(edge < GROUND, edge, np.nan), "w--", linewidth=0.8)
        axes.set_title(title, loc="left")
        axes.set_ylabel("Elevation (m)")
    for name, result in results.items():
        fit.plot(DISTANCE, result.misfit, linewidth=0.8, label=name)
    fit.set(ylabel="Misfit Φd", ylim=(0, 2.5))
    fit.legend(ncols=3, loc="upper center", frameon=False)
    figure.supxlabel("Distance (m)", fontsize="medium")
    figure.colorbar(mesh, ax=figure.axes, label="Conductivity (S/m); the true clay is dashed")
    return figure


if __name__ == "__main__":
    draw(invert(fly())).savefig("lateral_correlation.png", dpi=100)
