"""Every view, with the mouse and the keys, in headless Chromium."""

import html
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import aem
from helpers.birds import write_both
from helpers.chargeable import write_job
from helpers.projects import command

pytestmark = pytest.mark.slow
HOSTILE = '<img src=x onerror="alert(1)">$$\\bad{$$'


def sounding(tab):
    return tab.get("sounding", "text")


def chosen(tab):
    return int(re.search(r"sounding (\d+)", sounding(tab))[1]) - 1


def model(tab, name="model"):
    return tab.column(f"{name} curve", "x")[::2]


@pytest.fixture
def job(tmp_path):
    shutil.copytree(
        aem.datasets.demo_folder(),
        tmp_path,
        dirs_exist_ok=True,
        ignore=shutil.ignore_patterns("output"),
    )
    return tmp_path / "job.toml"


def test_clicks_and_keys_move_every_view_together(view):
    result = aem.datasets.demo_result()
    tab = view(result, logs=aem.read_logs(aem.datasets.demo_folder() / "bore.csv"))
    row = int(np.flatnonzero(result.line == 1005)[20])
    with tab.changing(lambda: tab.picture("section")):
        tab.click("map", result.x[row], result.y[row])
    tab.until(lambda: sounding(tab).startswith("Line 1005, sounding 21 of"))
    np.testing.assert_allclose(model(tab), result.conductivity[row])
    assert tab.column("section bores", "name").tolist() == ["BH1"]
    for press, words in (
        (lambda: tab.page.keyboard.press("ArrowRight"), "1005, sounding 22 "),
        (lambda: tab.page.keyboard.press("Shift+ArrowLeft"), "1005, sounding 12 "),
        (lambda: tab.page.keyboard.press("ArrowUp"), "Line 1006"),
        (lambda: tab.click("section", 0.02, 0), "1006, sounding 1 "),
        (lambda: tab.click("profile 2 z", 0.4, 3), "1006, sounding 6 "),
        (lambda: tab.select("line", "1002"), "Line 1002"),
    ):
        press()
        tab.until(lambda words=words: words in sounding(tab))


def test_the_map_and_the_colours_can_be_changed(view):
    tab = view(aem.datasets.demo_result())
    for change in (
        lambda: tab.page.keyboard.press("PageDown"),
        lambda: tab.slide("level", 0.03),
        *(
            lambda kind=kind: tab.select("kind", kind)
            for kind in ("Misfit", "Depth of investigation", "Elevation slice")
        ),
    ):
        with tab.changing(lambda: tab.picture("map")):
            change()
    conductivity = model(tab)
    for change in (
        lambda: tab.select("colours", "turbo"),
        lambda: tab.type("to", "2"),
        lambda: tab.type("depth", "90"),
        lambda: tab.page.get_by_text("Resistivity").click(),
    ):
        with tab.changing(lambda: tab.picture("section")):
            change()
    tab.until(lambda: tab.get("from", "value") == 0.5 and np.allclose(model(tab), 1 / conductivity))


def test_dragged_layers_move_the_response(view):
    result = aem.datasets.demo_result()
    tab, row = view(result), result.isel(sounding=19)
    tab.drag("model", [(0.1, 30), (0.1, 120)])
    tab.until(
        lambda: (
            len(model(tab, "trial"))
            and model(tab, "trial")[np.searchsorted(row.depth_top, 119) - 1] > 0.09
        )
    )
    dragged, system = model(tab, "trial"), aem.builtin_system("helicopter-high")
    assert (dragged != row.conductivity).sum() > 4 and dragged[0] == row.conductivity[0]
    geometry = aem.Geometry(row.input_tx_height.item(), txrx_dx=-13, txrx_dz=2)
    z = aem.forward(system, aem.Earth(dragged, row.thickness[:-1]), geometry).secondary[2]
    drawn = [np.sinh(tab.column("decay 1", key)) for key in ("trial", "predicted")]
    np.testing.assert_allclose(drawn[0] / drawn[1], z / row.predicted[18:], rtol=1e-4)
    assert "as dragged" in tab.get("decay", "title.text")


def test_two_results_a_posterior_and_a_volume(view):
    first = aem.datasets.demo_result()
    tab = view(first, first.assign(conductivity=3 * first.conductivity))
    np.testing.assert_allclose(model(tab, "other"), 3 * model(tab))
    assert tab.picture("other section") != tab.picture("section") and tab.picture("other map")
    tab = view(aem.datasets.demo_posterior())
    assert (model(tab, "low") <= model(tab)).all() and len(tab.column("posterior", "alpha")) > 100
    tab = view(Path(__file__).parents[1] / "stored/1.0.0/3d.nc")
    with tab.changing(lambda: tab.picture("map")):
        tab.slide("level", 0.9)


def test_names_stay_text_and_bare_models_are_shown(view, tmp_path):
    result = aem.datasets.demo_result()
    result = result.assign_coords(
        line_name=("sounding", [f"{HOSTILE}{line}" for line in result.line.values])
    )
    result.to_netcdf(path := tmp_path / "$$<b>a$$.nc")
    tab = view(path, logs=[aem.BoreholeLog(500_500, 6.4e6, [1, 30], [0.1, 0.2], name=HOSTILE)])
    assert HOSTILE in sounding(tab) and tab.page.get_by_text("onerror").count()
    assert not tab.page.locator("img, b").count() and not any(
        "mathjax" in url for url in tab.requests
    )
    (path := tmp_path / "models.csv").write_text(
        "Rho_1,Rho_2,Thk_1\n10,200,15\n20,200,18\n30,200,20"
    )
    np.testing.assert_allclose(model(view(path)), [0.05, 0.005])


