import json
import subprocess
import sys
from types import SimpleNamespace

import httpx
import polars as pl
import pytest

from app.client import Client, JobFailedError, ServiceError, UnreachableError

FRAME = pl.DataFrame({"customer": ["a/b ?#%", "..", "007"], "period": [1, 1, 1], "value": [10.0, 20.0, 30.0]})


@pytest.fixture
def pauses(monkeypatch):
    """The pauses between attempts, which are noted instead of slept."""
    noted = []
    monkeypatch.setattr("outlay.client.time", SimpleNamespace(sleep=noted.append))
    return noted


@pytest.fixture(scope="module")
def model(outlay):
    return outlay.fit("toy", outlay.upload(FRAME, "toys")["id"])


def scripted(*replies, **options):
    """A client whose service gives these replies in turn, and the requests that it got."""
    requests = []

    def answer(request):
        requests.append(request)
        reply = replies[min(len(requests), len(replies)) - 1]
        if isinstance(reply, Exception):
            raise reply
        return reply

    return Client(transport=httpx.MockTransport(answer), **options), requests


class LosesFirstReply(httpx.HTTPTransport):
    lost = False

    def handle_request(self, request):
        response = super().handle_request(request)
        if not self.lost:
            self.lost = True
            response.close()
            raise httpx.ReadError("lost")
        return response


class PandasLike:
    """The two members of a pandas frame that the client uses."""

    index = SimpleNamespace(names=[None])

    def to_csv(self, path, index):
        assert not index
        FRAME.write_csv(path)


def test_every_kind_of_source_gives_the_same_panel(outlay, tmp_path):
    path = tmp_path / "panel.csv"
    FRAME.write_csv(path)

    panels = [
        outlay.upload(source, "toys")
        for source in (path, str(path), path.read_bytes(), FRAME, FRAME.lazy(), PandasLike())
    ]

    assert {panel["rows"] for panel in panels} == {3}
    assert len({outlay.request("GET", f"/panels/{panel['id']}/rows").content for panel in panels}) == 1
    with pytest.raises(TypeError, match="not a list"):
        outlay.upload([1, 2])
    with pytest.raises(FileNotFoundError):
        outlay.upload(tmp_path / "absent.csv")


def test_an_upload_whose_reply_is_lost_is_stored_once(outlay, tmp_path, pauses):
    FRAME.write_csv(tmp_path / "panel.csv")
    with Client(outlay.url, transport=LosesFirstReply()) as flaky:
        panel = flaky.upload(tmp_path / "panel.csv", "toys", "retried")

    assert len(pauses) == 1
    assert [found["id"] for found in outlay.items("panels", name="retried")] == [panel["id"]]


def test_a_busy_service_is_asked_again_when_it_says(pauses):
    busy = httpx.Response(429, json={"detail": "Slow down."}, headers={"Retry-After": "7"})
    client, requests = scripted(busy, httpx.Response(503), httpx.Response(200, json={"id": 1}), key="secret")

    assert client.post("/models", json={}) == {"id": 1}
    assert pauses[0] == 7
    assert len({request.headers["Idempotency-Key"] for request in requests}) == 1
    assert [request.headers["Authorization"] for request in requests] == ["Bearer secret"] * 3

    client.post("/models", json={})
    assert requests[-1].headers["Idempotency-Key"] != requests[0].headers["Idempotency-Key"]


@pytest.mark.parametrize(
    ("reply", "attempts", "error", "message"),
    [
        (httpx.Response(503, json={"detail": "Down."}), 3, ServiceError, "Down."),
        (httpx.ConnectError("refused"), 3, UnreachableError, "No answer from .*refused"),
        (httpx.Response(422, json={"detail": "Bad."}), 1, ServiceError, "Bad."),
        (httpx.Response(500, text="<h1>Oops</h1>"), 1, ServiceError, "500 Internal Server Error"),
        (httpx.Response(429, headers={"Retry-After": "3600"}), 1, ServiceError, "429"),
        (httpx.Response(301, headers={"Location": "/moved"}), 1, ServiceError, "301 .* /moved"),
        (httpx.Response(200, text="<html>"), 1, ServiceError, "not JSON"),
    ],
)
def test_only_passing_faults_are_retried(pauses, reply, attempts, error, message):
    client, requests = scripted(reply, retries=2)

    with pytest.raises(error, match=message):
        client.get("/models")
    assert len(requests) == attempts


