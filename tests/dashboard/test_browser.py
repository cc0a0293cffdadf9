"""The whole path in a browser, on the toy engine, with names that hold markup."""

import re

import polars as pl
import pytest
from playwright.sync_api import expect

from app.config.settings import Settings
from app.store import keys, migrate
from app.store.database import Database
from tests.support.service import running_service

MARKUP = "<img src=x onerror=alert(1)>\"'&amp;{{7*7}}</script>"
CUSTOMER = f"{MARKUP}/../?#"
PANEL = pl.DataFrame({"customer": [CUSTOMER, CUSTOMER, "007"], "period": [1, 2, 1], "value": [10, 30, 50]})

# Whatever can be focused must say what it is.
UNNAMED = """[...document.querySelectorAll("input:not([type=hidden]), select, textarea, button, a")]
    .filter((one) => !one.labels?.length && !one.ariaLabel)
    .filter((one) => !(one.matches("a, button") && one.textContent.trim()))
    .map((one) => one.outerHTML)"""


def arrive(page, heading):
    expect(page.get_by_role("heading", level=1)).to_have_text(heading)
    page.wait_for_load_state()
    assert page.locator("img[src=x]").count() == 0
    assert page.evaluate(UNNAMED) == []


def press(page, name):
    page.get_by_role("button", name=name, exact=True).or_(
        page.get_by_role("link", name=name, exact=True)
    ).first.click()


def upload(page, content, name):
    page.goto("/ui/upload?engine=toy")
    page.get_by_label("File", exact=True).set_input_files(
        {"name": "panel.csv", "mimeType": "text/csv", "buffer": content}
    )
    expect(page.get_by_label("Name", exact=True)).to_have_value("panel")
    page.get_by_label("Name", exact=True).fill(name)
    press(page, "Upload")


def solve(page, name, share):
    arrive(page, "Set a scenario")
    page.get_by_label("Scenario name").fill(name)
    if not page.get_by_label("Share").is_visible():
        page.get_by_text("More settings").click()
    page.get_by_label("Share").fill(share)
    press(page, "Solve")
    expect(page.get_by_role("heading", name="Recommendation")).to_be_visible()
    arrive(page, name)


def publish(page):
    press(page, "Publish…")
    page.get_by_label("Market").fill(MARKUP)
    press(page, "Publish")
    arrive(page, "Live")


def tab_to(page, name):
    """Reach a control by the keyboard alone."""
    for _ in range(60):
        page.keyboard.press("Tab")
        if (
            page.evaluate("((one) => (one.labels?.[0] ?? one).textContent.trim())(document.activeElement)")
            == name
        ):
            return
    pytest.fail(f"Tab never reached {name!r}")


@pytest.fixture
def model(outlay):
    return outlay.fit("toy", outlay.upload(PANEL, "toys")["id"])["id"]


def test_from_a_file_to_a_decision_and_back(page, outlay, tmp_path):
    def served():
        return outlay.policy(CUSTOMER, market=MARKUP)["toy"]["effort"]

    upload(page, PANEL.write_csv().encode(), MARKUP)
    arrive(page, f"{MARKUP}, version 1")
    expect(page.get_by_role("cell", name=CUSTOMER)).to_have_count(2)
    press(page, "Fit a model")
    arrive(page, "Fit a model")
    page.get_by_label("Model name").fill(MARKUP)
    press(page, "Fit")
    press(page, "Set a scenario")
    solve(page, f"Low {MARKUP}", "0.25")
    low = page.url.rpartition("/")[2]
    publish(page)
    assert served() == 5

    press(page, f"Low {MARKUP}")
    press(page, "Change settings")
    expect(page.get_by_label("Share")).to_have_value("0.25")
    solve(page, f"High {MARKUP}", "0.5")
    with page.expect_download() as download:
        press(page, "Download report")
    download.value.save_as(tmp_path / "report.html")
    publish(page)
    assert served() == 10

    press(page, f"High {MARKUP}")
    press(page, "Compare")
    page.get_by_label("A: the baseline").select_option(low)
    press(page, "Compare")
    expect(page.get_by_role("row", name="Total")).to_have_text(re.compile(r"17\.5\s+35\s+\+17\.5"))
    expect(page.get_by_role("row", name="Share")).to_have_text(re.compile(r"0\.25\s*0\.5"))
    arrive(page, "Compare scenarios")

    press(page, "Live")
    press(page, "Roll back to this")
    expect(page.locator("#live")).to_contain_text(f"Low {MARKUP}")
    assert served() == 5

    press(page, "Customers")
    page.get_by_label("Customer id").fill(CUSTOMER)
    page.get_by_label("Market").select_option(MARKUP)
    press(page, "Look up")
    expect(page.locator(".figures")).to_have_text(re.compile(r"Effort\s+5\s*$"))
    arrive(page, "Look up a customer")
    for section in ("Data", "Models", "Scenarios", "Jobs"):
        press(page, section)
        arrive(page, section)
        expect(page.get_by_role("main")).to_contain_text(MARKUP)
    press(page, "Outlay")
    arrive(page, "Overview")

    page.goto((tmp_path / "report.html").as_uri())
    arrive(page, f"High {MARKUP}")
    expect(page.locator(".figures").first).to_have_css("display", "grid")


