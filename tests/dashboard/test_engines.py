"""Every engine's demo panel through the forms, with markup in its names."""

import polars as pl
import polars.selectors as cs
import pytest
from playwright.sync_api import expect

from app.dashboard.forms import plain_form
from app.dashboard.results import UNDRAWN
from app.engines import engines
from workers.jobs import engine_jobs

NAMES = cs.by_name("customer", "brand", "plan", "firm", "service", "segment", require_all=False)
NARROWEST = "(inputs) => Math.min(...inputs.map((input) => input.offsetWidth))"


def require_result(page):
    expect(page.locator(".opening, .notice.fail:visible").first).to_be_visible()
    text = page.get_by_role("main").inner_text()
    assert UNDRAWN not in text
    assert page.locator(".figures dt").count() >= 2, text
    assert page.locator("main i").count() == 0


def declare(page, engine, options):
    """Tick what the demo's options switch on. All else stays as the form opened."""
    page.evaluate("document.querySelectorAll('details').forEach((fold) => (fold.open = true))")
    for field in plain_form(engines()[engine].options)["control"]["fields"]:
        if options.get(field["name"]) is True:
            page.get_by_label(field["label"], exact=True).check()


@pytest.mark.parametrize("engine", [name for name in engines() if name != "toy"])
def test_the_forms_lead_from_a_file_to_a_published_decision(page, outlay, tmp_path, engine):
    demo, file = engine_jobs(engine).demo(), tmp_path / f"{engine}.csv"
    demo.panel.with_columns((NAMES.cast(pl.String) + "<i>").name.keep()).write_csv(file)
    page.goto(f"/ui/upload?engine={engine}")
    page.get_by_label("File", exact=True).set_input_files(file)
    page.get_by_role("button", name="Upload").click()
    page.get_by_role("link", name="Fit a model").click()
    page.wait_for_url("**/fit")
    declare(page, engine, demo.options)
    page.get_by_role("button", name="Fit", exact=True).click()
    require_result(page)

    page.get_by_role("link", name="Set a scenario").click()
    page.wait_for_url("**/solve")
    assert page.locator("input:not([type=checkbox]):visible").evaluate_all(NARROWEST) > 60
    page.get_by_role("button", name="Solve").click()
    require_result(page)
    scenario, axes = page.url.rpartition("/")[2], page.locator("svg .axis").all_text_contents()
    assert len(axes) >= 4
    assert all(axes)
    assert page.get_by_text("Do not act on these numbers").count() == 0

    page.wait_for_load_state()
    page.get_by_role("button", name="Publish…").click()
    page.get_by_role("button", name="Publish", exact=True).click()
    page.wait_for_url("**/publications")
    assert [live["scenario"] for live in outlay.items("publications", engine=engine)] == [scenario]

    for path in (f"/scenarios/{scenario}/report", f"/ui/compare?first={scenario}&second={scenario}", "/ui"):
        assert "<i>" not in outlay.request("GET", path).text
    if engines()[engine].policy:
        page.goto(f"/ui/scenarios/{scenario}")
        page.get_by_role("link", name="See why a customer").click()
        page.wait_for_url("**/customers?*")
        require_result(page)
