"""
Two surveys together
====================

A RESOLVE bird resolves a thin clay near the surface, but does not see through the salt water at
70 m. A fixed-wing TEMPEST survey sees the basement, and blurs the clay. Together they find both.
"""

import matplotlib.pyplot as plt
import numpy as np

import aem

LAYERS = {"conductivity": aem.Prior(0.02), "thickness": aem.layer_thicknesses(34, 450, 1)}
DEPTHS = np.geomspace(2, 300, 60)


def earth(x: np.ndarray) -> aem.Earth:
    """Return sand, a thin clay, brackish gravel, salt water and basement."""
    thickness = np.broadcast_arrays(4 + np.sin(x / 150), 5, 60 + 15 * np.cos(x / 400), 50)
    return aem.Earth([0.01, 0.2, 0.05, 0.3, 0.003], np.column_stack(thickness))


def fly(seed: int = 0) -> list[aem.Survey]:
    """Return a RESOLVE and a TEMPEST line, 10 m apart, with their soundings at different places."""
    random = np.random.default_rng(seed)

    def noisy(system, clean: dict, floor, percent) -> list[aem.Observations]:
        noise = {name: aem.noise_model(values, floor, percent) for name, values in clean.items()}
        data = {name: random.normal(values, noise[name]) for name, values in clean.items()}
        return [aem.Observations(system, data, noise)]

    system, geometry = aem.builtin_system("resolve"), aem.Geometry(30)
    x = np.arange(0.0, 1500, 15)
    ppm = aem.forward(system, earth(x), geometry).secondary
    data = noisy(system, {"in_phase": ppm.real, "quadrature": ppm.imag}, 5, [3, 3, 3, 3, 3, 7])
    bird = aem.Survey(data, geometry, line=1, x=x, y=0, elevation=0)

    system, geometry = aem.builtin_system("tempest"), aem.Geometry(120, txrx_dx=-110, txrx_dz=-45)
    x = np.arange(5.0, 1500, 20)
    field = aem.forward(system, earth(x), geometry).secondary
    data = noisy(system, {"x": field[:, 0], "z": field[:, 2]}, 0.005, 3)
    aircraft = aem.Survey(data, geometry, line=1, x=x, y=10, elevation=0)
    return [bird, aircraft]


def invert(bird: aem.Survey, aircraft: aem.Survey) -> dict:
    """Return the results of each survey alone and of both, with the same method and weights."""
    choices = {"RESOLVE alone": bird, "TEMPEST alone": aircraft, "Together": [bird, aircraft]}
    method = aem.AllAtOnce(radius=100)
    return {name: aem.invert(survey, **LAYERS, method=method) for name, survey in choices.items()}


def error(result) -> float:
    """Return the mean error in decades, at logarithmically spaced depths from 2 to 300 m."""
    true = earth(result.x.to_numpy())
    true_layer = (true.thickness.cumsum(axis=1)[:, None] < DEPTHS[:, None]).sum(axis=2)
    inverted = result.conductivity[:, np.searchsorted(np.cumsum(LAYERS["thickness"]), DEPTHS)]
    return float(np.abs(np.log10(inverted / true.conductivity[true_layer])).mean())


if __name__ == "__main__":
    figure, panels = plt.subplots(3, figsize=(9, 7.5), sharex=True, layout="constrained")
    for axes, (title, result) in zip(panels, invert(*fly()).items(), strict=True):
        along, tops = result.sortby("x"), result.depth_top[0].to_numpy()
        x = along.x.to_numpy()
        edges = np.r_[0, (x[1:] + x[:-1]) / 2, 1500], np.r_[0.5, tops[1:], 600]
        image = axes.pcolormesh(*edges, along.conductivity.T, norm="log", vmin=0.003, vmax=0.3)
        axes.plot(x, earth(x).thickness.cumsum(axis=1), ":", color="white")
        axes.set(yscale="log", ylim=(300, 2), ylabel="Depth (m)")
        axes.set_title(f"{title}: an error of {error(result):.2f} decades", loc="left")
    panels[-1].set_xlabel("Distance (m); the true boundaries are dotted")
    figure.colorbar(image, ax=panels, label="Conductivity (S/m)")