def test_a_schedule_is_made_run_paused_and_deleted(page, outlay, model):
    scenario = outlay.solve(model, {}, MARKUP)["id"]
    page.goto(f"/ui/scenarios/{scenario}")
    press(page, "Schedule")
    arrive(page, "New schedule")
    page.get_by_label("Market").fill("scheduled")
    page.get_by_label("Cron expression").fill("often")
    press(page, "Create schedule")
    expect(page.get_by_role("alert")).to_contain_text("five fields")

    page.get_by_label("How often").select_option(label="On the first of each quarter")
    page.get_by_label("Time zone").select_option("Europe/Madrid")
    press(page, "Create schedule")
    press(page, "Run now")
    expect(page.get_by_text("Published", exact=True)).to_be_visible()
    press(page, "Run now")
    page.get_by_text("What changed").click()
    expect(page.get_by_text("0.0% of 2 decisions moved a lot.")).to_be_visible()
    press(page, "Pause")
    expect(page.get_by_text("Paused")).to_be_visible()
    [schedule] = outlay.items("schedules")
    assert (schedule["cron"], schedule["timezone"]) == ("0 6 1 1,4,7,10 *", "Europe/Madrid")
    assert outlay.policy("007", market="scheduled")["toy"]["effort"] == 5

    press(page, "Schedules")
    page.get_by_role("link", name="At 06:00").click()
    press(page, "Delete this schedule")
    expect(page.get_by_text("No schedules yet")).to_be_visible()


def test_a_button_pressed_before_the_scripts_arrive_still_acts(page, outlay, model):
    scenario, held = outlay.solve(model, {})["id"], []
    page.route("**/actions.js", lambda route: held.append(route), times=1)
    page.goto(f"/ui/scenarios/{scenario}", wait_until="commit")

    press(page, "Delete this scenario")
    held[0].continue_()

    page.wait_for_url("**/ui/scenarios")
    assert outlay.http.get(f"/scenarios/{scenario}").status_code == 404


def test_the_keyboard_alone_solves_and_publishes(page, outlay, model):
    page.goto(f"/ui/models/{model}")
    for name in ("Skip to the content", "Set a scenario"):
        tab_to(page, name)
        page.keyboard.press("Enter")
    arrive(page, "Set a scenario")
    tab_to(page, "More settings")
    page.keyboard.press("Enter")
    tab_to(page, "Share")
    page.keyboard.type("0.2\n")
    expect(page.get_by_role("heading", name="Recommendation")).to_be_visible()
    page.wait_for_load_state()
    tab_to(page, "Publish…")
    page.keyboard.press("Enter")
    page.keyboard.press("ControlOrMeta+a")
    page.keyboard.type("keyboard")
    tab_to(page, "Control group (% of customers)")
    page.keyboard.type("12.5\n")
    arrive(page, "Live")

    [publication] = outlay.items("publications", market="keyboard")
    assert publication["holdout"] == 0.125
    assert outlay.read(publication["scenario"])["settings"]["share"] == 0.2


def test_a_running_job_advances_and_can_be_cancelled(page, outlay, model):
    scenario = outlay.post("/scenarios", json={"model": model, "settings": {"seconds": 200}})["id"]
    page.goto(f"/ui/scenarios/{scenario}")
    bar = page.get_by_role("progressbar")
    expect(page.get_by_role("status")).to_have_text("Solving")
    expect(bar).not_to_have_attribute("value", bar.get_attribute("value"))

    press(page, "Cancel")
    expect(page.get_by_text("This scenario was cancelled")).to_be_visible()


