import shutil
from pathlib import Path

import pytest


@pytest.fixture
def case(tmp_path, monkeypatch):
    """Copies one folder of `inputs`, and works in the copy."""

    def enter(name):
        folder = shutil.copytree(Path(__file__).parent / "inputs" / name, tmp_path / name)
        monkeypatch.chdir(folder)
        return folder

    return enter
