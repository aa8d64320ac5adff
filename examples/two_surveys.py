"""
Two surveys together
====================

A RESOLVE bird resolves a thin clay near the surface, but does not see through the salt water at
70 m. A fixed-wing TEMPEST survey sees the basement, and blurs the clay.
Together they find both.
"""

import matplotlib.pyplot as plt
import numpy as np

import aem

LAYERS = {"conductivity": aem.Prior(0.02), "thickness": aem.layer_thicknesses(34, 450, 1)}
DEPTHS = np.geomspace(2, 300, 60)


def earth(x: np.ndarray) -> aem.Earth:
    """Sand, a thin clay, brackish gravel, salt water and basement."""
    upper = [4 + np.sin(x / 150), 5 + 0 * x, 60 + 15 * np.cos(x / 400), 50 + 0 * x]
    return aem.Earth([0.01, 0.2, 0.05, 0.3, 0.003], np.column_stack(upper))


def fly(seed: int = 0) -> list[aem.Survey]:
    """Two lines 10 m apart, with their soundings at different places."""
    random, surveys = np.random.default_rng(seed), []
    for name, x, y, geometry, floor, percent in (
        ("resolve", np.arange(0.0, 1500, 15), 0, aem.Geometry(30), 5, [3, 3, 3, 3, 3, 7]),
        (
            "tempest",
            np.arange(5.0, 1500, 20),
            10,
            aem.Geometry(120, txrx_dx=-110, txrx_dz=-45),
            0.005,
            3,
        ),
    ):
        system = aem.builtin_system(name)
        fields = aem.forward(system, earth(x), geometry).secondary
        parts = {"in_phase": fields.real, "quadrature": fields.imag}
        parts = parts if name == "resolve" else {"x": fields[:, 0], "z": fields[:, 2]}
        noise = {key: aem.noise_model(one, floor, percent) for key, one in parts.items()}
        data = {key: random.normal(one, noise[key]) for key, one in parts.items()}
        observations = [aem.Observations(system, data, noise)]
        surveys.append(aem.Survey(observations, geometry, line=1, x=x, y=y, elevation=0))
    return surveys


def invert(bird: aem.Survey, aircraft: aem.Survey) -> dict:
    """All three have the same method and weights."""
    choices = {"RESOLVE alone": bird, "TEMPEST alone": aircraft, "Together": [bird, aircraft]}
    method = aem.AllAtOnce(radius=100)
    return {name: aem.invert(one, **LAYERS, method=method) for name, one in choices.items()}


def error(result) -> float:
    """The mean in decades, at depths from 2 to 300 m that are even in their logarithm."""
    true = earth(result.x.to_numpy())
    layers = (true.thickness.cumsum(axis=1)[:, None] < DEPTHS[:, None]).sum(axis=2)
    found = result.conductivity[:, np.searchsorted(np.cumsum(LAYERS["thickness"]), DEPTHS)]
    return float(np.abs(np.log10(found / true.conductivity[layers])).mean())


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
