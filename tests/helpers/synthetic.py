"""Small synthetic surveys in memory."""

import numpy as np

import aem

ELEMENTS = (
    *("tx_height", "tx_roll", "tx_pitch", "tx_yaw"),
    *("txrx_dx", "txrx_dy", "txrx_dz"),
    *("rx_roll", "rx_pitch", "rx_yaw"),
)
TEMPEST = aem.builtin_system("tempest")
LOW, HIGH = aem.builtin_system("helicopter-low"), aem.builtin_system("helicopter-high")
BIRD = {"tx_height": 120.0, "txrx_dx": -108.0, "txrx_dz": -52.0}
FRAME = {"tx_height": 35.0, "txrx_dx": -13.0, "txrx_dz": 2.0}
THREE_LAYERS = aem.Earth([0.01, 0.2, 0.005], [20, 30])
SMOOTH = {"conductivity": aem.Prior(0.02), "thickness": aem.layer_thicknesses(20, 200)}


def earths(count, seed=0):
    random = np.random.default_rng(seed)
    return aem.Earth(
        THREE_LAYERS.conductivity * 10 ** random.uniform(-0.3, 0.3, (count, 3)),
        THREE_LAYERS.thickness * random.uniform(0.7, 1.3, (count, 2)),
    )


def observe(
    system,
    earth,
    geometry,
    components="z",
    floor=1e-4,
    total=False,
    seed=None,
    percent=3,
    **options,
):
    """With a seed, two thirds of the stated noise is really added."""
    response = aem.forward(system, earth, geometry)
    secondary, noise, primary = {}, {}, {}
    for name in components:
        clean = np.atleast_2d(response.secondary[..., "xyz".index(name), :])
        noise[name] = aem.noise_model(clean, floor, percent)
        drawn = 0 if seed is None else np.random.default_rng(seed).normal(size=clean.shape)
        secondary[name] = clean + 2 / 3 * noise[name] * drawn
        primary[name] = response.primary[..., "xyz".index(name)]
    return aem.Observations(system, secondary, noise, primary if total else None, **options)


def helicopter_survey(count, seed=1):
    geometry = aem.Geometry(**FRAME)
    return aem.Survey(
        [observe(one, earths(count), geometry, seed=seed) for one in (LOW, HIGH)], geometry
    )


def bird_survey():
    geometry = aem.Geometry(**BIRD)
    data = observe(TEMPEST, earths(20), geometry, "xz", 1e-3, seed=1)
    return aem.Survey([data], geometry, x=1e3 + 20 * np.arange(20), y=1e3, elevation=0)


def edited(observations, **changes):
    parts = {"secondary": observations.secondary, "noise": observations.noise}
    parts |= {"primary": observations.primary, "amplitude": observations.amplitude}
    return aem.Observations(observations.system, **(parts | changes))
