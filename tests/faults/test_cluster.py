"""An accepted job ends exactly once, whatever happens to the cluster's processes and servers."""

import os
import signal
import time
from contextlib import ExitStack

import psutil
import psycopg
import pytest
import redis

from app.broker.connection import make_celery
from app.broker.dispatch import RUN_JOB
from app.config.settings import Settings
from app.store.policies import DEADLINE_SECONDS
from tests.support.calls import closed_gate, ended, reaches, refusal, submit, toy_model
from tests.support.processes import PATIENCE, deployment, kill_tree, wait_until
from tests.support.servers import frozen, own_servers, require_programs
from tests.support.watching import QUICK, commits, log_lines, policy_readers, process_running


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    require_programs("initdb", "redis-server")
    environment = {**QUICK, "OUTLAY_MAX_ATTEMPTS": "2", "OUTLAY_DRAIN_SECONDS": "10"}
    folder = tmp_path_factory.mktemp("cluster")
    with (
        own_servers() as (postgres, broker),
        deployment("cluster", folder, 2, postgres.url, broker.url, toy=True, **environment) as running,
    ):
        running.postgres, running.broker = postgres, broker
        running.model = toy_model(running.client)
        running.client.publish(running.client.solve(running.model, {})["id"])
        yield running


@pytest.fixture
def client(cluster):
    """Throughout each test, `/policy` must give whole answers."""
    with policy_readers(cluster.url) as seen:
        yield cluster.client
    assert set(seen) == {"whole"}


def query(cluster, statement):
    with psycopg.connect(cluster.environment["OUTLAY_DATABASE_URL"]) as connection:
        return connection.execute(statement).fetchone()[0]


def stray_rows(cluster):
    return query(
        cluster,
        "SELECT count(*) FROM policy_rows r WHERE NOT EXISTS (SELECT FROM scenarios WHERE bundle = r.bundle)",
    )


def assert_done_once(cluster, accepted, attempts):
    job = ended(cluster.client, accepted["job"])
    assert (job["status"], job["attempts"]) == ("succeeded", attempts)
    assert cluster.client.decisions(accepted["id"]).count(b"\n") == 3
    cluster.client.publish(accepted["id"])
    assert cluster.client.policy("a/b")["toy"]["scenario"] == accepted["id"]
    assert wait_until(lambda: commits(cluster)[job["id"]]) == 1


def replace_worker(cluster, worker):
    cluster.workers.remove(worker)
    cluster.start_worker()


def occupy_every_worker(cluster):
    """Run one job on each at once, and give their processes."""
    with closed_gate() as gate:
        accepted = [submit(cluster.client, cluster.model, gate=gate) for _ in cluster.workers]
        for each in accepted:
            reaches(cluster.client, each["job"], "solving")
    for each in accepted:
        assert_done_once(cluster, each, attempts=1)
    return {process_running(cluster, each["job"]) for each in accepted}


def worker_of(cluster, job):
    parent = psutil.Process(process_running(cluster, job)).ppid()
    return next(worker for worker in cluster.workers if worker.pid == parent)


def test_a_large_job_is_shared_between_workers(cluster, client):
    wait_until(lambda: client.solve(cluster.model, {"parts": 4})["result"]["processes"] == 2)

    assert query(cluster, "SELECT count(*) FROM job_parts") == 0
    assert cluster.run("worker", "--check").returncode == 0


def test_a_worker_killed_in_mid_solve(cluster, client):
    with closed_gate() as gate:
        accepted = submit(client, cluster.model, gate=gate, share=0.2)
        reaches(client, accepted["job"], "solving")
        worker = worker_of(cluster, accepted["job"])

        kill_tree(worker.pid)
    replace_worker(cluster, worker)

    assert_done_once(cluster, accepted, attempts=2)


def test_a_worker_killed_in_mid_write(cluster, client):
    with closed_gate() as gate:
        accepted = submit(client, cluster.model, write_gate=gate, share=0.3)
        wait_until(lambda: stray_rows(cluster))

        os.kill(process_running(cluster, accepted["job"]), signal.SIGKILL)

        refusal(client.http.get(f"/policy/007?scenario={accepted['id']}"), 409)
    assert_done_once(cluster, accepted, attempts=2)
    wait_until(lambda: not stray_rows(cluster), what="the sweeping of the dead worker's rows")


def test_a_stalled_worker_that_wakes_changes_nothing(cluster, client, tmp_path):
    (gate := tmp_path / "gate").touch()
    accepted = submit(client, cluster.model, write_gate=str(gate), share=0.4)
    wait_until(lambda: stray_rows(cluster))

    with frozen(process_running(cluster, accepted["job"])):
        gate.unlink()
        job = ended(client, accepted["job"])
    wait_until(lambda: any(line.get("reason") == "given to another worker" for line in log_lines(cluster)))

    assert ended(client, accepted["job"]) == job
    assert_done_once(cluster, accepted, attempts=2)


def test_a_message_delivered_twice(cluster, client):
    accepted = submit(client, cluster.model, seconds=1)
    settings = Settings(
        broker_url=cluster.broker.url, broker_prefix=cluster.environment["OUTLAY_BROKER_PREFIX"]
    )
    with make_celery(settings) as celery:
        for _ in range(3):
            celery.send_task(RUN_JOB, (accepted["job"],))
        ended(client, accepted["job"])
        celery.send_task(RUN_JOB, (accepted["job"],))
    client.solve(cluster.model, {})

    assert_done_once(cluster, accepted, attempts=1)