def test_chargeability_is_shown_and_its_layers_can_be_dragged(view, tmp_path):
    tab = view(write_job(tmp_path))
    with tab.changing(lambda: tab.picture("section")):
        tab.page.get_by_text("Chargeability").click()
    assert (
        tab.get("section", "right.at(-1).title")
        == tab.get("map", "right.at(-1).title")
        == "Chargeability"
    )
    with tab.changing(lambda: model(tab, "trial")):
        tab.drag("model", [(0.01, 10), (0.02, 40)])
    with tab.changing(lambda: tab.picture("section")):
        tab.page.get_by_text("Resistivity").click()


def saved_line(tab, job, name):
    """The saved job's result on the line that is shown."""
    with tab.changing(lambda: tab.get("status", "text")):
        tab.widget("save", "button").click()
    assert tab.get("status", "text").startswith(f"Saved {name}.toml")
    assert command("invert", job.with_name(f"{name}.toml"), "--overwrite").exit_code == 0
    result = aem.open_result(job.with_name(f"{name}-output"))
    result = result.isel(sounding=result.line == 1001)
    np.testing.assert_allclose(tab.column("misfit values", "y"), result.misfit, rtol=1e-9)
    np.testing.assert_allclose(model(tab), result.conductivity[chosen(tab)], rtol=1e-9)
    return result


def test_the_saved_job_gives_what_is_on_the_screen(view, job):
    written, tab = job.read_text(), view(job)
    for change in (
        lambda: tab.slide("smoothness", 0.75),
        lambda: tab.slide("noise", 0.5),
        lambda: tab.type("reference", "0.005"),
        lambda: tab.select("norm", "blocky"),
        lambda: tab.lasso("section", (0.49, 0.61), (-50, 50)),
        lambda: tab.lasso("profile 2 z", (0.99, 1.41), (0.5, 5)),
        lambda: tab.lasso("decay", (0.02, 0.009), (9, tab.get("decay", "y_range.end") - 0.2)),
    ):
        with tab.inverting():
            change()
    tab.page.get_by_text("Lasso restores").click()
    with tab.inverting():
        tab.lasso("section", (0.57, 0.65), (-50, 50))
    kept = tab.column("misfit values", "y")
    with tab.inverting():
        tab.slide("noise", 0.99)
    with tab.inverting():
        tab.widget("undo", "button").click()
    np.testing.assert_array_equal(tab.column("misfit values", "y"), kept)

    result = saved_line(tab, job, "job-edited")
    assert np.flatnonzero(result.misfit.isnull()).tolist() == [25, 26, 27, 28]
    assert result.culled[50:71, 18:].any("datum").all() and not result.culled[71:75].any()
    assert result.culled[chosen(tab), 0] and not result.culled[chosen(tab), 5]
    assert (
        'norm = "l1"' in result.job
        and "noise_scale = 1.4" in result.job
        and job.read_text() == written
    )


def test_a_lateral_method_is_saved_for_its_line_and_nothing_is_replaced_unasked(view, job):
    job.write_text(job.read_text() + '[processing]\nstack = [20, 100]\nedits = "mine.csv"\n')
    job.with_name("mine.csv").write_text("line,fiducial,use,note\n1001,3,off,a shed\n")
    job.with_name("new.toml").write_text("precious")
    tab = view(job)
    with tab.inverting():
        tab.select("method", "all at once")
    with tab.inverting():
        tab.lasso("section", (0.49, 0.53), (-50, 50))
    for name, words in (
        ("../up.toml", "plain name"),
        ("job", "is an input"),
        ("new", "Press Replace"),
    ):
        tab.type("file name", name)
        tab.widget("save", "button").click()
        tab.until(lambda words=words: words in tab.get("status", "text"))
    assert job.with_name("new.toml").read_text() == "precious"
    assert saved_line(tab, job, "new").misfit.isnull().sum() == 3
    assert "a shed" in job.with_name("new-edits.csv").read_text()


def test_a_bird_and_ground_soundings_are_shown_in_turn(view, tmp_path):
    result = aem.run(write_both(tmp_path), method="aao")
    tab = view(result)
    for line in (10, 1):
        tab.select("line", str(line))
        tab.until(lambda line=line: sounding(tab).startswith(f"Line {line},"))
        np.testing.assert_allclose(
            model(tab), result.conductivity[result.line == line][chosen(tab)]
        )


def test_a_survey_is_edited_and_its_line_of_python_gives_what_is_on_the_screen(
    view, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    survey = aem.datasets.demo_survey()[::5]
    tab = view(survey)
    for change in (
        lambda: tab.slide("smoothness", 0.75),
        lambda: tab.lasso("profile 2 z", (0.99, 1.41), (0.5, 5)),
    ):
        with tab.inverting():
            change()
    with tab.changing(lambda: tab.get("status", "text")):
        tab.widget("save", "button").click()
    saved, _, program = html.unescape(tab.get("status", "text")).partition(" Run: ")
    names = {"aem": aem, "survey": survey}
    exec(program, names)
    result = names["result"].isel(sounding=names["result"].line == 1001)
    assert saved == "Saved edits.csv." and result.culled.any()
    np.testing.assert_allclose(tab.column("misfit values", "y"), result.misfit, rtol=1e-9)
