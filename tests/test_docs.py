"""The examples in the docstrings, the README and the manual run as they stand."""

import doctest
import re
from pathlib import Path

import pytest

import aem

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8")
]
PUBLIC = [(aem, name, "python.md") for name in aem.__all__ if name != "__version__"]
PUBLIC += [(aem.products, name, "products.md") for name in aem.products.__all__]
PUBLIC += [(aem.volume, name, "3d.md") for name in aem.volume.__all__]


@pytest.mark.parametrize(("module", "name", "page"), PUBLIC)
def test_a_public_name_is_documented_and_its_examples_hold(module, name, page):
    public = getattr(module, name)
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder(recurse=False).find(public, name):
        runner.run(test)
    assert public.__doc__ and runner.failures == 0
    assert re.search(rf"`(aem\.(volume\.)?)?{name}\b", (ROOT / "docs" / page).read_text("utf-8"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_python_runs(page, project, monkeypatch):
    monkeypatch.chdir(project.toml().parent)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(block, names)
    assert "aem" in names
