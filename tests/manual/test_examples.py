"""The examples in the docstrings, the README and the manual run as they stand."""

import ast
import doctest
import json
import re
import runpy
import shlex
import shutil
import tempfile

import numpy as np
import numpydoc.validate
import pytest

import aem
from helpers.interface import PYTHON, arguments
from helpers.manual import PAGES, ROOT, blocks
from helpers.projects import command, replaced

# numpydoc's checks of the sections, parameters and examples; not those of its house style.
CHECKS = {"GL06", "GL07", "GL08", "SS01", "PR01", "PR02", "PR03", "PR04", "PR07"}
CHECKS |= {"RT01", "RT03", "EX01"}


@pytest.mark.parametrize("name", PYTHON)
def test_a_public_name_has_a_whole_docstring(name):
    checks = CHECKS - {"PR01"} if arguments(PYTHON[name]) is None else CHECKS
    errors = numpydoc.validate.validate(name)["errors"]
    assert not [(code, message) for code, message in errors if code in checks]


@pytest.mark.parametrize("name", PYTHON)
def test_a_public_names_examples_hold(name, tmp_path, monkeypatch, request):
    if name == "aem.datasets.real_survey":
        monkeypatch.setenv("AEM_SHARED", str(request.getfixturevalue("shared")))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    outcome = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(PYTHON[name].__doc__, {}, name, None, 0)
    )
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_a_pages_python_runs(page, project, monkeypatch):
    monkeypatch.chdir(project.toml().parent)
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert "aem" in names


def test_the_first_survey_goes_from_its_files_to_its_maps(project, monkeypatch):
    page = "docs/first-survey.md"
    (job,) = blocks(page, "toml")
    monkeypatch.chdir(project.file("job.toml", job).parent)
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    # The demo has a test of its own.
    for words in [shlex.split(line, comments=True) for line in lines if "aem demo" not in line]:
        outcome = command(*words[1:])
        assert words[0] == "aem" and outcome.exit_code == 0, outcome.output
    assert project.result.with_suffix(".html").exists() and list(project.folder.rglob("*.tif"))


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:|gallery/)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    assert page in ("README.md", "docs/index.md") or f"({page[5:]})" in PAGES["docs/index.md"]


def test_the_wisconsin_example_fits_a_sample_of_its_survey(shared, tmp_path):
    job = shutil.copytree(ROOT / "examples/wisconsin", tmp_path, dirs_exist_ok=True) / "job.toml"
    changes = (
        ('"data/', f'"{shared.as_posix()}/data/wisconsin-skytem/'),
        ("[input]", "[input]\nsubsample = 100"),
    )
    job.write_text(replaced(job.read_text("utf-8"), *changes), "utf-8")
    smooth = aem.run(job, overwrite=True)
    job.write_text(job.read_text("utf-8") + '[solver]\nstop = "target"', "utf-8")
    best = aem.run(job, overwrite=True)
    assert best.sizes["sounding"] == 20 and best.misfit.median() < 3
    assert smooth.misfit.median() < 1.6 * best.misfit.median()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the ground's elevation")
def test_the_caber_example_finds_a_steep_plate_below_the_trough(shared, tmp_path):
    shutil.copytree(ROOT / "examples/caber", tmp_path, dirs_exist_ok=True)
    for path in (shared / "data/caber-vtem").glob("[cC]aber*"):
        shutil.copyfile(path, tmp_path / path.name)
    layers = aem.run(tmp_path / "layers.toml", output=tmp_path / "layers")
    with pytest.warns(aem.AemWarning, match="the plate is not unique"):
        volume = aem.run(tmp_path / "volume.toml", output=tmp_path / "plate")
    line = volume.isel(sounding=volume.line == 3)
    trough = 6 + abs(line.observed[6:15, 4:10]).sum("datum").argmin("sounding").item()
    assert abs(line.x[trough] - volume.plate_x + 1j * (line.y[trough] - volume.plate_y)) < 50
    assert volume.plate_dip > 75 and volume.overall_misfit < 1
    figure = runpy.run_path(tmp_path / "sections.py")["draw"](layers, [volume])
    assert figure.axes[3].get_title("left").startswith("3D from a plate")


def test_the_notebook_goes_from_a_delivery_to_a_section(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    names, shown = {}, []
    for cell in json.loads((ROOT / "examples/notebook.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            *first, last = ast.parse("".join(cell["source"])).body
            exec(ast.unparse(first), names)
            run = eval if isinstance(last, ast.Expr) else exec
            shown.append(run(ast.unparse(last), names))
    result, truth = names["result"], aem.datasets.demo_survey().sel(line=1006)
    np.testing.assert_allclose(result.x, truth.x)
    assert result.crs == truth.crs and result.culled.any() and 0.5 < result.misfit.median() < 1.2
    in_the_channel = result.conductivity[82][np.searchsorted(result.depth_top[82], 55)]
    assert in_the_channel > 10 * result.conductivity[20][np.searchsorted(result.depth_top[20], 55)]
    pictures = [value._repr_png_() for value in shown if hasattr(value, "savefig")]
    assert len(pictures) == 3 and all(picture.startswith(b"\x89PNG") for picture in pictures)
    assert "1,661 soundings" in shown[0]._repr_html_()
