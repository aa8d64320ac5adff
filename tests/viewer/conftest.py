import contextlib

import pytest

import aem
from helpers.browser import Tab, chromium


@pytest.fixture(scope="module")
def browser():
    with chromium() as found:
        yield found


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
                one.startswith((address, "data:")) for one in tab.requests
            )
    assert not [one.message for one in caplog.get_records("call") if one.levelname == "ERROR"]