def test_refusals_are_shown_in_place_and_lose_nothing(page, outlay, model):
    upload(page, b"customer,period\na,1\n", "kept")
    expect(page.get_by_role("alert")).to_contain_text("value")
    expect(page.get_by_role("alert")).to_be_focused()
    expect(page.get_by_label("Name", exact=True)).to_have_value("kept")

    doubtful = outlay.solve(model, {"verdict": "fail"})["id"]
    page.goto(f"/ui/scenarios/{doubtful}")
    expect(page.get_by_text("Do not act on these numbers")).to_be_visible()
    press(page, "Publish…")
    press(page, "Publish")
    expect(page.get_by_label("Publish although a check failed")).to_be_focused()
    assert list(outlay.items("publications", scenario=doubtful)) == []
    page.keyboard.press("Space")
    press(page, "Publish")
    expect(page.locator("#live")).to_contain_text("Forced")

    page.goto(f"/ui/models/{model}")
    press(page, "Delete this model")
    expect(page.get_by_role("alert")).to_contain_text("in use by")

    page.goto(f"/ui/models/{model}/solve")
    page.route("**/scenarios", lambda route: route.abort(), times=1)
    page.get_by_text("More settings").click()
    page.get_by_label("Fault").select_option(label="Refuse")
    press(page, "Solve")
    expect(page.get_by_role("alert")).to_contain_text("did not answer")
    press(page, "Solve")
    expect(page.get_by_text("The toy refuses.")).to_be_visible()


def test_what_a_file_leaves_open_is_settled_in_the_form(page, outlay):
    upload(page, b"Who & co;period;value\na;01/02/2024;1\na;01/03/2024;2\n", "unclear")
    page.get_by_label("Header of customer").fill("Who & co")
    press(page, "Upload")
    expect(page.get_by_role("alert")).to_contain_text("date_order")
    page.get_by_label("Date order").select_option(label="DMY")
    press(page, "Upload")
    expect(page.get_by_text("from 2024-02-01 to 2024-03-01")).to_be_visible()

    press(page, "Upload a new version")
    arrive(page, "Upload a file")
    page.get_by_label("File", exact=True).set_input_files(
        {"name": "april.csv", "mimeType": "text/csv", "buffer": b"customer,period,value\na,2024-04-01,3\n"}
    )
    page.get_by_label("only new periods").check()
    press(page, "Upload")
    arrive(page, "unclear, version 2")
    assert next(outlay.items("panels", name="unclear"))["rows"] == 3


def test_the_pages_are_behind_the_same_keys(page, tmp_path):
    settings = Settings(data=tmp_path)
    database = Database(settings.store_url)
    migrate.upgrade(database)
    with database.write() as connection:
        made = {scope: keys.create(connection, scope, scope, None) for scope in ("policy", "read")}
    database.close()

    def sign_in(key):
        page.get_by_label("API key").fill(key)
        press(page, "Sign in")

    with running_service(settings, worker=False) as locked:
        page.goto(f"{locked.url}/ui/jobs")
        arrive(page, "Sign in")
        sign_in("a guess")
        expect(page.get_by_role("alert")).to_contain_text("unknown or has been revoked")
        sign_in(made["policy"])
        expect(page.get_by_role("alert")).to_contain_text("scope read")
        sign_in(made["read"])
        arrive(page, "Overview")
        [cookie] = page.context.cookies()
        assert (cookie["httpOnly"], cookie["sameSite"]) == (True, "Strict")

        page.goto(f"{locked.url}/ui/upload")
        page.get_by_label("File", exact=True).set_input_files(__file__)
        press(page, "Upload")
        expect(page.get_by_role("alert")).to_contain_text("write")

        press(page, "Sign out")
        arrive(page, "Sign in")
        assert page.context.cookies() == []
        assert locked.http.get("/scenarios/any/report").status_code == 401


def test_the_api_documentation_needs_nothing_from_outside(page):
    page.goto("/docs")

    expect(page.get_by_text("/scenarios/{id}/report").first).to_be_visible()
