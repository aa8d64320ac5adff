"""A noisy survey of several lines over hills and flat strata, with boreholes."""

import numpy as np

import aem
from helpers.synthetic import FRAME, HIGH, LOW

BOUNDARIES = np.array([70.0, 45.0, 10.0])  # elevations
STRATA = np.array([0.02, 0.25, 0.01, 0.08])
LAYERING = {"conductivity": aem.Prior(0.03), "thickness": aem.layer_thicknesses(20, 160, 2)}


def ground(x, y):
    return 100 + 12 * np.sin(x / 260) + 8 * np.cos(y / 330)


def conductivity_at(elevation):
    return STRATA[np.searchsorted(-BOUNDARIES, -np.asarray(elevation))]


def strata_survey(lines=5, along=40, seed=0, corrupted=0.0, percent=5):
    """The stated noise is really added. Corrupted soundings are wrong by factors of 2 to 5."""
    random = np.random.default_rng(seed)
    line, step = np.divmod(np.arange(lines * along), along)
    x, y = (
        25.0 * step + random.normal(0, 2, len(line)),
        150.0 * line + random.normal(0, 5, len(line)),
    )
    elevation = ground(x, y)
    thickness = -np.diff(np.column_stack([elevation, np.tile(BOUNDARIES, (len(x), 1))]))
    geometry = aem.Geometry(**FRAME | {"tx_height": random.uniform(30, 40, len(x))})
    wild = random.choice(len(x), round(corrupted * len(x)), replace=False)
    observations = []
    for system in (LOW, HIGH):
        clean = aem.forward(system, aem.Earth(STRATA, thickness), geometry).secondary[:, 2]
        noise = aem.noise_model(clean, 0.1 * np.abs(clean[:, -1]).mean(), percent)
        data = random.normal(clean, noise)
        data[wild] *= random.uniform(2, 5, data[wild].shape) ** random.choice(
            [-1, 1], data[wild].shape
        )
        observations.append(aem.Observations(system, {"z": data}, {"z": noise}))
    return aem.Survey(observations, geometry, line=line, x=x + 5e5, y=y + 6e6, elevation=elevation)


def borehole(x, y, name="", seed=0):
    depth = np.arange(1, 120, 0.25)
    scatter = 10 ** np.random.default_rng(seed).normal(0, 0.04, len(depth))
    readings = conductivity_at(ground(x, y) - depth) * scatter
    return aem.BoreholeLog(x + 5e5, y + 6e6, depth, readings, elevation=ground(x, y), name=name)


def model_error(result):
    """RMS decades from the truth, at each metre down to 120."""
    depth = np.arange(0.5, 120)
    layer = np.searchsorted(result.depth_top[0].values, depth) - 1
    truth = conductivity_at(result.elevation.values[:, None] - depth)
    return float(np.sqrt(np.mean(np.log10(result.conductivity.values[:, layer] / truth) ** 2)))


def roughness(result):
    """RMS decades between one sounding and the next."""
    return float(np.sqrt(np.mean(np.diff(np.log10(result.conductivity.values), axis=0) ** 2)))
