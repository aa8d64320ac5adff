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
SYSTEM = aem.System(
    10, [[-0.025, 0], [-0.024, 1], [-1e-6, 1], [0, 0], [0.025, 0]], np.outer(TIMES, [0.95, 1.05])
)
GEOMETRY = aem.Geometry(tx_height=40)
HOST, BLOCK = 0.01, 0.15  # S/m
LOW, HIGH = np.array([-60, -120, -120]), np.array([120, 60, -48])  # the block's corners


def in_block(points: np.ndarray) -> np.ndarray:
    return ((points > LOW) & (points < HIGH)).all(axis=-1)


def fly(spacing: float = 80, cell_size: float = 60) -> aem.Survey:
    """The data are modelled on a mesh that the inversion does not use."""
    x, y = (one.ravel() for one in np.meshgrid(*[np.arange(-200, 201, spacing)] * 2))
    mesh = aem.volume.design_mesh(
        SYSTEM, x=x * 0.6, y=y * 0.6, cell_size=cell_size, depth=120, conductivity=HOST
    )
    centres = mesh.cell_centers
    cells = np.select([centres[:, 2] > 0, in_block(centres)], [1e-8, BLOCK], HOST)
    clean = aem.volume.forward(
        SYSTEM, mesh, cells, x=x, y=y, geometry=GEOMETRY, tolerance=0.01
    ).secondary[:, 2]
    noise = aem.noise_model(clean, 0, 5)
    data = aem.Observations(
        SYSTEM, {"z": np.random.default_rng(0).normal(clean, noise)}, {"z": noise}
    )
    return aem.Survey([data], GEOMETRY, line=y, x=x, y=y, elevation=0)


def invert(survey: aem.Survey, **options) -> dict:
    """Both models, sampled every 10 m as (z, y, x), and the 3D result."""
    layered = aem.invert(
        survey, conductivity=aem.Prior(HOST), thickness=aem.layer_thicknesses(25, 300)
    )
    refinement = aem.volume.Refinement(**{"cell_sizes": [50], "depth": 150} | options)
    volume = aem.volume.invert(survey, conductivity=HOST, refinement=refinement)
    z, y, x = lattice()
    nearest = np.hypot(x[0, ..., None] - survey.x, y[0, ..., None] - survey.y).argmin(axis=-1)
    layer = np.searchsorted(layered.depth_top[0], -z) - 1
    cell = (
        np.searchsorted(volume[f"{name}_edge"], one) - 1
        for name, one in (("level", z), ("northing", y), ("easting", x))
    )
    return {
        "Stitched 1D": layered.conductivity.values[nearest, layer],
        "3D": volume.conductivity.values[tuple(cell)],
        "result": volume,
    }


def lattice() -> list[np.ndarray]:
    across = np.arange(-195, 200, 10.0)
    return np.meshgrid(np.arange(-245, 0, 10.0), across, across, indexing="ij")


def placement(model: np.ndarray) -> tuple[float, float]:
    """Of the most conductive volume as large as the block: its share in the block; its offset."""
    points = np.stack(lattice()[::-1], axis=-1).reshape(-1, 3)
    best = points[np.argsort(model, axis=None)[-in_block(points).sum() :]]
    return in_block(best).mean(), np.linalg.norm(best.mean(axis=0) - (LOW + HIGH) / 2)


def draw(models: dict) -> Figure:
    figure = Figure(figsize=(9.5, 7), layout="compressed")
    z, y, x = lattice()
    panels = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[8, 5])
    for (plan, section), name in zip(panels.T, ("Stitched 1D", "3D"), strict=True):
        for axes, cut, up, axis in ((plan, np.s_[16], y, 1), (section, np.s_[:, 16], z, 2)):
            mesh = axes.pcolormesh(
                x[cut], up[cut], models[name][cut], norm="log", vmin=0.003, vmax=0.2
            )
            corners = np.array([LOW, HIGH])
            axes.plot(corners[[0, 1, 1, 0, 0], 0], corners[[0, 0, 1, 1, 0], axis], "w--")
            axes.set_aspect("equal")
        plan.set_title(f"{name}, at 85 m", loc="left")
        section.set_xlabel("Easting (m)")
    panels[0, 0].set_ylabel("Northing (m)")
    panels[1, 0].set_ylabel("Elevation (m), at 35 m south")
    figure.colorbar(mesh, ax=panels, label="Conductivity (S/m); the block is dashed")
    return figure


if __name__ == "__main__":
    found = invert(fly())
    print(f"Misfit in 3D: {found['result'].overall_misfit.item():.2f}")
    for method in ("Stitched 1D", "3D"):
        share, offset = placement(found[method])
        print(
            f"{method}: {share:.0%} of the most conductive ground is in the block; {offset:.0f} "
            "m off"
        )
    draw(found).savefig("buried_block.png", dpi=100)
