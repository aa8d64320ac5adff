"""Frequency-domain surveys, and jobs for them."""

import numpy as np

import aem
from helpers.deliveries import write_columns
from helpers.ground import usf
from helpers.projects import replaced

RESOLVE = aem.builtin_system("resolve")
PRIOR = {"conductivity": aem.Prior(0.03), "thickness": aem.layer_thicknesses(24, 150)}
DEPTHS = np.arange(1, 40, 2)
NOMINAL = ("cp{}400", "cp{}1800", "cx{}3300", "cp{}8200", "cp{}40k", "cp{}140k")


def observed(system, earth, geometry, random, percent=3.0, floor=3.0):
    fields = aem.forward(system, earth, geometry).secondary
    parts = {"in_phase": fields.real, "quadrature": fields.imag}
    data = {k: random.normal(one, aem.noise_model(one, floor, percent)) for k, one in parts.items()}
    noise = {k: aem.noise_model(one, floor, percent) for k, one in data.items()}
    return aem.Observations(RESOLVE, data, noise)


def random_survey(count, seed, flown=RESOLVE, **noise):
    """Four layers that vary about the survey's own. `flown` is the system as it really was."""
    random = np.random.default_rng(seed)
    usual, geometry = (
        10 ** random.uniform(-2.3, -0.7, 4),
        aem.Geometry(random.uniform(25, 50, count)),
    )
    earth = aem.Earth(
        usual * 10 ** random.normal(0, 0.35, (count, 4)),
        10 ** random.uniform([0.3, 0.7, 1], [0.9, 1.3, 1.6], (count, 3)),
    )
    return aem.Survey([observed(flown, earth, geometry, random, **noise)], geometry), earth


def miscalibration(seed):
    """As large as the default prior expects."""
    draws = np.random.default_rng(seed).normal(
        [[1], [0], [0], [0]], [[0.05], [1], [10], [10]], (4, 6)
    )
    return dict(zip(("gain", "phase", "in_phase_bias", "quadrature_bias"), draws, strict=True))


def model_error(result, earth):
    """The mean over the top 40 m, in decades."""
    layers = (np.cumsum(earth.thickness, axis=1)[:, None] < DEPTHS[:, None]).sum(axis=2)
    found = result.conductivity[:, np.searchsorted(np.cumsum(PRIOR["thickness"]), DEPTHS)]
    return float(np.abs(np.log10(found / np.take_along_axis(earth.conductivity, layers, 1))).mean())


def write_delivery(folder, along=30, flown=RESOLVE):
    """Two lines over 8 m of clay, with columns named by their nominal frequencies."""
    line, step = np.divmod(np.arange(2 * along), along)
    height = 32 + 3 * np.sin(step / 4)
    earth = aem.Earth([0.1, 0.01], (8 + np.sin(step / 6))[:, None])
    data = observed(flown, earth, aem.Geometry(height), np.random.default_rng(0)).secondary
    columns = {"Line": 10 + line, "Easting": 5e5 + 20 * step, "Northing": 6.4e6 + 100 * line}
    columns |= {"DTM": 80 + 0 * height, "Height": height, "Flight": 7 + 0 * line}
    for letter, values in zip("iq", data.values(), strict=True):
        columns |= {name.format(letter): one for name, one in zip(NOMINAL, values.T, strict=True)}
    write_columns(folder / "bird.csv", dict(sorted(columns.items())))
    return folder / "bird.csv"


def write_job(folder, more="", **delivery):
    write_delivery(folder, **delivery)
    parts = (
        f"{part} = {{ data = {[one.format(part[0]) for one in NOMINAL]}, additive_noise = 3, "
        "multiplicative_noise = [3, 3, 3, 3, 3, 9] }\n"
        for part in ("in_phase", "quadrature")
    )
    (folder / "bird.toml").write_text(
        '[input]\nfile = "bird.csv"\nline = "Line"\nx = "Easting"\ny = "Northing"\n'
        'elevation = "DTM"\ncrs = "EPSG:28354"\nkeep = ["Flight"]\n'
        f'[[system]]\nbuiltin = "resolve"\n{"".join(parts)}'
        '[geometry]\ntx_height = { value = "Height", std = 1 }\n'
        "[earth]\nlayers = 20\ndepth = 400\nfirst_thickness = 1.5\n"
        f'[output]\ntable = "models.csv"\n{more}'
    )
    return folder / "bird.toml"


def write_both(folder):
    """A bird's job, which takes in three ground soundings that are placed in degrees."""
    (folder / "site.usf").write_text(usf([(141.001 + 0.002 * i, -32.5375) for i in range(3)]))
    aem.init(folder / "site.usf", output=folder / "job.toml")
    job = write_job(folder, '[[survey]]\njob = "job.toml"\n[all_at_once]\nradius = 150\n')
    job.write_text(replaced(job.read_text(), ("depth = 400", 'depth = "auto"')))
    return job
