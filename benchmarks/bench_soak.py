"""Jobs under random kills.

200 one-second jobs of a toy engine are sent, with retries under an `Idempotency-Key`, while a random
process is killed every few seconds: the API, a worker, or its job process. Leases are shortened to
3 seconds and attempts are not capped. A job is lost unless it ends with a whole result, and doubled if
its request made two scenarios or two workers committed it. Recovery is timed apart, at default settings.
"""

import os
import random
import signal
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import psutil

from benchmarks.harness import Figure
from tests.support.calls import MEANS, reaches, submit, toy_model
from tests.support.processes import Deployment, deployment, kill_tree, wait_until
from tests.support.watching import QUICK, commits, process_running

JOBS = 200
MOST_SECONDS = 900
# The embedded service has one worker, which needs time to start before it can be caught in a job.
SECONDS_BETWEEN_KILLS = {"embedded": (4, 8), "cluster": (2, 4)}


def submit_all(running: Deployment, model: str, deadline: float) -> list[dict]:
    accepted = []
    while len(accepted) < JOBS and time.monotonic() < deadline:
        name = str(len(accepted))
        body = {"model": model, "name": name, "settings": {"seconds": 0.5, "write_seconds": 0.5}}
        with suppress(httpx.TransportError):
            reply = running.client.http.post("/scenarios", json=body, headers={"Idempotency-Key": name})
            accepted.append(reply.raise_for_status().json())
        time.sleep(0.1)
    return accepted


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
    environment = {**QUICK, "OUTLAY_MAX_ATTEMPTS": "1000"}
    with (
        tempfile.TemporaryDirectory() as folder,
        deployment(mode, folder, 2, toy=True, **environment) as running,
    ):

        def busy() -> bool:
            return any(
                running.client.get("/jobs", status=status, limit=1)["items"]
                for status in ("queued", "running")
            )

        with ThreadPoolExecutor(1) as pool:
            submitting = pool.submit(submit_all, running, toy_model(running.client), deadline)
            while (not submitting.done() or busy()) and time.monotonic() < deadline:
                time.sleep(rng.uniform(*SECONDS_BETWEEN_KILLS[mode]))
                with suppress(psutil.NoSuchProcess):
                    kill_one(running, rng)
                    kills += 1
        lost = JOBS - sum(is_whole(running, accepted["id"]) for accepted in submitting.result())
        names = Counter(item["name"] for item in running.client.get("/scenarios", limit=1000)["items"])
        doubled = sum(count > 1 for count in [*names.values(), *commits(running).values()])
        retried = sum(job["attempts"] > 1 for job in running.client.get("/jobs", limit=1000)["items"])
    measured = f"{lost} lost, {doubled} doubled; {kills} kills made {retried} jobs run again"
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
