"""The page that goes from exports to a plan, in a browser."""

import polars as pl
from playwright.sync_api import expect

from tests.dashboard.test_browser import MARKUP, arrive, press
from workers.samples.shop import simulate


def choose(page, label, **files):
    page.get_by_label(label, exact=True).set_input_files(
        [
            {"name": f"{name}.csv", "mimeType": "text/csv", "buffer": text.encode()}
            for name, text in files.items()
        ]
    )


def test_exports_become_a_plan_and_its_report_reconciles(page, outlay):
    shop, few = simulate(), pl.col("Email").str.contains("[123]@")
    page.goto("/ui")
    press(page, "Start from exports")
    arrive(page, "Start from exports")
    choose(page, "Orders", orders=shop.orders.filter(few).write_csv())
    choose(page, "Contacts", contacts=shop.contacts.filter(few).write_csv())
    choose(page, "Media spend", media=shop.media.write_csv())
    page.get_by_label("Margin, %").fill("40")
    press(page, "Make the plan")
    page.get_by_label("Cost of one postcard contact").fill("0.8")
    press(page, "Make the plan")
    expect(page.get_by_role("heading", name="Recommendation")).to_be_visible()

    scenario = outlay.read(page.url.rpartition("/")[2])
    assert scenario["settings"]["margin"] == 0.4
    assert [panel["version"] for panel in outlay.get("/panels", name="Shop orders")["items"]] == [1]
    total = shop.orders.filter(few)["Total"].sum()
    assert f"{total:,.2f}" in outlay.http.get(f"/scenarios/{scenario['id']}/report").text


def test_only_joining_shows_the_account_and_leads_to_each_table(page):
    page.goto("/ui/exports")
    page.get_by_label("Name", exact=True).fill(MARKUP)
    choose(page, "Orders", orders="Customer ID,Email,Day,Total\n1,A@x.com,02/01/2024,9\n,,03/02/2024,4\n")
    choose(page, "Contacts", contacts="Email,Date,Cost\na@x.com,2024-01-20,1\n")
    choose(page, "Media spend", tv="Month,Cost\n2024-01,7\n", radio="Month,Cost\n2024-01,3\n")
    page.get_by_label("Period", exact=True).select_option("month")
    press(page, "Only join")
    expect(page.get_by_role("alert").filter(has_text="orders.csv")).to_contain_text("date_order=dmy")
    page.get_by_label("Parameters for the orders").fill("date_order=dmy")
    press(page, "Only join")
    arrive(page, f"{MARKUP}, version 1")
    expect(page.get_by_role("row", name="Left out: without a customer")).to_contain_text("4.00")
    expect(page.get_by_role("img", name="Media: radio. Unknown")).to_be_visible()

    press(page, f"{MARKUP} orders, version 2")
    arrive(page, f"{MARKUP} orders, version 2")
    press(page, "Upload a new version")
    arrive(page, "Upload a file")
    page.go_back()
    press(page, "Join it")
    arrive(page, "Start from exports")
    expect(page.get_by_label("Or orders uploaded before")).not_to_have_value("")
