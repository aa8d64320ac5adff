"""A helicopter line over a chargeable lens, whose late gates turn negative."""

import numpy as np

import aem
from helpers.deliveries import write_columns
from helpers.flights import with_data
from helpers.synthetic import HIGH, LOW

THICKNESS = aem.layer_thicknesses(30, 350)
PRIOR = {"conductivity": aem.Prior(0.01), "thickness": THICKNESS}
DEPTHS = np.arange(2.5, 100, 5)


def lens(
    count=120,
    seed=0,
    chargeability=0.5,
    time_constant=1e-3,
    exponent=0.6,
    conductivity=(0.005, 0.02, 0.002, 0.02),
    thickness=(5, 25, 70),
):
    """The survey and the true earth. The second layer is chargeable in the middle half."""
    random, along = np.random.default_rng(seed), 20.0 * np.arange(count)
    share = np.clip(8 * (0.25 - np.abs(along / along[-1] - 0.5)) / 0.5, 0, 1)
    earth = aem.Earth(
        np.outer(10 ** (0.05 * np.sin(along / 400)), conductivity),
        thickness,
        chargeability=np.outer(chargeability * share, np.arange(len(conductivity)) == 1),
        time_constant=time_constant,
        exponent=exponent,
    )
    geometry = aem.Geometry(35 + 4 * np.sin(along / 150), txrx_dx=-13, txrx_dz=2)
    observations = _measured(earth, geometry, random)
    return aem.Survey(observations, geometry, line=10, x=along, y=0, elevation=0), earth


def without_negatives(survey):
    """What a user could otherwise do: each decay ends a gate before its first reversed one."""

    def cut(_, z):
        is_late = np.maximum.accumulate(z > 0, axis=1)
        return np.where(is_late | np.pad(is_late[:, 1:], ((0, 0), (0, 1))), np.nan, z)

    return with_data(survey, cut)


def at_depths(values, thickness):
    layers = (np.cumsum(np.atleast_2d(thickness), axis=1)[:, None] < DEPTHS[:, None]).sum(axis=2)
    return np.take_along_axis(np.asarray(values), layers, axis=1)


def conductivity_error(result, earth):
    """Each sounding's mean over the top 100 m, in decades."""
    found = at_depths(result.conductivity, THICKNESS)
    return np.abs(np.log10(found / at_depths(earth.conductivity, earth.thickness))).mean(axis=1)


def random_earths(count, seed):
    """Four layers, of which one of the top two is chargeable."""
    random, chargeability = np.random.default_rng(seed), np.zeros((count, 4))
    chargeability[np.arange(count), random.integers(0, 2, count)] = random.uniform(0.2, 0.85, count)
    earth = aem.Earth(
        10 ** random.uniform([-3.3, -3.3, -4, -4], [-1, -1, -1.7, -1.7], (count, 4)),
        10 ** random.uniform([0.3, 1, 1.3], [1.4, 1.7, 2], (count, 3)),
        chargeability=chargeability,
        time_constant=10 ** random.uniform(-4.7, -2, (count, 1)),
        exponent=random.uniform(0.3, 1, (count, 1)),
    )
    geometry = aem.Geometry(35, txrx_dx=-13, txrx_dz=2)
    return aem.Survey(_measured(earth, geometry, random), geometry), earth


def _measured(earth, geometry, random):
    for system, floor in ((LOW, 0.3), (HIGH, 0.003)):
        clean = aem.forward(system, earth, geometry).secondary[:, 2]
        noisy = random.normal(clean, aem.noise_model(clean, floor, 3))
        yield aem.Observations(system, {"z": noisy}, {"z": aem.noise_model(noisy, floor, 3)})


JOB = """[input]
file = "lens.csv"
line = "line"
x = "x"
y = "y"
crs = "EPSG:28354"

[[system]]
builtin = "helicopter-low"
z = { data = "low", additive_noise = 0.3, multiplicative_noise = 3 }

[[system]]
builtin = "helicopter-high"
z = { data = "high", additive_noise = 0.003, multiplicative_noise = 3 }

[geometry]
tx_height = "height"

[earth]
depth = 700

[output]
table = "models.csv"
"""


def write_job(folder, more="[polarisation]\n", count=40, lines=3):
    """Of several lines over the lens."""
    surveys = [lens(count, seed, chargeability=0.6)[0] for seed in range(lines)]
    line = np.repeat(np.arange(lines), count)
    columns = {"line": 10 + line, "x": np.tile(5e5 + surveys[0].x, lines), "y": 6.4e6 + 100 * line}
    columns["height"] = np.tile(surveys[0].geometry.tx_height, lines)
    for index, name in enumerate(("low", "high")):
        columns[name] = np.vstack([one.observations[index].secondary["z"] for one in surveys])
    write_columns(folder / "lens.csv", columns)
    (folder / "job.toml").write_text(JOB + more)
    return folder / "job.toml"