def test_a_body_that_cannot_be_read_twice_is_not_sent_twice(pauses):
    client, requests = scripted(httpx.Response(503))

    with pytest.raises(ServiceError):
        client.post("/panels", content=iter([b"a,b\n"]))
    assert len(requests) == 1


def test_a_broken_download_leaves_the_old_file(tmp_path, pauses):
    def cut_short():
        yield b"half"
        raise httpx.ReadError("cut")

    target = tmp_path / "decisions.csv"
    target.write_text("old")
    client, _ = scripted(httpx.Response(200, content=cut_short()), retries=0)

    with pytest.raises(UnreachableError):
        client.save_decisions("scenario_1", target)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("decisions.csv", "old")]


def test_errors_carry_the_message_of_the_service(outlay, model):
    with pytest.raises(ServiceError, match=r"settings\.share") as refused:
        outlay.solve(model["id"], {"share": "much"})
    with pytest.raises(JobFailedError, match="The toy refuses") as failed:
        outlay.solve(model["id"], {"fault": "refuse"})

    assert (refused.value.status, refused.value.errors[0]["field"]) == (422, "settings.share")
    assert failed.value.job["status"] == "failed"


def test_a_job_can_be_watched_given_up_on_and_cancelled(outlay, model):
    job = outlay.post("/scenarios", json={"model": model["id"], "settings": {"seconds": 60}})["job"]
    seen = []

    with pytest.raises(TimeoutError):
        outlay.wait(job, 0, watch=seen.append)
    outlay.cancel(job)
    with pytest.raises(JobFailedError):
        outlay.wait(job, watch=seen.append)

    assert seen[0]["status"] in ("queued", "running")
    assert seen[-1]["status"] == "cancelled"


def test_decisions_are_read_singly_in_batches_and_into_files(outlay, model, tmp_path):
    scenario = outlay.solve(model["id"], {"share": 0.5})["id"]
    outlay.publish(scenario)
    expected = dict(zip(FRAME["customer"], FRAME["value"] / 2, strict=True))

    batch = outlay.policies([*expected, "nobody", {"customer": "007", "state": 2}], batch=2)
    parquet = pl.read_parquet(outlay.save_decisions(scenario, tmp_path / "d.parquet"))
    lines = outlay.save_decisions(scenario, tmp_path / "d.jsonl").read_text().splitlines()

    assert {name: outlay.policy(name)["toy"]["effort"] for name in expected} == expected
    assert [policy["toy"]["effort"] for policy in batch["policies"]] == [*expected.values(), 1]
    assert batch["unknown"] == ["nobody"]
    assert dict(parquet.select("customer", "effort").rows()) == expected
    assert {row["customer"]: row["effort"] for row in map(json.loads, lines)} == expected


def test_lists_are_followed_across_pages(outlay):
    made = [outlay.upload(FRAME, "toys", "paged")["id"] for _ in range(4)]
    outlay.delete(made.pop())

    assert [panel["id"] for panel in outlay.items("panels", name="paged", limit=2)] == made[::-1]
    assert outlay.read(made[0])["version"] == 1


def test_the_client_loads_no_data_library():
    script = "import sys, app.client; print(*{'polars', 'pandas', 'numpy', 'fastapi'} & set(sys.modules))"

    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def test_under_its_first_name_tables_are_csv_and_results_are_plain(outlay, model):
    scenario = outlay.solve(model["id"])
    outlay.publish(scenario["id"], market="first", holdout=0.5)

    assert type(model) is type(scenario) is dict
    assert outlay.decisions(scenario["id"]).startswith(b"customer,")
    assert outlay.table(model["id"], "customers").startswith(b"customer,mean\n")
    assert outlay.assignments("first").startswith(b"customer,")
