"""
Smooth, blocky and sharp models
===============================

One noisy sounding is inverted with each of the three norms. All fit the data equally well. Below
the depth of investigation, in grey, the reference sets the model.
"""

import numpy as np
from matplotlib.figure import Figure

import aem

conductivity, thickness = [0.01, 0.2, 0.005], [25, 30]
geometry = aem.Geometry(tx_height=35, txrx_dx=-13, txrx_dz=2)
random = np.random.default_rng(0)
observations = []
for name, floor in (("helicopter-low", 0.3), ("helicopter-high", 0.003)):
    system = aem.builtin_system(name)
    clean = aem.forward(system, aem.Earth(conductivity, thickness), geometry).secondary[2]
    noise = aem.noise_model(clean, floor, percent=3)
    observations.append(aem.Observations(system, {"z": random.normal(clean, noise)}, {"z": noise}))
survey = aem.Survey(observations, geometry)

figure = Figure(figsize=(10, 4.5), layout="constrained")
panels = figure.subplots(1, 3, sharex=True, sharey=True)
steps = {"orientation": "horizontal", "baseline": None}
for axes, norm in zip(panels, ("l2", "l1", "sharp"), strict=True):
    result = aem.invert(
        survey,
        conductivity=aem.Prior(0.02),
        thickness="auto",
        regularisation=aem.Regularisation(norm=norm),
    ).isel(sounding=0)
    axes.stairs(conductivity, [0, 25, 55, 999], color="black", label="Truth", **steps)
    axes.stairs(result.conductivity, [*result.depth_top, 999], linewidth=2, label="Model", **steps)
    axes.axhspan(result.doi.item(), 999, color="0.92", zorder=0)
    axes.set(xscale="log", xlabel="Conductivity (S/m)", ylim=(250, 0))
    axes.set_title(f'norm = "{norm}": Φd = {result.misfit.item():.2f}', loc="left")
panels[0].set_ylabel("Depth (m)")
panels[0].legend(frameon=False, loc="lower right")
figure.savefig("smooth_and_sharp.png", dpi=100)
