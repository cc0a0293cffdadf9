"""Jobs under random kills.

200 jobs are sent, with retries under an `Idempotency-Key`, while a random process is killed every few
seconds: the API, a worker, or its job process. In every five, two are one-second solves of a toy engine, and
the others a scheduled run that publishes, a read-out and an erasure. Publications and read-outs each send a
webhook. Leases are shortened to 8 seconds and attempts are not capped. A job is lost unless its whole effect
is there, with its webhook, and doubled if it had that effect twice or two workers committed it. Recovery is
timed apart, at default settings.
"""

import os
import random
import signal
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import httpx
import psutil

from benchmarks.harness import Figure
from tests.support.calls import MEANS, reaches, submit, toy_model
from tests.support.processes import Deployment, deployment, kill_tree, wait_until
from tests.support.receiver import SECRET, Receiver, receiving
from tests.support.watching import QUICK, commits, process_running

JOBS = 200
MOST_SECONDS = 1500
# The embedded service has one worker, which needs time to start before it can be caught in a job.
SECONDS_BETWEEN_KILLS = {"embedded": (4, 8), "cluster": (2, 4)}
SLOW = {"seconds": 0.5, "write_seconds": 0.5}
KINDS = ("solve", "run", "solve", "readout", "erasure")
TRIAL = "customer,period,value,arm\n" + "".join(
    f"t{n},1,{n % 7 + 50 * (n % 2)},{'ab'[n % 2]}\n" for n in range(20_000)
)
ERASABLE = "customer,period,value\n" + "".join(f"gone{n},1,5\n" for n in range(JOBS))


class Work:
    """The requests of a soak, and how often each had its effect."""

    def __init__(self, running: Deployment, receiver: Receiver) -> None:
        self._running, self._receiver, self._client = running, receiver, running.client
        self._model = toy_model(self._client)
        self._trial = self._client.upload(TRIAL.encode(), name="trial")["id"]
        self._erasable = self._client.upload(ERASABLE.encode(), name="erasable")["id"]
        self._template = self._client.solve(self._model, SLOW)["id"]

    def submit(self, number: int) -> dict:
        kind = KINDS[number % len(KINDS)]
        if kind == "solve":
            return self._post("/scenarios", number, model=self._model, name=str(number), settings=SLOW)
        if kind == "run":
            asked = {"scenario": self._template, "cron": "0 3 1 7 *", "publish": "always"}
            schedule = self._post("/schedules", number, market=str(number), **asked)["id"]
            return self._post(f"/schedules/{schedule}/run", number)
        if kind == "readout":
            return self._post("/readouts", number, panel=self._trial, arm="arm", control="a", start=1)
        return self._post("/erasures", number, customer=f"gone{number}")

    def effects(self, number: int, accepted: dict) -> list[int]:
        """Each should be 1."""
        kind = KINDS[number % len(KINDS)]
        succeeded = self._client.get(f"/jobs/{accepted['job']}")["status"] == "succeeded"
        counts = [succeeded, max(commits(self._running)[accepted["job"]], 1)]
        if kind == "solve":
            made = [one for one in self._all("/scenarios") if one["name"] == str(number)]
            return [*counts, len(made), is_whole(self._running, accepted["id"])]
        if kind == "run":
            made = [one for one in self._all("/publications") if one["market"] == str(number)]
            whole = all(is_whole(self._running, one["scenario"]) for one in made)
            return [*counts, len(made), whole, self._heard("market", str(number))]
        if kind == "readout":
            gained = self._client.get(f"/readouts/{accepted['id']}")["verdict"] == "gain"
            return [*counts, gained, self._heard("readout", accepted["id"])]
        rows = self._client.http.get(f"/panels/{self._erasable}/rows").raise_for_status().text
        return [*counts, f"gone{number}," not in rows]

    def is_open(self) -> bool:
        return any(
            self._client.get(path, status=status, limit=1)["items"]
            for path in ("/jobs", "/webhooks")
            for status in ("queued", "running")
        )

    def _post(self, path: str, number: int, **body: object) -> dict:
        deadline = time.monotonic() + MOST_SECONDS
        while time.monotonic() < deadline:
            time.sleep(0.1)
            with suppress(httpx.TransportError):
                key = {"Idempotency-Key": f"{number} {path}"}
                return self._client.http.post(path, json=body or None, headers=key).raise_for_status().json()
        raise TimeoutError(path)

    def _all(self, path: str) -> list[dict]:
        return self._client.get(path, limit=1000)["items"]

    def _heard(self, field: str, value: str) -> int:
        """A webhook may arrive again under the same id, which counts once."""
        return sum(event["data"].get(field) == value for event in self._receiver.events().values())