def test_a_job_that_kills_its_worker_every_time(cluster, client):
    job = ended(client, submit(client, cluster.model, fault="die")["job"])

    assert (job["status"], job["attempts"]) == ("failed", 2)
    assert "each of 2 attempts" in job["error"]
    assert_done_once(cluster, submit(client, cluster.model), attempts=1)


def test_cancel_and_time_limits_stop_a_solve_that_never_looks_up(cluster, client):
    cancelled = submit(client, cluster.model, fault="hang")["job"]
    reaches(client, cancelled, "hanging")
    late = submit(client, cluster.model, time_limit=0.5, fault="hang")["job"]

    client.post(f"/jobs/{cancelled}/cancel")

    assert ended(client, cancelled)["status"] == "cancelled"
    assert "time limit" in ended(client, late)["error"]
    wait_until(lambda: not psutil.pid_exists(process_running(cluster, cancelled)))


def test_redis_down_at_submit(cluster, client):
    cluster.broker.stop()
    accepted = submit(client, cluster.model)
    assert "broker" in refusal(client.http.get("/readyz"), 503)
    assert client.get(f"/jobs/{accepted['job']}", wait=0.5)["status"] == "queued"

    cluster.broker.start()

    assert_done_once(cluster, accepted, attempts=1)
    wait_until(lambda: client.http.get("/readyz").is_success)


def test_redis_frozen(cluster, client):
    with frozen(cluster.broker.process.pid):
        accepted = submit(client, cluster.model)
        assert "broker" in refusal(client.http.get("/readyz"), 503)

    assert_done_once(cluster, accepted, attempts=1)


def test_a_worker_whose_acknowledgement_was_lost_goes_on_taking_jobs(cluster, client):
    def lost():
        return sum(line["message"].startswith("Couldn't ack") for line in log_lines(cluster))

    before, unacknowledged = lost(), cluster.environment["OUTLAY_BROKER_PREFIX"] + "unacked"
    with redis.Redis.from_url(cluster.broker.url) as broker, ExitStack() as children:
        # A message is acknowledged when a job process takes it, so those wait until Redis is frozen.
        for process in occupy_every_worker(cluster):
            children.enter_context(frozen(process))
        held = set(broker.hkeys(unacknowledged))
        accepted = submit(client, cluster.model)
        wait_until(lambda: set(broker.hkeys(unacknowledged)) - held)
        with frozen(cluster.broker.process.pid):
            children.close()
            wait_until(lambda: lost() > before)

    assert_done_once(cluster, accepted, attempts=1)
    assert len(occupy_every_worker(cluster)) == len(cluster.workers)


def test_redis_emptied(cluster, client):
    with closed_gate() as gate, redis.Redis.from_url(cluster.broker.url) as broker:
        accepted = [submit(client, cluster.model, gate=gate) for _ in cluster.workers]
        for each in accepted:
            reaches(client, each["job"], "solving")
        accepted += [submit(client, cluster.model) for _ in range(3)]
        wait_until(lambda: broker.llen(cluster.environment["OUTLAY_BROKER_PREFIX"] + "jobs") >= 3)
        broker.flushall()

    for each in accepted:
        assert_done_once(cluster, each, attempts=1)


def test_postgres_restarted(cluster):
    client = cluster.client
    with policy_readers(cluster.url) as seen, closed_gate() as gate:
        accepted = submit(client, cluster.model, gate=gate)
        reaches(client, accepted["job"], "solving")

        stopped = time.monotonic()
        cluster.postgres.stop()
        assert "database" in refusal(client.http.get("/readyz"), 503)
        assert client.get("/healthz") == {"status": "ok"}
        cluster.postgres.start()
        wait_until(lambda: client.http.get("/policy/007").is_success)
        outage = time.monotonic() - stopped

    # `/policy` waits out a restart, but a busy machine may take longer over one than it waits.
    assert set(seen) <= ({"whole"} if outage < DEADLINE_SECONDS - 1 else {"whole", 503})
    attempts = ended(client, accepted["job"])["attempts"]
    assert_done_once(cluster, accepted, attempts)


def test_the_api_killed(cluster):
    request = {
        "json": {"model": cluster.model, "settings": {"seconds": 1}},
        "headers": {"Idempotency-Key": "k"},
    }
    accepted = cluster.client.http.post("/scenarios", **request).json()

    kill_tree(cluster.api.pid)
    cluster.api.wait()
    cluster.start_api()

    assert cluster.client.http.post("/scenarios", **request).json() == accepted
    assert_done_once(cluster, accepted, attempts=1)


def test_sigterm_finishes_a_short_job_and_hands_back_a_long_one(cluster, client):
    long = submit(client, cluster.model, seconds=600)
    reaches(client, long["job"], "solving")
    # Whichever worker the broker favours, no short job is left waiting behind the long one.
    for _ in range(5):
        assert_done_once(cluster, submit(client, cluster.model), attempts=1)
    with closed_gate() as gate:
        short = submit(client, cluster.model, gate=gate)
        reaches(client, short["job"], "solving")

        for worker in cluster.workers:
            worker.terminate()

    assert [worker.wait(PATIENCE) for worker in cluster.workers] == [0, 0]
    assert_done_once(cluster, short, attempts=1)
    job = client.get(f"/jobs/{long['job']}")
    assert (job["status"], job["attempts"]) == ("queued", 0)
    # A worker that an earlier test killed counts until its lease ends.
    wait_until(lambda: "No worker" in client.http.get("/readyz").text)
    assert cluster.run("worker", "--check", check=False).returncode == 1
