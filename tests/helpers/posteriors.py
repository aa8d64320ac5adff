"""Surveys of earths drawn from a prior, written out apart from the package's own drawing."""

import numpy as np

import aem
from helpers.synthetic import BIRD, FRAME, HIGH, LOW, TEMPEST

CELLS = aem.layer_thicknesses(16, 150)
MIDDLES = np.r_[0, CELLS.cumsum()] + np.r_[CELLS, CELLS[-1]] / 2
PRIOR = {"conductivity": aem.Prior(0.03, min=1e-3, max=1), "thickness": CELLS}
BIRD_STD = {"txrx_dx": 1.0, "txrx_dz": 1.0, "rx_pitch": 1.0}


def drawn_earths(random, count, most):
    """The earths, and log10 of their conductivities at the cells' middles."""
    layers = random.integers(1, most + 1, (count, 1))
    tops = np.where(
        np.arange(most) < layers, random.uniform(0, 150, (count, most)), 1e3 + np.arange(most)
    )
    tops[:, 0] = 0
    tops.sort(axis=1)
    values = 10 ** random.uniform(-3, 0, (count, most))
    values = np.take_along_axis(values, np.minimum(np.arange(most), layers - 1), axis=1)
    layer = np.sum(tops[:, None] <= MIDDLES[:, None], axis=2) - 1
    return aem.Earth(values, np.diff(tops)), np.log10(np.take_along_axis(values, layer, axis=1))


def helicopter(count, most=4, seed=0, times_stated=1.0):
    """The survey, the arguments of its inversion, and the truths by their variables' names."""
    random = np.random.default_rng(seed)
    earth, truth = drawn_earths(random, count, most)
    geometry, data = aem.Geometry(**FRAME | {"tx_height": random.uniform(30, 50, count)}), []
    for system, floor in ((LOW, 0.3), (HIGH, 0.003)):
        clean = aem.forward(system, earth, geometry).secondary[:, 2]
        noise = aem.noise_model(clean, floor, 3)
        noisy = random.normal(clean, times_stated * noise)
        data.append(aem.Observations(system, {"z": noisy}, {"z": noise}))
    return aem.Survey(data, geometry), PRIOR, {"conductivity": 10**truth}


def fixed_wing(count, most=4, seed=0):
    """Total fields of X and Z, from a bird whose position and pitch are not known."""
    random = np.random.default_rng(seed)
    earth, truth = drawn_earths(random, count, most)
    assumed = BIRD | {"tx_height": random.uniform(110, 130, count), "rx_pitch": 0.0}
    actual = {name: random.normal(assumed[name], std, count) for name, std in BIRD_STD.items()}
    response = aem.forward(TEMPEST, earth, aem.Geometry(**assumed | actual))
    secondary, noise, primary = {}, {}, {}
    for name, axis in (("x", 0), ("z", 2)):
        noise[name] = aem.noise_model(response.secondary[:, axis], 0.01, 3)
        secondary[name] = random.normal(response.secondary[:, axis], noise[name])
        primary[name] = response.primary[:, axis]
    survey = aem.Survey(
        [aem.Observations(TEMPEST, secondary, noise, primary)], aem.Geometry(**assumed)
    )
    geometry = {name: aem.Prior(assumed[name], std) for name, std in BIRD_STD.items()}
    truths = {"conductivity": 10**truth} | {f"inverted_{k}": v for k, v in actual.items()}
    return survey, PRIOR | {"geometry": geometry}, truths


def coverage(result, truths, name="conductivity"):
    low, high = result[f"{name}_p10"].values, result[f"{name}_p90"].values
    return np.mean((low <= truths[name]) & (truths[name] <= high))
