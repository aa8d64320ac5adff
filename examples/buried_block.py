"""
A buried block in 3D
====================

A conductive block under a small survey is inverted in 3D, and by stitched layered models. The
script prints how well each places the block. It needs the extra ``3d``, and about a minute.
"""

import numpy as np
from matplotlib.figure import Figure

import aem

TIMES = np.geomspace(1e-4, 3e-3, 10)
STEP_OFF = [[-0.025, 0], [-0.024, 1], [-1e-6, 1], [0, 0], [0.025, 0]]
SYSTEM = aem.System(base_frequency=10, waveform=STEP_OFF, windows=np.outer(TIMES, [0.95, 1.05]))
GEOMETRY = aem.Geometry(tx_height=40)
AIR, HOST, BLOCK = 1e-8, 0.01, 0.15  # S/m
LOW, HIGH = np.array([-60, -120, -120]), np.array([120, 60, -48])  # the block's corners
# The models are compared at these points, which are 10 m apart.
ACROSS = np.arange(-195, 200, 10.0)
Z, Y, X = np.meshgrid(np.arange(-245, 0, 10.0), ACROSS, ACROSS, indexing="ij")


def in_block(points: np.ndarray) -> np.ndarray:
    return ((points > LOW) & (points < HIGH)).all(axis=-1)


def fly(spacing: float = 80, cell_size: float = 60) -> aem.Survey:
    """Return a survey with 5% noise, modelled on a mesh that the inversion does not use."""
    stations = np.arange(-200, 201, spacing)
    x, y = (grid.ravel() for grid in np.meshgrid(stations, stations))
    mesh = aem.volume.design_mesh(
        SYSTEM, x=x * 0.6, y=y * 0.6, cell_size=cell_size, depth=120, conductivity=HOST
    )
    centres = mesh.cell_centers
    cells = np.select([centres[:, 2] > 0, in_block(centres)], [AIR, BLOCK], HOST)
    response = aem.volume.forward(SYSTEM, mesh, cells, x=x, y=y, geometry=GEOMETRY, tolerance=0.01)
    clean = response.secondary[:, 2]
    noise = aem.noise_model(clean, 0, percent=5)
    noisy = np.random.default_rng(0).normal(clean, noise)
    data = aem.Observations(SYSTEM, {"z": noisy}, {"z": noise})
    return aem.Survey([data], GEOMETRY, line=y, x=x, y=y, elevation=0)


def invert(survey: aem.Survey, **options) -> dict:
    """Return both models' conductivities at the points (Z, Y, X), and the whole 3D result."""
    layers = aem.layer_thicknesses(25, 300)
    layered = aem.invert(survey, conductivity=aem.Prior(HOST), thickness=layers)
    refinement = aem.volume.Refinement(**{"cell_sizes": [50], "depth": 150} | options)
    volume = aem.volume.invert(survey, conductivity=HOST, refinement=refinement)
    nearest = np.hypot(X[0, ..., None] - survey.x, Y[0, ..., None] - survey.y).argmin(axis=-1)
    layer = np.searchsorted(layered.depth_top[0], -Z) - 1
    level = np.searchsorted(volume.level_edge, Z) - 1
    row = np.searchsorted(volume.northing_edge, Y) - 1
    column = np.searchsorted(volume.easting_edge, X) - 1
    return {
        "Stitched 1D": layered.conductivity.values[nearest, layer],
        "3D": volume.conductivity.values[level, row, column],
        "result": volume,
    }


def placement(model: np.ndarray) -> tuple[float, float]:
    """Score a model's most conductive points, taking as many as the block holds.

    Return the share of them inside the block, and the metres from their centre to the block's.
    """
    points = np.column_stack([X.ravel(), Y.ravel(), Z.ravel()])
    count = in_block(points).sum()
    conductor = points[np.argsort(model, axis=None)[-count:]]
    return in_block(conductor).mean(), np.linalg.norm(conductor.mean(axis=0) - (LOW + HIGH) / 2)


def draw(models: dict) -> Figure:
    """Return a plan and a section through each model."""
    figure = Figure(figsize=(9.5, 7), layout="compressed")
    panels = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[8, 5])
    colours = {"norm": "log", "vmin": 0.003, "vmax": 0.2}
    corners = np.array([LOW, HIGH])
    cut = 16  # the index of 85 m deep, and of 35 m south
    for (plan, section), name in zip(panels.T, ("Stitched 1D", "3D"), strict=True):
        plan.pcolormesh(X[cut], Y[cut], models[name][cut], **colours)
        image = section.pcolormesh(X[:, cut], Z[:, cut], models[name][:, cut], **colours)
        for axes, upwards in ((plan, 1), (section, 2)):
            axes.plot(corners[[0, 1, 1, 0, 0], 0], corners[[0, 0, 1, 1, 0], upwards], "w--")
            axes.set_aspect("equal")
        plan.set_title(f"{name}, at 85 m", loc="left")
        section.set_xlabel("Easting (m)")
    panels[0, 0].set_ylabel("Northing (m)")
    panels[1, 0].set_ylabel("Elevation (m), at 35 m south")
    figure.colorbar(image, ax=panels, label="Conductivity (S/m); the block is dashed")
    return figure


if __name__ == "__main__":
    inverted = invert(fly())
    print(f"Misfit in 3D: {inverted['result'].overall_misfit.item():.2f}")
    for method in ("Stitched 1D", "3D"):
        share, offset = placement(inverted[method])
        print(f"{method}: {share:.0%} of the conductor is in the block; it is {offset:.0f} m off")
    draw(inverted).savefig("buried_block.png", dpi=100)
