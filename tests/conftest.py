import os
from pathlib import Path

import pytest
from hypothesis import settings

from aem import _core
from helpers.projects import Project

os.environ["NUMBA_DISABLE_JIT"] = "1"  # compiling empymod takes far longer than running it
os.environ["OMP_THREAD_LIMIT"] = "1"  # the tests already run side by side
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real surveys and reference values, which is not part of the repository."""
    folder = Path(os.environ.get("AEM_SHARED") or Path(__file__).parents[2] / "shared")
    if not (folder / "reference").is_dir():
        pytest.skip(f"the reference data are not in {folder}; set AEM_SHARED")
    return folder.resolve()


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.fixture(params=_core.instruction_sets())
def instructions(request):
    """Each set of vector instructions that this processor has."""
    return request.param


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"no test may skip in CI: {report.longrepr}"
    return report
