"""`Client` and `AsyncClient` do the same, so each test runs on both."""

import asyncio
import inspect
from html.parser import HTMLParser

import httpx
import pandas as pd
import polars as pl
import pytest

from outlay import AsyncClient, Client, JobFailedError, ServiceError, UnreachableError, frames
from tests.support.calls import closed_gate

FRAME = pl.DataFrame({"customer": ["007", "a/b"], "period": [1, 1], "value": [10.0, 30.0]})
EFFORTS = {"007": 5.0, "a/b": 15.0}


class Awaited:
    """An `AsyncClient` whose every call is run to its end."""

    def __init__(self, client, runner):
        self.client, self.runner = client, runner

    def __getattr__(self, name):
        async def call(*arguments, **keywords):
            found = getattr(self.client, name)(*arguments, **keywords)
            return [one async for one in found] if inspect.isasyncgen(found) else await found

        return lambda *arguments, **keywords: self.runner.run(call(*arguments, **keywords))


@pytest.fixture(params=["blocking", "awaited"])
def connect(request, outlay):
    made = []
    with asyncio.Runner() as runner:

        def connect(**options):
            is_blocking = request.param == "blocking"
            client = (Client if is_blocking else AsyncClient)(outlay.url, **options)
            made.append(client.close if is_blocking else lambda: runner.run(client.aclose()))
            return client if is_blocking else Awaited(client, runner)

        yield connect
        for close in made:
            close()


def solved(client, name=None):
    return client.solve(client.fit("toy", client.upload(FRAME, "toys", name)), {"share": 0.5}, name)


def test_the_twins_have_the_same_methods_with_the_same_parameters():
    def methods(twin):
        found = inspect.getmembers(twin, inspect.isfunction)
        return {name: inspect.signature(method) for name, method in found if name[0] != "_"}

    blocking, awaited = methods(Client), methods(AsyncClient)
    awaited["close"] = awaited.pop("aclose")

    assert blocking == awaited


def test_a_frame_becomes_live_decisions(connect, tmp_path):
    client = connect()
    scenario = solved(client)
    live = client.publish(scenario, market="north")

    assert dict(client.decisions(scenario).select("customer", "effort").rows()) == EFFORTS
    assert (
        client.decisions(scenario, "csv") == client.save_decisions(scenario, tmp_path / "d.csv").read_bytes()
    )
    assert client.table(scenario["model"], "customers")["mean"].to_list() == [10, 30]
    assert client.rows(client.read(scenario["model"])["panel"])["value"].to_list() == [10, 30]
    assert client.policy("a/b", market="north")["toy"]["effort"] == 15
    assert client.policies(["007", "nobody"], scenario=scenario)["unknown"] == ["nobody"]
    assert scenario["id"] in [one["id"] for one in client.items("scenarios", limit=1)]
    assert client.headline(scenario)["summary"] == scenario["result"]["summary"]
    assert not client.withdraw(live)["live"]


@pytest.mark.parametrize("has_polars", [True, False])
def test_pandas_frames_keep_ids_as_text(connect, monkeypatch, has_polars):
    monkeypatch.setattr(frames, "find_spec", lambda name: has_polars or name == "pandas")
    client = connect(frames="pandas")
    panel = client.upload(pd.DataFrame(FRAME.to_dict(as_series=False)).set_index("customer"), "toys")
    decisions = client.decisions(client.solve(client.fit("toy", panel), {"share": 0.5}))

    assert decisions.set_index("customer")["effort"].to_dict() == EFFORTS


def test_wrong_arguments_are_named(connect, monkeypatch):
    monkeypatch.setattr(frames, "find_spec", lambda name: None)

    with pytest.raises(ModuleNotFoundError, match="pip install polars"):
        connect().decisions("scenario_1")
    with pytest.raises(ValueError, match="not 'arrow'"):
        connect(frames="arrow")
    with pytest.raises(TypeError, match="Give an id"):
        connect().solve(FRAME)


def test_schedules_and_upkeep(connect):
    client = connect()
    scenario = solved(client, "scheduled")
    schedule = client.schedule(scenario, "0 3 1 7 *", market="south", publish="always")
    run = client.run(schedule)

    assert [one["publication"] for one in client.runs(schedule)] == [run["publication"]]
    assert client.policy("007", market="south")["toy"]["scenario"] == run["scenario"]
    assert (client.pause(schedule)["paused"], client.resume(schedule)["paused"]) == (True, False)
    client.delete(schedule)
    assert client.erase("007")["status"] == "succeeded"
    assert client.decisions(scenario)["customer"].to_list() == ["a/b"]
    assert set(client.prune(365).values()) == {0}
    assert "toy" in [engine["name"] for engine in client.engines()]
    assert "outlay_workers 1" in client.metrics()
    assert (client.alive(), client.ready(), client.ready("reads")) == (True, True, True)


def test_refusals_failures_and_lost_replies(connect):
    keys = []

    def lose(request):
        keys.append(request.headers.get("Idempotency-Key"))
        raise httpx.ReadError("lost")

    client, cut_off = connect(), connect(retries=1, transport=httpx.MockTransport(lose))
    model = solved(client)["model"]

    with pytest.raises(ServiceError, match=r"settings\.share"):
        client.solve(model, {"share": "much"})
    with pytest.raises(JobFailedError, match="The toy refuses"):
        client.solve(model, {"fault": "refuse"})
    with pytest.raises(UnreachableError, match="lost"):
        cut_off.upload(FRAME, "toys")
    assert keys[0]
    assert keys == [keys[0]] * 2
    assert not cut_off.alive()


class Tags(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_a_result_shows_its_report_in_which_a_name_stays_text(connect):
    name = '"></iframe><script>alert(1)</script>'
    scenario = solved(connect(reports=True), name)

    [(tag, frame)] = Tags(scenario._repr_html_()).tags
    page = Tags(frame["srcdoc"])

    assert (tag, frame["sandbox"]) == ("iframe", "")
    assert name in page.text
    assert "script" not in dict(page.tags)


def test_without_its_report_a_result_shows_its_summary_as_text(connect):
    scenario = solved(connect())
    scenario["result"]["summary"] = "<b>Spend</b>"

    assert scenario._repr_html_() == "<p>&lt;b&gt;Spend&lt;/b&gt;</p>"


def test_a_wait_holds_up_no_other_task_and_the_blocking_client_works_in_a_loop(outlay):
    async def both():
        async with AsyncClient(outlay.url) as awaited:
            panel, seen = await awaited.upload(FRAME, "toys"), asyncio.Event()
            with closed_gate() as gate:
                fit = asyncio.create_task(
                    awaited.fit("toy", panel, {"gate": gate}, watch=lambda _: seen.set())
                )
                await seen.wait()
                with Client(outlay.url) as blocking:
                    assert blocking.read(panel)["rows"] == 2
                assert not fit.done()
            return await fit

    assert asyncio.run(both())["status"] == "succeeded"
