"""The pages that the commands write: a real browser for them, and less to draw."""

import shutil

import pytest

from validation._output import html

BROWSERS = ("chromium", "chromium-browser", "google-chrome")


@pytest.fixture(scope="module", autouse=True)
def plots_drawn_once(request):
    """Stacking more than doubles a report's time, so a module asks for it by `STACKED = True`."""
    with pytest.MonkeyPatch.context() as patch:
        if not getattr(request.module, "STACKED", False):
            patch.setattr(html, "stacked", lambda figure: None)
        yield


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    executable = next(filter(None, map(shutil.which, BROWSERS)), None)
    if executable is None:
        pytest.skip(f"none of {', '.join(BROWSERS)} is on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=executable)


@pytest.fixture
def visit(browser):
    """Opens a file. Whatever a test does with it must cause no other request, and no error."""
    page, opened, requests, errors = browser.new_page(offline=True), set(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: errors.append(message.text))

    def go(path, width=1280):
        opened.add(path.as_uri())
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(path.as_uri())
        return page

    yield go
    page.close()
    assert {url for url in requests if not url.startswith("data:")} == opened
    assert errors == []
