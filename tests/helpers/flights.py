"""One straight helicopter line, with independent noise."""

from dataclasses import replace

import numpy as np

import aem
from helpers.synthetic import HIGH, LOW, edited


def flight(count, step, seed=0, cover=None, floors=(0.3, 0.003), percent=3):
    """The survey, and each moment's data without noise. A conductor lies 160 m down."""
    random, along = np.random.default_rng(seed), step * np.arange(count, dtype=float)
    cover = 0.03 * 10 ** (0.15 * np.sin(along / 700)) if cover is None else cover
    earth = aem.Earth(np.column_stack(np.broadcast_arrays(cover, 0.008, 0.1)), [30, 130])
    geometry = aem.Geometry(38 + 6 * np.sin(along / 90), txrx_dx=-13, txrx_dz=2)
    observations, truths = [], []
    for system, floor in zip((LOW, HIGH), floors, strict=True):
        truths.append(aem.forward(system, earth, geometry).secondary[:, 2])
        noisy = random.normal(truths[-1], aem.noise_model(truths[-1], floor, percent))
        noise = aem.noise_model(noisy, floor, percent)
        observations.append(aem.Observations(system, {"z": noisy}, {"z": noise}))
    fiducial = 100 + np.arange(count) / 10
    return aem.Survey(
        observations, geometry, line=10, fiducial=fiducial, x=along, y=0, elevation=0
    ), truths


def with_data(survey, change):
    """`change` takes a system and its Z data."""
    parts = [
        edited(one, secondary={"z": change(one.system, one.secondary["z"])})
        for one in survey.observations
    ]
    return replace(survey, observations=parts)
