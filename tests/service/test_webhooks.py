import base64
from datetime import timedelta

import pytest
import sqlalchemy as sa
from standardwebhooks import WebhookVerificationError

from app.config.settings import Settings
from app.store import events, tables, webhooks
from app.store.database import now
from app.vocabulary.errors import SetupError
from tests.support.calls import ended, refusal, submit, toy_model
from tests.support.processes import deployment, kill_tree, wait_until
from tests.support.receiver import SECRET, receiving
from tests.support.service import running_service
from tests.support.watching import QUICK

NEXT_SECRET = "whsec_" + base64.b64encode(b"n" * 24).decode()


@pytest.fixture
def receiver():
    with receiving() as running:
        yield running


def sending(settings, *receivers, **more):
    asked = {"webhook_urls": " ".join(one.url for one in receivers), "webhook_secret": SECRET}
    return running_service(Settings(**settings.model_dump() | asked | {"webhook_retry_seconds": 0.01} | more))


def published(service):
    return service.publish(service.solve(toy_model(service), {})["id"])


def webhook_with(service, status):
    return wait_until(lambda: service.get("/webhooks", status=status)["items"], what=status)[0]


def test_each_kind_of_event_arrives_signed_with_every_secret(settings, receiver):
    with sending(settings, receiver, webhook_secret=f"{SECRET} {NEXT_SECRET}") as service:
        live = published(service)
        body = {"scenario": live["scenario"], "cron": "0 3 1 7 *", "publish": "never"}
        schedule = service.post("/schedules", json=body)["id"]
        service.wait(service.post(f"/schedules/{schedule}/run")["job"])
        late = ended(service, submit(service, toy_model(service), time_limit=1e-9, seconds=60)["job"])
        rows = "".join(f"c{n},1,{n % 7 + 50 * (n % 2)},{'ab'[n % 2]}\n" for n in range(400))
        panel = service.upload(f"customer,period,value,arm\n{rows}".encode(), "customers")["id"]
        readout = service.post("/readouts", json={"panel": panel, "arm": "arm", "control": "a", "start": 1})[
            "id"
        ]

        [publication], [held] = receiver.heard("scenario.published"), receiver.heard("run.held")
        [failure], [verdict] = receiver.heard("job.failed"), receiver.heard("readout.completed")

        assert (publication["publication"], publication["market"]) == (live["id"], "default")
        assert (held["schedule"], held["reasons"]) == (schedule, ["The schedule is set never to publish."])
        assert (failure["job"], failure["error"]) == (late["id"], late["error"])
        assert (verdict["readout"], verdict["verdict"]) == (readout, "gain")
        assert receiver.events(NEXT_SECRET) == receiver.events()
        assert {one["id"] for one in service.get("/webhooks")["items"]} == set(receiver.events())
        with pytest.raises(WebhookVerificationError):
            receiver.events("whsec_" + base64.b64encode(b"x" * 24).decode())


def test_a_refusing_receiver_is_tried_again_and_holds_up_nothing(settings, receiver):
    receiver.status = 307
    with receiving() as other, sending(settings, receiver, other, max_queued_jobs=1) as service:
        published(service)
        wait_until(lambda: len(receiver.requests) >= 3)
        other.heard("scenario.published")
        service.wait(service.post("/erasures", json={"customer": "007"})["job"])
        waiting = webhook_with(service, "queued")
        assert waiting["error"].endswith("answered 307.")
        assert "outlay_queue_depth 0.0" in service.http.get("/metrics").text
        with service.runner.database.read() as connection:
            stored = [connection.execute(sa.select(one)).all() for one in tables.metadata.tables.values()]
        assert "hidden" not in repr(stored)

        receiver.status = 200

        assert ended(service, waiting["job"])["status"] == "succeeded"
        assert list(receiver.events()) == [waiting["id"]]
        assert len({body for _, body in receiver.requests}) == 1


def test_one_that_was_given_up_can_be_sent_again_while_its_address_is_known(settings, receiver, monkeypatch):
    monkeypatch.setattr(webhooks, "MOST_ATTEMPTS", 2)
    receiver.status = 500
    with sending(settings, receiver, webhook_events="scenario.published") as service:
        published(service)
        ended(service, submit(service, toy_model(service), time_limit=1e-9, seconds=60)["job"])
        failed = webhook_with(service, "failed")
        assert len(receiver.requests) == 2
        receiver.status = 200
        service.resend(failed)
        assert webhook_with(service, "succeeded")["id"] == failed["id"]
        assert len(service.get("/webhooks")["items"]) == 1

    with running_service(settings, worker=False) as service:
        with service.runner.database.write() as connection:
            connection.execute(tables.receivers.update().values(seen_at=now(connection) - timedelta(days=2)))
            webhooks.tidy(connection)
        assert "no longer" in refusal(service.http.post(f"/webhooks/{failed['id']}/resend"), 409)
        with service.runner.database.write() as connection:
            connection.execute(tables.jobs.update().values(finished_at=now(connection) - timedelta(days=31)))
            webhooks.tidy(connection)
        assert service.get("/webhooks")["items"] == service.get("/jobs", kind="webhook")["items"] == []


def test_an_erasure_reaches_a_stored_event(settings, receiver):
    with sending(settings, receiver) as service:
        with service.runner.database.write() as connection:
            events.emit(connection, "job.failed", error="The customer 'c-1042' has no rows.")
        service.wait(service.post("/erasures", json={"customer": "c-1042"})["job"])
        assert service.get("/webhooks")["items"][0]["data"] == {"error": "The customer (erased) has no rows."}


def test_one_on_its_way_when_everything_is_killed_is_sent_after_the_restart(receiver, tmp_path):
    receiver.answering.clear()
    environment = {**QUICK, "OUTLAY_WEBHOOK_URLS": receiver.url, "OUTLAY_WEBHOOK_SECRET": SECRET}
    with deployment("embedded", tmp_path, toy=True, **environment) as running:
        live = published(running.client)
        receiver.heard("scenario.published")
        kill_tree(running.api.pid)
        running.api.wait()
        receiver.requests.clear()
        receiver.answering.set()

        running.start_api()

        assert receiver.heard("scenario.published")[0]["publication"] == live["id"]
        webhook_with(running.client, "succeeded")


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"webhook_urls": "file:///hook"}, "Address 1"),
        ({"webhook_urls": "http://127.0.0.1:port/"}, "Address 1"),
        ({"webhook_urls": "http://127.0.0.1/"}, "needs OUTLAY_WEBHOOK_SECRET"),
        ({"webhook_urls": "http://127.0.0.1/", "webhook_secret": "whsec_c2hvcnQ="}, "24 to 64 bytes"),
        ({"webhook_events": "job.done"}, "job.done"),
    ],
)
def test_a_bad_setting_is_refused_at_start(given, said):
    with pytest.raises(SetupError, match=said):
        Settings(**given)
