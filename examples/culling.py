"""
Culling couplings
=================

A power line and a fence are added to one line of the demonstration survey. Inverted as they are,
they draw false structure. ``cull=True`` finds both, and removes only the gates that they spoil.
"""

import matplotlib.pyplot as plt
import numpy as np

import aem

demo = aem.datasets.demo_survey()
rows = demo.line == 1005
x = demo.x[rows]
fence, power_line = (np.exp(-(((x - x[0] - at) / 45) ** 2))[:, None] for at in (800, 2500))
observations = []
for moment, floor in zip(demo.observations, (0.3, 0.003), strict=True):
    time = moment.system.times
    galvanic = 60 * fence * np.exp(-time / 3e-4)
    capacitive = 100 * power_line * np.exp(-time / 1e-4) * np.cos(2 * np.pi * 2e4 * time)
    z = moment.secondary["z"][rows] - galvanic - capacitive
    noise = aem.noise_model(z, floor, percent=3)
    observations.append(aem.Observations(moment.system, {"z": z}, {"z": noise}))
geometry = aem.Geometry(demo.geometry.tx_height[rows], txrx_dx=-13, txrx_dz=2)
delivered = aem.Survey(observations, geometry, x=x, y=demo.y[rows])
cleaned = aem.process(delivered, aem.Processing(cull=True))

figure, (top, *sections) = plt.subplots(3, figsize=(9, 7), sharex=True, layout="constrained")
distance = (x - x[0]) / 1e3
for survey, colour in ((delivered, "crimson"), (cleaned, "black")):
    top.semilogy(distance, np.abs(survey.observations[1].secondary["z"][:, :16]), colour, lw=0.7)
top.set(ylabel="|dB/dt| (pT/s)", title="The high moment, with what was culled in red")
layers = aem.layer_thicknesses(36, 700)
colours = {"norm": "log", "vmin": 3e-3, "vmax": 0.5}
surveys = {"As delivered": delivered, "Culled": cleaned}
for axes, (title, survey) in zip(sections, surveys.items(), strict=True):
    result = aem.invert(survey, conductivity=aem.Prior(0.02), thickness=layers)
    middle = result.depth_top[0] + result.thickness[0] / 2
    image = axes.pcolormesh(distance, middle, result.conductivity.T, **colours)
    axes.set(ylim=(150, 0), ylabel="Depth (m)", title=title)
sections[-1].set_xlabel("Distance (km)")
figure.colorbar(image, ax=sections, label="Conductivity (S/m)")
