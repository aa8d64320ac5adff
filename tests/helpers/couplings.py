"""Couplings to power lines and fences, to add to clean lines. Their shapes and sizes are drawn."""

import warnings
from dataclasses import replace

import numpy as np

import aem

_TEMPEST = "ga-aem-2024/Tempest-AusAEM-2020/galeisbstdem/galeisbstdem-xzcomponents-solve-offsets"
REAL_LINES = {
    "menindee": "menindee-skytem/invert.con",
    "upper darling": "udf-skytem-mcmc/invert.con",
    "tempest": f"{_TEMPEST}-and-rxpitch.con",
}

# Across the line, against the distance over the half width at half height.
PROFILES = {
    "bell": lambda x: 0.5 ** (x**2),
    "loop": lambda x: (1 + 0.26 * x**2) ** -3,
    "wire": lambda x: 4 * (2.41 * x) ** 2 / (1 + (2.41 * x) ** 2) ** 2 * 0.5 ** ((x / 2.5) ** 2),
}


def real_line(shared, name):
    job = shared / "data" / REAL_LINES.get(name, "caber-vtem/job.toml")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aem.AemWarning)
        return aem.read_survey(job, process=False)


def _delays(system):
    """Seconds after the turn-off."""
    time, current = np.asarray(system.waveform).T
    before = time < system.times[0]
    return system.times - time[before][np.abs(current[before]) > 0.5][-1]


def _decay(kind, random, times, typical):
    """As a function of time. `times` and `typical` are the clean data's, of all the moments."""
    lasting = np.exp(random.uniform(np.log(1e-4), np.log(2e-3 if kind == "galvanic" else 1e-3)))
    order = np.argsort(times)
    size = np.exp(np.interp(np.log(lasting), np.log(times[order]), np.log(typical[order])))
    size *= np.e * np.exp(random.uniform(np.log(0.4), np.log(4)))
    if kind == "galvanic":
        return lambda t: size * np.exp(-t / lasting)
    frequency, phase = random.uniform(1, 5) / lasting, random.uniform(0, 2 * np.pi)
    return lambda t: size * np.exp(-t / lasting) * np.cos(2 * np.pi * frequency * t + phase)


def with_couplings(survey, seed, kinds=("galvanic", "ringing")):
    """The survey with a coupling every 1.5 to 2.5 km, and each coil's addition over its
    noise.
    """
    random = np.random.default_rng(seed)
    along = np.r_[0, np.cumsum(np.hypot(np.diff(survey.x), np.diff(survey.y)))]
    height = np.median(survey.geometry.tx_height)
    every = 1000 + 12 * height
    added = [
        {c: np.zeros(v.shape) for c, v in one.secondary.items()} for one in survey.observations
    ]
    for count, centre in enumerate(np.arange(every / 2, along[-1] - every / 4, every)):
        centre += random.uniform(-0.25, 0.25) * every
        profile = PROFILES[random.choice(list(PROFILES))]
        across = profile((along - centre) / (height * random.uniform(0.6, 1.6)))
        row, state = np.abs(along - centre).argmin(), random.integers(2**32)
        for component in survey.observations[0].secondary:
            clean = np.concatenate([one.secondary[component][row] for one in survey.observations])
            times = np.concatenate([_delays(one.system) for one in survey.observations])
            kind = kinds[(count + seed) % len(kinds)]
            decay = _decay(kind, np.random.default_rng(state), times, np.abs(clean) + 1e-30)
            for one, parts in zip(survey.observations, added, strict=True):
                parts[component] += np.sign(clean[0]) * np.outer(across, decay(_delays(one.system)))
    observations, sizes = [], []
    for one, parts in zip(survey.observations, added, strict=True):
        data = {c: one.secondary[c] + parts[c] for c in parts}
        # The noise model takes its percentage from the data as they were delivered.
        grown = {c: 0.03**2 * np.maximum(data[c] ** 2 - one.secondary[c] ** 2, 0) for c in parts}
        noise = {c: np.sqrt(one.noise[c] ** 2 + grown[c]) for c in parts}
        observations.append(aem.Observations(one.system, data, noise, one.primary, one.amplitude))
        sizes += [np.abs(parts[c]) / one.noise[c] for c in parts]
    return replace(survey, observations=observations), np.hstack(sizes)


def is_null(survey):
    return np.hstack([np.isnan(v) for one in survey.observations for v in one.secondary.values()])
