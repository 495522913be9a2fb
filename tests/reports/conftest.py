import pytest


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
