"""
Three passes beside one
=======================

The Billabong Creek workflow runs on a synthetic TEMPEST survey whose receiver is not where the job
thinks. The control is one pass that also solves for the geometry. Both are scored on true logs.
"""

import numpy as np
from matplotlib.figure import Figure

import aem

SYSTEM = aem.builtin_system("tempest")
NOMINAL = {"txrx_dx": -122.0, "txrx_dz": -42.0, "rx_pitch": 0.0}
STD = {"txrx_dx": 2.0, "txrx_dz": 2.0, "rx_pitch": 4.0}
LAYERING = {"conductivity": aem.Prior(0.01, std=3), "thickness": 2 * 1.1 ** np.arange(24)}


def earth(x: np.ndarray, y: np.ndarray) -> aem.Earth:
    """Return soil and salty clay, thickest along a buried valley, over basement."""
    valley = np.exp(-(((y - 400 - 200 * np.sin(x / 600)) / 350) ** 2))
    conductivity = np.column_stack(np.broadcast_arrays(0.03, 0.12 + 0.2 * valley, 0.004))
    thickness = np.column_stack([7 + 3 * np.sin(x / 400), 12 + 45 * valley])
    return aem.Earth(conductivity, thickness)


def fly(lines: int = 6, along: int = 80) -> tuple[aem.Survey, list[aem.BoreholeLog]]:
    """Return a survey that states only the nominal geometry, and twelve true logs."""
    random = np.random.default_rng(0)
    line, step = np.divmod(np.arange(lines * along), along)
    x, y = 25.0 * step, 200.0 * line
    height = 115 + 5 * np.sin(step / 9)
    # The bird flies differently on each line, and swings.
    actual = {
        name: NOMINAL[name] + random.normal(offset, 0.5, lines)[line] + 0.4 * np.sin(step / 2)
        for name, offset in (("txrx_dx", 3), ("txrx_dz", -3), ("rx_pitch", 3))
    }
    response = aem.forward(SYSTEM, earth(x, y), aem.Geometry(height, **actual))
    secondary, noise, primary = {}, {}, {}
    for name, axis in (("x", 0), ("z", 2)):
        noise[name] = aem.noise_model(response.secondary[:, axis], 0.01, percent=1.4)
        secondary[name] = random.normal(response.secondary[:, axis], 0.8 * noise[name])
        primary[name] = response.primary[:, axis]
    data = aem.Observations(SYSTEM, secondary, noise, primary)
    stated = aem.Geometry(height, **NOMINAL)
    survey = aem.Survey([data], stated, line=line + 1, x=x + 5e5, y=y + 6e6, elevation=150)
    depth, logs = np.arange(0.25, 90, 0.5), []
    for row in random.choice(len(x), 12, replace=False):
        true = earth(x[[row]], y[[row]])
        readings = true.conductivity[0, np.searchsorted(true.thickness[0].cumsum(), depth)]
        logs.append(aem.BoreholeLog(survey.x[row], survey.y[row], depth, readings, name=f"B{row}"))
    return survey, logs


def invert(survey: aem.Survey) -> dict:
    """Return the results of one pass and of three, which both solve for the geometry."""
    geometry = {name: aem.Prior(NOMINAL[name], STD[name]) for name in NOMINAL}
    return {
        "one pass": aem.invert(survey, **LAYERING, geometry=geometry),
        "three passes": aem.invert(survey, **LAYERING, geometry=geometry, method=aem.ThreePass()),
    }


if __name__ == "__main__":
    flown, bores = fly()
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (name, result) in zip(panels, invert(flown).items(), strict=True):
        r_squared = aem.products.compare_logs(result, bores).r_squared.item()
        print(f"{name}: R² {r_squared:.2f}, median misfit {result.misfit.median().item():.2f}")
        for bore, colour in zip(bores[:3], ("C0", "C1", "C2"), strict=True):
            model = result.isel(sounding=int(bore.name[1:]))  # a bore is named after its row
            axes.plot(bore.conductivity, bore.depth, ":", color=colour)
            axes.plot(model.conductivity, model.depth_top + model.thickness / 2, color=colour)
        axes.set(xscale="log", ylim=(120, 0), xlabel="Conductivity (S/m); three logs are dotted")
        axes.set_title(f"{name.capitalize()}: R² = {r_squared:.2f}", loc="left")
    panels[0].set_ylabel("Depth (m)")
    figure.savefig("three_pass.png", dpi=100)