def kill_one(running: Deployment, rng: random.Random) -> None:
    top = rng.choice([running.api, *running.workers])
    children = [
        child
        for child in psutil.Process(top.pid).children()
        if child.status() != psutil.STATUS_ZOMBIE and "semaphore_tracker" not in str(child.cmdline())
    ]
    if children and rng.random() < 0.5:
        rng.choice(children).kill()
        return
    kill_tree(top.pid)
    top.wait()
    if top is running.api:
        running.start_api()
    else:
        running.workers.remove(top)
        running.start_worker()


def is_whole(running: Deployment, scenario: str) -> bool:
    asked = {"scenario": scenario, "customers": [{"customer": name} for name in MEANS]}
    reply = running.client.http.post("/policy", json=asked)
    return (
        reply.is_success
        and not reply.json()["unknown"]
        and running.client.decisions(scenario).count(b"\n") == 3
    )


def soak(mode: str) -> Figure:
    rng, kills, deadline = random.Random(0), 0, time.monotonic() + MOST_SECONDS
    with ExitStack() as stack:
        folder, receiver = (
            stack.enter_context(tempfile.TemporaryDirectory()),
            stack.enter_context(receiving()),
        )
        environment = QUICK | {
            "OUTLAY_MAX_ATTEMPTS": "1000",
            "OUTLAY_WEBHOOK_URLS": receiver.url,
            "OUTLAY_WEBHOOK_SECRET": SECRET,
        }
        running = stack.enter_context(deployment(mode, folder, 2, toy=True, **environment))
        work = Work(running, receiver)
        with ThreadPoolExecutor(1) as pool:
            submitting = pool.submit(lambda: list(map(work.submit, range(JOBS))))
            while (not submitting.done() or work.is_open()) and time.monotonic() < deadline:
                time.sleep(rng.uniform(*SECONDS_BETWEEN_KILLS[mode]))
                with suppress(psutil.NoSuchProcess):
                    kill_one(running, rng)
                    kills += 1
        effects = [work.effects(*sent) for sent in enumerate(submitting.result())]
        lost, doubled = sum(min(own) < 1 for own in effects), sum(max(own) > 1 for own in effects)
        jobs = running.client.get("/jobs", limit=1000)["items"]
        again = Counter(job["kind"] for job in jobs if job["attempts"] > 1)
    kinds = ", ".join(f"{count} {kind}" for kind, count in again.most_common())
    measured = f"{lost} lost, {doubled} doubled; {kills} kills made these run again: {kinds}"
    return Figure(f"{JOBS} jobs, {mode}", measured, "0 and 0", lost == doubled == 0)


def recovery(mode: str) -> Figure:
    with tempfile.TemporaryDirectory() as folder, deployment(mode, folder, toy=True) as running:
        job = submit(running.client, toy_model(running.client), seconds=600)["job"]
        reaches(running.client, job, "solving")
        os.kill(process_running(running, job), signal.SIGKILL)
        killed = time.monotonic()
        wait_until(lambda: running.client.get(f"/jobs/{job}", wait=0.5)["attempts"] == 2, 120)
        seconds = time.monotonic() - killed
    return Figure(f"A dead worker's job is running again, {mode}", f"{seconds:.0f} s", "60 s", seconds <= 60)


def run() -> list[Figure]:
    modes = ("embedded", "cluster")
    with ThreadPoolExecutor(2) as pool:
        recoveries = list(pool.map(recovery, modes))
    return [*map(soak, modes), *recoveries]
