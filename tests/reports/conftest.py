import os

import pytest

from benchmarks.report import chromium, chromium_path


@pytest.fixture(scope="module")
def browser():
    if chromium_path() is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs Chromium on the PATH")
    with chromium() as started:
        yield started


@pytest.fixture
def show(browser):
    """Opens a page. An error in its scripts fails the test."""
    context, errors = browser.new_context(viewport={"width": 1280, "height": 800}), []

    def opened(path):
        page = context.new_page()
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(path.as_uri())
        return page

    yield opened
    context.close()
    assert not errors
