"""
A chargeable lens
=================

A lens of clay turns the late gates of a helicopter line negative. With those gates dropped, an
ordinary inversion draws a resistor under it. With ``aem.Polarisation`` the lens itself is found.
"""

import matplotlib.pyplot as plt
import numpy as np

import aem

random = np.random.default_rng(0)
x = 20.0 * np.arange(120)
lens = np.clip(4 - np.abs(x - 1200) / 150, 0, 1)  # 1 from 750 to 1,650 m, fading over 150 m
earth = aem.Earth(
    conductivity=[0.005, 0.02, 0.002, 0.02],
    thickness=[5, 25, 70],
    chargeability=np.outer(lens, [0, 0.6, 0, 0]),
    time_constant=1e-3,
    exponent=0.6,
)
geometry = aem.Geometry(35 + 4 * np.sin(x / 150), txrx_dx=-13, txrx_dz=2)
whole, dropped = [], []
for name, floor in (("helicopter-low", 0.3), ("helicopter-high", 0.003)):
    system = aem.builtin_system(name)
    clean = aem.forward(system, earth, geometry).secondary[:, 2]
    z = random.normal(clean, aem.noise_model(clean, floor, percent=3))
    noise = {"z": aem.noise_model(z, floor, percent=3)}
    whole.append(aem.Observations(system, {"z": z}, noise))
    # Z is negative over ordinary ground. End each decay one gate before its sign first changes.
    is_late = np.maximum.accumulate(np.pad(z[:, 1:], ((0, 0), (0, 1))) > 0, axis=1)
    dropped.append(aem.Observations(system, {"z": np.where(is_late, np.nan, z)}, noise))

layers = {"conductivity": aem.Prior(0.01), "thickness": aem.layer_thicknesses(36, 700)}
ordinary = aem.invert(aem.Survey(dropped, geometry), **layers)
result = aem.invert(aem.Survey(whole, geometry), **layers, polarisation=aem.Polarisation())

figure, (top, *sections) = plt.subplots(4, figsize=(9, 8.5), sharex=True, layout="constrained")
top.plot(x, -whole[1].secondary["z"][:, ::2], "black", lw=0.7)
top.set_yscale("asinh", linear_width=0.01)
top.set(ylabel="−dB/dt (pT/s)", title="The high moment", yticks=[-0.1, 0, 0.1, 10])
middle = result.depth_top[0] + result.thickness[0] / 2
conductive = {"norm": "log", "vmin": 3e-4, "vmax": 0.1}
chargeable = {"cmap": "magma_r"}
box = "it is 0.6 in the box, and fades over 150 m each side"
panels = (
    (ordinary.conductivity, conductive, "Conductivity, with the negative gates dropped", "S/m"),
    (result.conductivity, conductive, "Conductivity, with polarisation", "S/m"),
    (result.chargeability, chargeable, f"Chargeability; {box}", ""),
)
for axes, (values, colours, title, units) in zip(sections, panels, strict=True):
    figure.colorbar(axes.pcolormesh(x, middle, values.T, **colours), label=units, aspect=10)
    axes.plot([750, 1650, 1650, 750, 750], [5, 5, 30, 30, 5], "--", color="grey")
    axes.set(ylim=(150, 0), ylabel="Depth (m)", title=title)
sections[-1].set_xlabel("Distance (m)")
