"""What each release stored or promised still serves. See store.py."""

import dataclasses
import re
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest

import aem
from helpers.birds import random_survey
from helpers.checkpoints import saves
from helpers.interface import promises
from helpers.manual import quoted, tables
from helpers.posteriors import fixed_wing
from helpers.projects import command

RELEASES = sorted(one.parent for one in Path(__file__).parent.glob("*/interface.txt"))
JOBS = {f"{job.parent.name}/{job.stem}": job for one in RELEASES for job in one.glob("*.toml")}


def test_the_interface_has_lost_nothing():
    assert RELEASES
    for release in RELEASES:
        assert not set((release / "interface.txt").read_text("utf-8").splitlines()) - {*promises()}


@pytest.mark.parametrize("name", sorted(JOBS))
def test_a_stored_result_opens_whole(name, tmp_path):
    path = JOBS[name].with_suffix(".nc")
    result = aem.open_result(path)
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        assert all(result.attrs[key] == file.getncattr(key) for key in ("method", "job", "crs"))
        for key, stored in file.variables.items():
            np.testing.assert_array_equal(result[key], stored[...])
            assert result[key].dims == stored.dimensions
            assert result[key].attrs.get("units") == getattr(stored, "units", None)
    assert command("products", path, "--only", "vtk", "--output", tmp_path).exit_code == 0


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """Each job's result, what it said, and the blocks that it had to work out."""
    found = {}
    for name, job in JOBS.items():
        folder = shutil.copytree(job.parent, tmp_path_factory.mktemp("stored"), dirs_exist_ok=True)
        result = folder / "output/inversion.output.nc"
        shutil.copytree(job.with_suffix(".checkpoint"), result.with_suffix(".checkpoint"))
        with saves() as saved:
            outcome = command("invert", folder / job.name, "--threads", 1)
        assert outcome.exit_code == 0, outcome.output
        names = {f"{save.name}.block" for save in saved}
        found[name] = aem.open_result(result), outcome.output, names
    return found


@pytest.mark.parametrize("name", sorted(JOBS))
def test_a_stored_checkpoint_resumes_to_the_stored_result(name, resumed):
    result, output, saved = resumed[name]
    stored = aem.open_result(JOBS[name].with_suffix(".nc"))
    kept = {one.name for one in JOBS[name].with_suffix(".checkpoint").glob("*.block")}
    assert kept and saved and all(re.match("state|tile-so-far", one) for one in kept & saved)
    assert ("state.block" in kept) == ("Resuming after iteration" in output)
    assert set(stored.variables) <= set(result.variables)
    np.testing.assert_allclose(result.conductivity, stored.conductivity, rtol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the network's")
def test_the_manual_lists_the_variables_of_every_kind_of_result(resumed):
    rows = [row for table in tables("results.md") for row in table[1:]]
    listed = [
        re.sub(r"<\w+>", r"\\w+", one.split("(")[0]) for row in rows for one in quoted(row[0])
    ]
    names = {name for result, *_ in resumed.values() for name in result.variables}
    survey, given, _ = fixed_wing(4)
    survey = dataclasses.replace(survey, x=[0, 50, 100, 150], y=0, elevation=0)
    survey = aem.process(survey, aem.Processing(cull=True))
    for method in (
        aem.MonteCarlo(max_layers=2, max_evaluations=1, noise_factor=(1, 2)),
        aem.Amortised(max_layers=2, simulations=4000, training_steps=50, checked_soundings=1),
        aem.LateralCorrelation(),
    ):
        names |= set(aem.invert(survey, **given, method=method).variables)
    names |= set(aem.invert(survey, **given, polarisation=aem.Polarisation()).variables)
    birds = [random_survey(2, 0, percent=15)[0] for _ in range(2)]
    names |= set(
        aem.invert(
            birds, conductivity=aem.Prior(0.03), thickness=[5, 10], calibration=aem.Calibration()
        ).variables
    )
    names |= {one.replace("datum_", "channel_") for one in names if one.startswith("datum_")}
    names -= {"Line", "Easting", "Northing", "DTM", "Height"}  # the table's own, passed through
    assert not [name for name in names if not any(re.fullmatch(one, name) for one in listed)]
    names |= {
        "line_name",
        "input_height_offset_2",
        "input_scale_factor_1_z",
        "plate_dip",
    }  # of other surveys
    assert not [one for one in listed if not any(re.fullmatch(one, name) for name in names)]


@pytest.mark.parametrize("name", [one for one in sorted(JOBS) if one.startswith("1.0.0")])
def test_a_run_that_release_1_0_began_gets_the_corrected_depth_of_investigation(name, resumed):
    result, stored = resumed[name][0], aem.open_result(JOBS[name].with_suffix(".nc"))
    assert ("doi_conservative" in result) == ("doi" in stored)
    if "doi" in stored:
        np.testing.assert_allclose(result.sensitivity_depth, stored.doi, rtol=0.02)
        assert result.doi.mean() < stored.doi.mean()
