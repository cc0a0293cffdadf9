"""The join over HTTP: its reply, its refusals, and how it keeps up with its tables."""

import io

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from app.client import ServiceError
from tests.support.engines import statuses
from workers.samples.shop import simulate

ORDERS = b"email,date,total\nAnn@x.com,2024-01-05,20\nbo@x.com,2024-02-10,5\n,2024-02-28,3\n"
CONTACTS = b"email,date\nann@X.com,2024-01-09\nbo@x.com,2024-02-12\n"


def rows_of(outlay, panel):
    return pl.read_parquet(io.BytesIO(outlay.http.get(f"/panels/{panel['id']}/rows?format=parquet").content))


def tables(outlay, name):
    return {
        "orders": outlay.upload(ORDERS, "orders", f"{name} orders")["id"],
        "contacts": outlay.upload(CONTACTS, "contacts", f"{name} contacts")["id"],
    }


def test_the_reply_reconciles_and_a_retry_joins_once(outlay):
    body = {"name": "shop", "period": "month", "costs": {"email": 0.25}, **tables(outlay, "shop")}
    first, again = (
        outlay.http.post("/panels/join", json=body, headers={"Idempotency-Key": "k"}) for _ in "12"
    )
    assert (first.status_code, again.status_code, first.json()) == (201, 201, again.json())
    panel = first.json()
    assert (panel["kind"], panel["rows"], panel["version"]) == ("customers", 3, 1)
    orders = panel["reconciliation"]["orders"]
    assert (orders["read"], orders["used"], orders["left_out"][0]["reason"]) == (28, 25, "no_customer")
    assert outlay.read(panel["id"])["reconciliation"] == panel["reconciliation"]
    assert outlay.http.delete(f"/panels/{body['orders']}").status_code == 409
    with pytest.raises(ServiceError, match="join again"):
        outlay.upload(b"customer,period,value\na,2024-03,1\n", name="shop", append=True)
    assert outlay.http.delete(f"/panels/{panel['id']}").status_code == 204
    assert outlay.http.delete(f"/panels/{body['orders']}").status_code == 204


def test_a_refused_join_stores_nothing(outlay):
    ids = tables(outlay, "refused")
    for change, status, cause in [
        ({}, 422, "have no cost"),
        ({"orders": ids["contacts"]}, 422, "kind=orders"),
        ({"media": "panel_none"}, 404, "panel_none"),
        ({"period": "fortnight"}, 422, "period"),
        ({"costs": {"email": -1}}, 422, "costs"),
        ({"end": "9999-12-31"}, 422, "end"),
        ({"name": "refused orders"}, 409, "another name"),
    ]:
        reply = outlay.http.post("/panels/join", json={"name": "refused", "period": "month", **ids, **change})
        assert (reply.status_code, cause in reply.json()["detail"]) == (status, True), reply.text
    assert not outlay.get("/panels", name="refused")["items"]
    with pytest.raises(ServiceError, match="is orders"):
        outlay.fit("portfolio", ids["orders"])


def test_cdnow_joins_to_its_published_panel(outlay, shared):
    orders = outlay.upload(shared / "data/cdnow/orders.csv.gz", "orders", "cdnow orders")
    panel = outlay.join(orders["id"], "cdnow", period="month")
    expected = pl.read_csv(shared / "data/cdnow/panel.csv.gz", schema_overrides={"customer": pl.String})
    expected = expected.select("customer", pl.col("period").str.to_date("%Y-%m"), "value")
    assert_frame_equal(rows_of(outlay, panel), expected.sort("customer", "period"), rel_tol=0, abs_tol=1e-9)
    account = panel["reconciliation"]["orders"]
    assert (account["read"], account["used"], account["left_out"]) == (2_500_315.63, 2_500_315.63, [])
    assert not panel["layout"]["doubts"]


def test_erasure_reaches_every_table_however_the_email_is_written(outlay):
    ids = tables(outlay, "erased") | {
        "attributes": outlay.upload(b"email,tier\nANN@x.com,gold\nbo@x.com,tin\n", "attributes")["id"]
    }
    ids["panel"] = outlay.join(name="erased", period="month", costs={"email": 1}, **ids)["id"]
    summed = {"name": "erased log", "aggregate": "month", "column": ["customer:email", "value:total"]}
    ids["log"] = outlay.upload(ORDERS.lower(), **summed)["id"]

    outlay.wait(outlay.post("/erasures", json={"customer": "Ann@x.com"})["job"])

    ids["appended"] = outlay.upload(b"email,date,total\nbo@x.com,2024-02-20,1\n", append=True, **summed)["id"]
    for panel in map(outlay.read, ids.values()):
        rows = rows_of(outlay, panel)
        assert (set(rows["customer"].drop_nulls()), rows.height) == ({"bo@x.com"}, panel["rows"])
        assert "ann@" not in str(panel).lower()


def test_a_schedule_joins_the_newest_version_of_each_table(outlay):
    shop, cut = simulate(), "2025-07-20"
    few = pl.col("Email").str.contains("[12]@")
    orders, contacts = shop.orders.filter(few), shop.contacts.filter(few).drop("Channel")
    tables = {
        "orders": (orders, pl.col("Created at") < cut),
        "contacts": (contacts, pl.col("Sent at").cast(pl.String) < cut),
    }
    ids = {
        kind: outlay.upload(rows.filter(early), kind, f"live {kind}")["id"]
        for kind, (rows, early) in tables.items()
    }
    panel = outlay.join(name="live", period="month", costs={"postcard": 0.8}, end="2025-06-30", **ids)
    scenario = outlay.solve(outlay.fit("portfolio", panel["id"])["id"], {"discount": 0.95, "margin": 0.4})
    schedule = outlay.post(
        "/schedules", json={"scenario": scenario["id"], "cron": "0 0 1 1 *", "publish": "never"}
    )
    for kind, (rows, early) in tables.items():
        outlay.upload(rows.filter(~early), name=f"live {kind}", append=True)

    for _ in range(2):
        outlay.wait(outlay.post(f"/schedules/{schedule['id']}/run")["job"])

    run = outlay.get(f"/schedules/{schedule['id']}/runs")["items"][0]
    fitted = outlay.read(run["panel"])
    assert (fitted["version"], fitted["layout"]["periods"]["last"]) == (2, "2025-12-01")
    assert "coverage" in statuses(outlay.read(run["scenario"]))
