import contextlib

import pytest

import aem
from helpers.browser import Tab, chromium


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def view(browser, caplog):
    """Opens a tab. It must meet no error, and ask for nothing but the viewer."""
    with contextlib.ExitStack() as stack:
        tabs = []

        def opened(*sources, **options):
            viewer = stack.enter_context(aem.view(*sources, browser=False, **options))
            tabs.append((Tab(browser, viewer.url), viewer.url.partition("?")[0]))
            stack.callback(tabs[-1][0].page.close)
            return tabs[-1][0]

        yield opened
        for tab, address in tabs:
            assert not tab.errors and all(
                url.startswith((address, "data:")) for url in tab.requests
            )
    assert not [log.message for log in caplog.get_records("call") if log.levelname == "ERROR"]
