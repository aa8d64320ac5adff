"""Each guide's files and commands take its delivery to a result, just as the page gives them."""

import re
import shlex
import shutil

import pytest

import aem
from helpers.manual import ROOT, blocks
from helpers.projects import command


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "section", "misfit"),
    [
        ("docs/deliveries.md", "TEMPEST", 2.5),
        ("docs/deliveries.md", "SkyTEM", 4),
        ("docs/deliveries.md", "VTEM", 2),
        ("docs/ga-aem.md", None, 1.1),
    ],
)
def test_a_guide_leads_to_a_fitted_section(page, section, misfit, shared, tmp_path, monkeypatch):
    monkeypatch.setenv("AEM_SHARED", str(shared))
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples/wisconsin/skytem304.gex", tmp_path)
    for name in ("caber.csv", "Caber_Waveform_Final.csv", "CaberNorth_readme.txt"):
        shutil.copy(shared / "data/caber-vtem" / name, tmp_path)
    (tmp_path / "job.toml").write_text("".join(blocks(page, "toml", section)), "utf-8")
    for line in "".join(blocks(page, "sh", section)).splitlines():
        outcome = command(*shlex.split(line)[1:])
        assert outcome.exit_code == 0, outcome.output
        assert not re.search("look wrong|too shallow|sign|no effect", outcome.stderr)
    assert max(aem.open_result(path).misfit.median() for path in tmp_path.rglob("*.nc")) < misfit
    assert [*tmp_path.rglob("*.html"), *tmp_path.rglob("sections/*.png")]


def test_the_whole_system_files_of_the_manual_are_read(tmp_path):
    for name, text, windows in zip(
        ("a.stm", "a.gex"), blocks("docs/systems.md", "text"), (4, 2), strict=True
    ):
        (tmp_path / name).write_text(text, "utf-8")
        system = aem.read_system(tmp_path / name)
        z = aem.forward(system, aem.Earth(0.1), aem.Geometry(30, txrx_dx=-13)).secondary[2]
        assert z.shape == (windows,) and (z < 0).all()
