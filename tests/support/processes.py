"""The service as real processes, in either way to run. The tests and the benchmarks share this."""

import os
import secrets
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import psutil
import psycopg
import redis

from app.client import Client
from tests.support.dependencies import developer_modules

ROOT = Path(__file__).parents[2]
POSTGRES = os.environ.get("OUTLAY_TEST_POSTGRES", "postgresql://127.0.0.1:5432")
REDIS = os.environ.get("OUTLAY_TEST_REDIS", "redis://127.0.0.1:6379/0")
# It only turns a hang into a failure. On a busy machine a service has taken over 90 seconds to start.
PATIENCE = 400


def wait_until(condition, seconds=PATIENCE, what="the condition"):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"{what} did not hold within {seconds} s"
        time.sleep(0.05)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def kill_tree(pid):
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        for process in [parent, *parent.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()


@contextmanager
def scratch_database(server=POSTGRES):
    name = f"outlay_test_{secrets.token_hex(6)}"
    with psycopg.connect(f"{server}/postgres", autocommit=True, connect_timeout=5) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    try:
        yield f"{server}/{name}"
    finally:
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


@contextmanager
def scratch_prefix(server=REDIS):
    prefix = f"outlay-test-{secrets.token_hex(6)}:"
    try:
        yield prefix
    finally:
        with redis.Redis.from_url(server) as broker:
            for key in broker.scan_iter(f"{prefix}*"):
                broker.delete(key)


def as_installed(environment):
    """For a process that cannot import what only the `dev` extra brings, so a missing dependency shows."""
    paths = [environment.get("PYTHONPATH"), ROOT / "tests" / "support" / "startup"]
    return {
        **os.environ,
        **environment,
        "PYTHONPATH": os.pathsep.join(str(path) for path in paths if path),
        "HIDDEN_MODULES": " ".join(developer_modules(ROOT)),
        # An installed package has its bytecode. Without it, every process would compile the source again.
        "PYTHONDONTWRITEBYTECODE": "",
    }


class Deployment:
    """Starts `outlay` commands with one environment, and ends all that it started."""

    def __init__(self, folder, environment):
        self.folder, self.port = Path(folder), free_port()
        self.folder.mkdir(parents=True, exist_ok=True)
        self.url = f"http://127.0.0.1:{self.port}"
        defaults = {"OUTLAY_DATA": str(self.folder / "data"), "OUTLAY_WARM_UP": "false"}
        self.environment = as_installed(defaults | environment)
        self.log = self.folder / "service.log"
        self.client = Client(self.url)
        self.api, self.workers, self._started = None, [], []

    def start(self, *arguments):
        with self.log.open("a") as log:
            process = subprocess.Popen(
                self._command(arguments), env=self.environment, cwd=self.folder, stdout=log, stderr=log
            )
        self._started.append(process)
        return process

    def run(self, *arguments, check=True):
        """Run a command to its end."""
        done = subprocess.run(
            self._command(arguments),
            env=self.environment,
            cwd=self.folder,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert not (check and done.returncode), done.stdout + done.stderr
        return done

    def start_api(self):
        self.api = self.start("serve", "--port", self.port)
        wait_until(self._answers, what="the service's start")

    def start_worker(self):
        self.workers.append(self.start("worker"))
        return self.workers[-1]

    def processes(self):
        """Every live process of the deployment, children included."""
        found = []
        for started in self._started:
            with suppress(psutil.NoSuchProcess):
                if started.poll() is None:
                    parent = psutil.Process(started.pid)
                    found += [parent, *parent.children(recursive=True)]
        return found

    def stop(self):
        self.client.http.close()
        for process in self._started:
            if process.poll() is None:
                kill_tree(process.pid)
            process.wait()

    def _command(self, arguments):
        return [sys.executable, "-m", "app.cli", *map(str, arguments)]

    def _answers(self):
        assert self.api.poll() is None, self.log.read_text()
        with suppress(httpx.TransportError):
            return self.client.http.get("/healthz").is_success


@contextmanager
def deployment(mode, folder, workers=1, postgres=POSTGRES, broker=REDIS, toy=False, **environment):
    """A running service: `embedded`, or a `cluster` with a database and key prefix of its own."""
    if toy:
        environment |= {"PYTHONPATH": str(ROOT), "WITH_TOY": "1"}
    with ExitStack() as stack:
        if mode == "cluster":
            environment["OUTLAY_DATABASE_URL"] = stack.enter_context(scratch_database(postgres))
            environment["OUTLAY_BROKER_PREFIX"] = stack.enter_context(scratch_prefix(broker))
            environment["OUTLAY_BROKER_URL"] = broker
        running = Deployment(folder, environment)
        stack.callback(running.stop)
        if mode == "cluster":
            running.run("migrate")
            for _ in range(workers):
                running.start_worker()
        running.start_api()
        yield running
