"""What the pages say, read without a browser."""

import html
import re

import polars as pl
import pytest

from app.config.settings import Settings
from app.dashboard import results
from app.dashboard.views.contract import Axis, BarChart, Bars, Figure, Line, LineChart, Table, View, Views
from tests.support.service import running_service

MARKUP = '</title></text><script>alert("x")</script>'


def read(client, path, status=200, **query):
    response = client.http.get(path, params=query or None)
    assert response.status_code == status
    assert "default-src 'none'" in response.headers["Content-Security-Policy"]
    assert "<script>" not in response.text
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", response.text)).split())


@pytest.fixture(scope="module")
def scenario(outlay):
    panel = pl.DataFrame({"customer": [f"c{n}" for n in range(3000)], "period": 1, "value": 10.0})
    return outlay.solve(outlay.fit("toy", outlay.upload(panel, "toys")["id"])["id"], {"share": 0.5})


def test_every_empty_page_says_what_to_do(tmp_path):
    wording = {
        "": "What do you want to decide?",
        "/panels": "No data yet",
        "/models": "No models here yet",
        "/scenarios": "No scenarios here yet",
        "/compare": "Nothing to compare yet",
        "/publications": "Nothing is live",
        "/customers": "No customer decisions are live",
        "/schedules": "No schedules yet",
        "/schedules/new": "Nothing to schedule yet",
        "/jobs": "No jobs yet",
    }
    with running_service(Settings(data=tmp_path), worker=False) as empty:
        for path, words in wording.items():
            assert words in read(empty, f"/ui{path}")
        assert empty.http.get("/", follow_redirects=True).url.path == "/ui"


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("/ui/nowhere", 404, "no page at this address"),
        ("/ui/models/<script>", 404, "no model with the id '<script>'"),
        ("/ui/upload?engine=other", 404, "Choose from: portfolio"),
        ("/ui/jobs?cursor=last", 422, "cursor"),
        ("/ui/customers?customer=a&state=nan", 422, "state"),
        ("/ui/customers?customer=a&scenario=gone", 404, "no scenario"),
        ("/ui/compare?first=gone", 404, "no scenario"),
    ],
)
def test_a_wrong_address_gets_a_page_that_says_why(outlay, path, status, words):
    assert words in read(outlay, path, status)


def test_a_page_does_not_grow_with_the_customers(outlay, scenario):
    text = read(outlay, f"/ui/scenarios/{scenario['id']}")

    assert "Decisions 3,000 rows" in text
    assert len(re.findall(r"\bc\d{1,4}\b", text)) == 10


def test_long_lists_come_a_page_at_a_time(outlay):
    for _ in range(26):
        outlay.upload(b"customer,period,value\na,1,1\n", "toys", "many")
    first = outlay.http.get("/ui/panels").text
    older = re.search(r'href="([^"]*cursor=\d+)"', first)[1]

    assert first.count("many, version") == 25
    assert "many, version 1 " in read(outlay, older)


def test_a_customer_is_told_apart_as_held_out_or_unknown(outlay, scenario):
    outlay.publish(scenario["id"], market="north", holdout=0.5)
    parts = outlay.policies((f"c{n}" for n in range(20)), market="north")["policies"]
    by_group = {part["toy"]["holdout"]: part["customer"] for part in parts}

    def look_up(customer, **query):
        return read(outlay, "/ui/customers", customer=customer, market="north", **query)

    assert re.search("In the control group.* Effort 0", look_up(by_group[True]))
    assert "Effort 4" in look_up(by_group[False], state="8", segment="")
    assert "No decision for “nobody”" in look_up("nobody", state="")


def test_all_text_of_a_view_stays_text(outlay, scenario, monkeypatch):
    axis = Axis(MARKUP, MARKUP)
    view = View(
        [Figure(MARKUP, MARKUP, note=MARKUP), Figure("Gain", 1500.4, "money", 1000, 2000)],
        [
            LineChart(MARKUP, axis, axis, [Line(MARKUP, [MARKUP, "b"], [1, 2])] * 2, MARKUP),
            BarChart(MARKUP, axis, axis, [MARKUP], [Bars(MARKUP, [1])] * 2, MARKUP),
            Table(MARKUP, [MARKUP], [[MARKUP]], MARKUP),
        ],
        MARKUP,
    )
    monkeypatch.setattr(results, "views_of", lambda engine: Views(scenario=lambda result: view))
    id = scenario["id"]

    for path in (f"/ui/scenarios/{id}", f"/scenarios/{id}/report", f"/ui/compare?first={id}&second={id}"):
        assert MARKUP in read(outlay, path)
    assert outlay.get(f"/scenarios/{id}/headline")["figures"][1] == {
        "label": "Gain",
        "value": "1,500",
        "range": "1,000 to 2,000",
        "note": "",
    }


def test_a_broken_view_does_not_hide_the_result(outlay, scenario, monkeypatch):
    monkeypatch.setattr(results, "views_of", lambda engine: Views(scenario=lambda result: result.absent))

    assert f"{results.UNDRAWN} Total 15,000" in read(outlay, f"/ui/scenarios/{scenario['id']}")


def test_a_report_is_one_file_that_names_its_sources(outlay, scenario):
    response = outlay.http.get(f"/scenarios/{scenario['id']}/report")
    model = outlay.read(scenario["model"])

    assert response.headers["Content-Disposition"] == f'attachment; filename="{scenario["id"]}.html"'
    assert not re.search(r"<script|<link|\b(src|href)=|url\(|@import", response.text)
    assert all(id in response.text for id in (scenario["id"], model["id"], model["panel"]))
    assert "Means." in read(outlay, f"/models/{model['id']}/report")


def test_what_has_no_result_has_no_report(outlay, scenario):
    accepted = outlay.post("/scenarios", json={"model": scenario["model"], "settings": {"fault": "refuse"}})
    outlay.get(f"/jobs/{accepted['job']}", wait=60)

    for route in ("report", "headline"):
        assert outlay.http.get(f"/scenarios/{accepted['id']}/{route}").status_code == 409
    assert "The toy refuses." in read(outlay, "/ui/jobs")
