import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.needs import unavailable

# The first solve of an engine compiles its kernels.
PATIENCE_MS = 240_000


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not path:
        unavailable("the dashboard's tests need chromium on the PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser, outlay):
    """A tab that fails its test on a script error, a breach of the content policy, or an outside request."""
    context = browser.new_context(base_url=outlay.url, viewport={"width": 1280, "height": 900})
    context.set_default_timeout(PATIENCE_MS)
    page, faults = context.new_page(), []

    def on_dialog(dialog):
        if dialog.type != "confirm":
            faults.append(f"a script ran: {dialog.message}")
        dialog.accept()

    def on_console(message):
        if message.type == "error" and "Failed to load resource" not in message.text:
            faults.append(message.text)

    def on_request(request):
        if not request.url.startswith(("http://127.0.0.1:", "file:", "data:")):
            faults.append(f"an outside request: {request.url}")

    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", on_dialog)
    page.on("console", on_console)
    page.on("request", on_request)
    yield page
    context.close()
    assert faults == []
