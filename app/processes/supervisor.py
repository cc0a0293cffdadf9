"""Start, restart and stop the embedded worker process."""

import logging
import subprocess
import sys
import threading
import time
from contextlib import suppress

from app.config.settings import Settings
from app.store import workers
from app.store.database import OUTAGES, REFUSALS, Database

log = logging.getLogger(__name__)

_SECONDS_TO_START = 30


class Supervisor:
    def __init__(self, settings: Settings, database: Database) -> None:
        self._settings, self._database = settings, database
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep_running, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Returns once the worker has finished its job or handed it back."""
        self._stopping.set()
        self._thread.join()

    def _keep_running(self) -> None:
        while not self._stopping.is_set():
            exit_code = None
            try:
                exit_code = self._run_worker()
            except Exception:
                log.exception("Unexpected error in running the worker")
            if not self._stopping.wait(0.5):
                log.warning("The worker ended and is restarted", extra={"exit_code": exit_code})

    def _run_worker(self) -> int:
        name = workers.new_name()
        # -P keeps a user's own `app` folder off the path. The pipe closes if this process is killed.
        command = [sys.executable, "-P", "-m", "workers.embedded", name]
        with subprocess.Popen(command, stdin=subprocess.PIPE) as worker:
            try:
                self._watch(worker, name)
            finally:
                worker.kill()
        with suppress(*OUTAGES), self._database.write() as connection:
            workers.sign_out(connection, [name])
        return worker.returncode

    def _watch(self, worker: subprocess.Popen[bytes], name: str) -> None:
        """Returns when the worker has ended, has frozen, or has had its time to drain."""
        patience = 2 * self._settings.lease_seconds
        seen, deadline = None, time.monotonic() + _SECONDS_TO_START + patience
        while not self._stopping.wait(0.25):
            if worker.poll() is not None or time.monotonic() > deadline:
                return
            try:
                with self._database.read() as connection:
                    previous, seen = seen, workers.last_seen(connection, name)
                if seen != previous:
                    deadline = time.monotonic() + patience
            except (*OUTAGES, *REFUSALS):
                deadline = time.monotonic() + patience
        worker.terminate()
        with suppress(subprocess.TimeoutExpired):
            worker.wait(self._settings.drain_seconds + self._settings.stop_grace_seconds + 5)
