"""The dashboard's scripts, its sign-in and `/docs`, in a browser, below a path prefix behind nginx."""

import re
from contextlib import closing

import pytest
from playwright.sync_api import expect

from app.config.settings import Settings
from app.store import keys, migrate
from app.store.database import Database
from tests.dashboard.test_browser import arrive, press, solve
from tests.dashboard.test_exports import choose
from tests.deployment.programs import nginx
from tests.support.calls import PANEL
from tests.support.service import running_service


@pytest.fixture(scope="module")
def outlay(tmp_path_factory):
    settings = Settings(data=tmp_path_factory.mktemp("data"), root_path="/outlay")
    with closing(Database(settings.store_url)) as database:
        migrate.upgrade(database)
        with database.write() as connection:
            key = keys.create(connection, "analyst", "write", None)
    with running_service(settings) as client, nginx(client.url) as proxy:
        client.url, client.key = proxy, key
        yield client


def test_no_request_leaves_the_prefix(page, outlay):
    asked = []
    page.on("request", lambda request: asked.append(request.url))

    page.goto("/outlay/docs")
    page.get_by_label("API key").fill(outlay.key)
    press(page, "Sign in")
    press(page, "Start from exports")
    arrive(page, "Start from exports")
    assert [cookie["path"] for cookie in page.context.cookies()] == ["/outlay"]
    choose(page, "Orders", orders="Email,Date,Total\na@x.com,2024-01-20,9\na@x.com,2024-02-20,4\n")
    choose(page, "Contacts", contacts="Email,Date,Cost\na@x.com,2024-01-20,1\n")
    press(page, "Only join")
    expect(page).to_have_url(re.compile("/outlay/ui/panels/"))

    page.goto("/outlay/ui/upload?engine=toy")
    choose(page, "File", panel=PANEL.decode())
    page.get_by_label("Name", exact=True).fill("toys")
    press(page, "Upload")
    press(page, "Fit a model")
    arrive(page, "Fit a model")
    press(page, "Fit")
    press(page, "Set a scenario")
    solve(page, "Half", "0.5")
    press(page, "Publish…")
    press(page, "Publish")
    arrive(page, "Live")
    expect(page.get_by_role("link", name="Live", exact=True)).to_have_attribute("aria-current", "page")

    press(page, "API")
    expect(page.get_by_text("Read Readiness")).to_be_visible()
    page.go_back()
    press(page, "Sign out")
    expect(page.get_by_label("API key")).to_be_visible()

    assert page.context.cookies() == []
    assert [url for url in asked if not url.startswith((f"{outlay.url}/outlay/", "data:"))] == []
