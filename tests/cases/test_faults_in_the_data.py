"""Nulls and strays are named, and steer neither other soundings nor a map."""

import numpy as np
import pytest
import rasterio

import aem
from helpers.projects import command


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("check-iteration-limit", ["reached the limit on iterations", "raise max_iterations"]),
        ("impossible-height", ["line 3: tx_height is 50000 m", "the field Height"]),
        ("undeclared-9999", ["Z holds 9999, which looks like a null", "set null = 9999"]),
        ("undeclared-null-in-elevation", ["line 6 (-9999)", "set null = -9999"]),
        ("stray-position-three-pass", ["line 62 (0, 0)"]),
    ],
)
def test_the_check_names_the_cause_and_nothing_else(case, name, words):
    case(name)
    output = " ".join(command("check", "job.toml").output.split())
    assert all(one in output for one in words)
    assert not any(one in output for one in ("Nothing looks", "far from fitted", "power of ten"))


def test_a_null_elevation_spoils_neither_a_model_nor_the_map(case):
    case("undeclared-null-in-elevation")
    with pytest.warns(aem.AemWarning, match=r"line 6 \(-9999\)"):
        result = aem.run("job.toml", method="aao")
    assert result.misfit[4] < 3 * result.misfit.median()
    assert "-9999" in command("products", "output", "-o", "maps", "--only", "grids").stderr
    with rasterio.open("maps/grids/elevation.tif") as grid:
        assert np.abs(grid.read(1, masked=True) - 100).max() < 10


def test_several_stray_positions_are_left_off_the_maps(case):
    case("several-stray-positions")
    assert "3 soundings lie far" in command("invert", "job.toml").stderr
    assert "3 soundings lie far" in command("report", "output").stderr
    assert (
        "3 soundings lie far" in command("products", "output", "-o", "m", "--only", "grids").stderr
    )
    with rasterio.open("m/grids/elevation.tif") as grid:
        assert grid.bounds.left > 499_000 and grid.res[0] < 30


@pytest.mark.filterwarnings("ignore:.*the second pass stays above")
@pytest.mark.parametrize("method", ["three-pass", "lpc"])
def test_a_stray_position_changes_no_other_model(case, method):
    case("stray-position-three-pass")
    with pytest.warns(aem.AemWarning, match=r"line 62 \(0, 0\)"):
        result = aem.run("job.toml", method=method)
    without = aem.run("without.toml", method=method)
    np.testing.assert_allclose(result.conductivity[:60], without.conductivity, rtol=1e-6)


def test_the_tables_of_another_surveys_job_that_have_no_effect_are_named(case):
    folder = case("other-survey-polarisation-dropped")
    other, job = folder / "other.toml", folder / "job.toml"
    (folder / "bore.csv").write_text("X,Y,Depth,Conductivity (S/m)\n500000,6400000,5,0.1\n")
    other.write_text(other.read_text() + '[[log]]\nfile = "bore.csv"\n[solver]\nnorm = "l1"\n')
    findings = [finding.message for finding in aem.check("job.toml")]
    for table in ("[polarisation]", "[[log]]", "[solver]"):
        (finding,) = [text for text in findings if f"{table} has no effect" in text]
        assert finding.startswith("other.toml, line") and "job.toml lists" in finding
    assert any("add a [polarisation] table to job.toml" in text for text in findings)

    job.write_text(job.read_text() + "[polarisation]\n")
    with pytest.warns(aem.AemWarning) as caught:
        assert aem.run("job.toml").misfit.max() < 1.5
    assert not [warning for warning in caught if "[polarisation]" in str(warning.message)]
