"""Public surveys come from a server, here one of the test's own, or from a local folder."""

import functools
import hashlib
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

import aem
from aem import datasets
from helpers.projects import command

TEXT = b"Line,Z\n1,2\n"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The file that the server holds."""
    file = tmp_path / "server/owner/commit/data/survey.csv"
    file.parent.mkdir(parents=True)
    file.write_bytes(TEXT)
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path / "server")
    files = {"data/survey.csv": hashlib.sha256(TEXT).hexdigest()}
    monkeypatch.setitem(
        datasets.SURVEYS, "tempest", datasets.PublicSurvey("a test", "owner/commit", "here", files)
    )
    monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("AEM_SHARED", raising=False)
    monkeypatch.chdir(tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        monkeypatch.setattr(datasets, "HOST", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield file
        server.shutdown()


def test_a_survey_is_downloaded_once(served, tmp_path):
    assert "Credit: a test" in command("fetch", "tempest").output
    served.unlink()
    for folder in (tmp_path / "tempest", aem.datasets.real_survey("tempest", "again")):
        assert (folder / "data/survey.csv").read_bytes() == TEXT


def test_a_changed_or_missing_file_is_refused(served, tmp_path):
    served.write_bytes(TEXT + b"3,4")
    assert "not the file that was pinned" in command("fetch", "tempest").output
    served.unlink()
    outcome = command("fetch", "tempest")
    assert outcome.exit_code == 2 and "could not be downloaded" in outcome.output
    assert not list(tmp_path.glob("tempest/**/*.csv"))


def test_a_local_folder_comes_first_and_an_edited_copy_is_kept(served, tmp_path, monkeypatch):
    (tmp_path / "shared/here").mkdir(parents=True)
    served.rename(tmp_path / "shared/here/survey.csv")
    monkeypatch.setenv("AEM_SHARED", str(tmp_path / "shared"))
    copy = aem.datasets.real_survey("tempest") / "data/survey.csv"
    assert command("fetch", "tempest").exit_code == 0
    copy.write_text("edited")
    assert command("fetch", "tempest").exit_code == 2 and copy.read_text() == "edited"
    assert command("fetch", "tempest", "--overwrite").exit_code == 0 and copy.read_bytes() == TEXT


@pytest.mark.parametrize("name", datasets.SURVEYS)
def test_the_checksums_are_those_of_the_real_files(name, shared, tmp_path, monkeypatch):
    monkeypatch.setenv("AEM_SHARED", str(shared))
    monkeypatch.setattr("pooch.retrieve", None)
    folder = aem.datasets.real_survey(name, tmp_path)
    for file, checksum in datasets.SURVEYS[name].files.items():
        assert hashlib.sha256((folder / file).read_bytes()).hexdigest() == checksum
