import os

import pytest

from tests.coordinator.monitor.browser import Browser, find_chromium


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    if not find_chromium():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed.")
    started = Browser(tmp_path_factory.mktemp("chromium"))
    yield started
    started.close()
