"""Every engine's demo panel through the forms, changing nothing in them."""

import pytest
from playwright.sync_api import expect

from app.dashboard.results import UNDRAWN
from app.engines import engines
from workers.demo import write_demo


def require_charts(page):
    main = page.get_by_role("main")
    expect(page.locator(".opening, .notice.fail:visible").first).to_be_visible()
    expect(main).not_to_contain_text(UNDRAWN, timeout=1)
    assert page.locator(".figures dt").count() >= 2, main.inner_text()
    titles = page.locator("svg .axis").all_text_contents()
    assert titles
    assert all(titles)


@pytest.mark.parametrize("engine", [name for name in engines() if name != "toy"])
def test_the_defaults_lead_from_a_file_to_a_published_decision(page, outlay, tmp_path, engine):
    write_demo(tmp_path, engine)
    page.goto(f"/ui/upload?engine={engine}")
    page.get_by_label("File", exact=True).set_input_files(tmp_path / f"{engine}.csv")
    page.get_by_role("button", name="Upload").click()
    page.get_by_role("link", name="Fit a model").click()
    page.wait_for_url("**/fit")
    page.get_by_role("button", name="Fit", exact=True).click()
    require_charts(page)

    page.get_by_role("link", name="Set a scenario").click()
    page.wait_for_url("**/solve")
    page.get_by_role("button", name="Solve").click()
    page.wait_for_url("**/scenarios/*")
    require_charts(page)
    scenario = page.url.rpartition("/")[2]

    page.wait_for_load_state()
    page.get_by_role("button", name="Publish…").click()
    page.get_by_role("button", name="Publish", exact=True).click()
    page.wait_for_url("**/publications")
    assert [live["scenario"] for live in outlay.items("publications", engine=engine)] == [scenario]

    for path in (f"/scenarios/{scenario}/report", f"/ui/compare?first={scenario}&second={scenario}", "/ui"):
        assert UNDRAWN[-40:] not in outlay.request("GET", path).text
    if engines()[engine].policy:
        page.goto(f"/ui/scenarios/{scenario}")
        page.get_by_role("link", name="See why a customer").click()
        page.wait_for_url("**/customers?*")
        expect(page.locator(".summary")).not_to_have_text(UNDRAWN)
