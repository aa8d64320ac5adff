"""What is written is right and whole, or is not written."""

import subprocess
import sys

import pytest
import rasterio

import aem
from aem.formats.staging import locked
from helpers.projects import AEM, command


@pytest.mark.parametrize(
    ("name", "code"),
    [("NAD83(2011) / UTM zone 15N", 6344), ("NAD83(HARN) / UTM zone 15N", 3745)],
)
def test_a_crs_that_is_named_keeps_its_datum(case, name, code):
    case("crs-by-name")
    assert (
        command("products", "models.csv", "-o", "m", "--only", "grids", "--crs", name).exit_code
        == 0
    )
    with rasterio.open("m/grids/elevation.tif") as grid:
        assert grid.crs.to_epsg() == code


def test_a_name_that_is_only_partly_understood_is_refused(case):
    case("crs-by-name")
    outcome = command("products", "models.csv", "-o", "m", "--crs", "NAD83(2099) / UTM zone 15N")
    assert outcome.exit_code == 2 and "NAD83(2099)" in outcome.output


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on a file's size")
@pytest.mark.parametrize("missing", [1_000, 30_000])
@pytest.mark.slow
def test_a_full_disk_leaves_no_broken_grid(case, missing):
    import resource

    folder = case("full-disk-broken-geotiff")
    aem.run("job.toml")
    options = ["--only", "slices", "--depths", "0,20", "--cell-size", "1", "--crs", "EPSG:28354"]
    command("products", "output", "-o", "whole", *options)
    limit = max(one.stat().st_size for one in folder.glob("whole/slices/*.tif")) - missing
    run = subprocess.run(
        [*AEM, "products", "output", "-o", "maps", *options],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        capture_output=True,
        text=True,
    )
    assert run.returncode == 1 and ".tif" in run.stderr and "Traceback" not in run.stderr
    assert not list(folder.glob("maps/**/*.tif*"))


def test_of_runs_that_start_together_one_finishes(case):
    folder = case("two-runs-destroy-each-other")
    runs = [
        subprocess.Popen([*AEM, "invert", "job.toml", "-o", "a"], stderr=subprocess.PIPE, text=True)
        for _ in range(3)
    ]
    messages = [one.communicate()[1] for one in runs]
    assert sorted(one.returncode for one in runs) == [0, 2, 2]
    assert sum("another run" in one or "--overwrite" in one for one in messages) == 2
    assert (aem.open_result("a").misfit <= 1.1).all() and not list(folder.glob("a/*.checkpoint"))


@pytest.mark.parametrize(
    ("lock", "arguments"),
    [
        ("b/inversion.output.checkpoint/lock", ["invert", "job.toml", "-o", "b"]),
        ("b/.products.lock", ["products", "a", "-o", "b", "--only", "grids"]),
    ],
)
def test_the_run_that_is_refused_touches_nothing(case, lock, arguments):
    folder = case("two-runs-destroy-each-other")
    aem.run("job.toml", output="a")
    with locked(folder / lock, folder):
        before = sorted(folder.rglob("*"))
        outcome = command(*arguments)
        assert outcome.exit_code == 2 and "another run is writing" in outcome.output
        assert sorted(folder.rglob("*")) == before
    assert command(*arguments).exit_code == 0
