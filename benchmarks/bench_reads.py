"""Reading policies.

One web process serves fitted `portfolio` policies for 1,000,000 and for 10,000 customers, in two markets.
`wrk` asks for random customers over 32 connections on loopback, with a key and with request logging on. The
empty route is `/healthz`, which passes the same middleware and then FastAPI's router, which `/policy` skips.
A rate is the median of seven alternating 1-second runs. p99 is on 4 connections: over the whole of an upload
of the million customers, and otherwise for 4 seconds. At rest and in an upload it is the median of five
turns. Each starts after a pause of 20 seconds: a virtual machine that is handing freed memory back to its
host stalls every process, which would make the time at rest look longer than it is.
"""

import os
import re
import signal
import socket
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

from benchmarks.harness import Figure, best_seconds
from tests.support.processes import Deployment, deployment, wait_until
from workers.jobs.portfolio.demo import simulated_panel
from workers.solvers.portfolio.paper.simulate import Market, simulate

LARGE = int(os.environ.get("OUTLAY_BENCH_CUSTOMERS", 1_000_000))
SMALL = 10_000
TURNS, PAUSE_SECONDS = 5, 20
SETTINGS = {"discount": 0.95, "margin": 0.3}
SCRIPT = """
request = function()
  return wrk.format(nil, "/policy/" .. math.random(%d) .. "?market=%d")
end
"""
MILLISECONDS = {"us": 0.001, "ms": 1, "s": 1000}


def write_panel(folder: Path, customers: int) -> Path:
    market = Market(customers=customers, periods=10, effort=(19,), effort_by_state=-0.08)
    simulated_panel(market, simulate(market)).write_csv(path := folder / f"{customers}.csv")
    return path


class Load:
    def __init__(self, running: Deployment, key: str) -> None:
        self._running, self._key = running, key

    def rate(self, customers: int | None) -> float:
        return float(re.search(r"Requests/sec:\s+(\S+)", self._wrk(customers, 32, 1))[1])

    def p99(self, during: Callable[[], object] | None = None) -> float:
        report = self._wrk(LARGE, 4, 600 if during else 4, during)
        amount, unit = re.search(r"99%\s+([\d.]+)(\w+)", report).groups()
        return float(amount) * MILLISECONDS[unit]

    def p99_before_and_in(self, work: Callable[[], object]) -> tuple[float, float]:
        time.sleep(PAUSE_SECONDS)
        return self.p99(), self.p99(work)

    def _wrk(
        self,
        customers: int | None,
        connections: int,
        seconds: int,
        during: Callable[[], object] | None = None,
    ) -> str:
        command = [
            "wrk",
            "-t1",
            f"-c{connections}",
            f"-d{seconds}s",
            "--latency",
            "-H",
            f"Authorization: Bearer {self._key}",
        ]
        if customers:
            (script := self._running.folder / "ask.lua").write_text(SCRIPT % (customers, customers))
            command += ["-s", str(script)]
        command.append(f"{self._running.url}/healthz")
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as wrk:
            if during:
                try:
                    during()
                finally:
                    wrk.send_signal(signal.SIGINT)
            report = wrk.communicate()[0]
        assert not re.search("Non-2xx|Socket errors", report), report
        return report


def latencies(running: Deployment, load: Load, key: str, model: str) -> str:
    client = running.client
    job = client.post("/scenarios", json={"model": model, "settings": SETTINGS})["job"]
    wait_until(lambda: client.get(f"/jobs/{job}")["progress"] > 0)
    solving = load.p99()
    client.post(f"/jobs/{job}/cancel")
    client.get(f"/jobs/{job}", wait=60)

    with ExitStack() as stack:
        # The workers are paused, so that the job stays open and only the waiting is measured.
        for process in running.processes():
            if process.pid != running.api.pid:
                process.suspend()
                stack.callback(process.resume)
        job = client.post("/scenarios", json={"model": model, "settings": SETTINGS})["job"]
        for _ in range(100):
            waiter = stack.enter_context(socket.create_connection(("127.0.0.1", running.port)))
            headers = f"Host: localhost\r\nAuthorization: Bearer {key}\r\n\r\n"
            waiter.sendall(f"GET /jobs/{job}?wait=30 HTTP/1.1\r\n{headers}".encode())
        time.sleep(0.5)
        waiting = load.p99()
        client.post(f"/jobs/{job}/cancel")
    return f"{solving:.1f} in a solve; {waiting:.1f} with 100 clients waiting"


def measure(mode: str, folder: Path, panels: dict[int, Path]) -> Iterator[Figure]:
    with deployment(mode, folder / mode) as running:
        client = running.client
        key = running.run(
            "keys", "create", "load", "--scope", "write", "--requests-per-minute", 10**9
        ).stdout.strip()
        client.http.headers["Authorization"] = f"Bearer {key}"
        for customers, panel in panels.items():
            model = client.fit("portfolio", client.upload(panel)["id"], {"effort_by_state": True})["id"]
            client.publish(client.solve(model, SETTINGS)["id"], market=str(customers))
        load = Load(running, key)
        rounds = [[load.rate(customers) for customers in (None, SMALL, LARGE)] for _ in range(7)]
        empty, small, large = map(statistics.median, zip(*rounds, strict=True))
        measured = f"{large:,.0f} against {empty:,.0f} requests/s: {large / empty:.0%}"
        yield Figure(
            f"{mode}: {LARGE:,} live, against the empty route", measured, "80%", large >= 0.8 * empty
        )
        yield Figure(
            f"{mode}: against its rate with {SMALL:,} live",
            f"{large / small:.0%}",
            "80%",
            large >= 0.8 * small,
        )

        names = [str(number) for number in range(1, LARGE, LARGE // 1000)]
        batch = {"market": str(LARGE), "customers": [{"customer": name} for name in names]}
        together = best_seconds(lambda: client.post("/policy", json=batch))
        singly = best_seconds(lambda: [client.policy(name, market=str(LARGE)) for name in names])
        measured = f"{together * 1000:.0f} against {singly * 1000:,.0f} ms: {singly / together:.0f} times"
        yield Figure(
            f"{mode}: a batch of 1,000 against 1,000 calls", measured, "20 times", singly >= 20 * together
        )
        turns = [load.p99_before_and_in(lambda: client.upload(panels[LARGE])) for _ in range(TURNS)]
        rest, uploading = map(statistics.median, zip(*turns, strict=True))
        ratios = [during / before for before, during in turns]
        measured = (
            f"{uploading:.1f} against {rest:.1f} ms: {uploading / rest:.1f} times "
            f"(turns from {min(ratios):.1f} to {max(ratios):.1f})"
        )
        yield Figure(f"{mode}: p99 in an upload, against at rest", measured, "3 times", uploading <= 3 * rest)
        yield Figure(f"{mode}: p99 in ms", latencies(running, load, key, model))


def run() -> list[Figure]:
    with tempfile.TemporaryDirectory() as name:
        panels = {customers: write_panel(Path(name), customers) for customers in (SMALL, LARGE)}
        return [figure for mode in ("embedded", "cluster") for figure in measure(mode, Path(name), panels)]
