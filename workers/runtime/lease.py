"""Hold a running job: send its heartbeats, and learn when it must stop."""

import logging
import os
import threading
import time
from enum import Enum
from typing import Self

from app.config.settings import Settings
from app.store import jobs
from app.store.database import OUTAGES, Database
from app.store.records import Record

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_REPORTS = 0.25


class Stop(Enum):
    CANCELLED = "cancelled"
    TIMED_OUT = "timed out"
    LEASE_LOST = "given to another worker"
    SHUTTING_DOWN = "handed back at shutdown"


class JobStopped(BaseException):
    """Not an `Exception`, so that a solver's own error handling cannot swallow it."""

    def __init__(self, reason: Stop) -> None:
        self.reason = reason


class Lease:
    def __init__(self, database: Database, settings: Settings, job: Record, leave: threading.Event) -> None:
        self._database, self._settings, self._job, self._leave = database, settings, job, leave
        self._time_limit = min(job["time_limit"] or float("inf"), settings.job_time_limit_seconds)
        self._deadline = time.monotonic() + self._time_limit
        self._report = (0.0, "starting")
        self._stop: Stop | None = None
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._keep, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()

    def progress(self, fraction: float, stage: str) -> None:
        if reason := self._reason_to_stop():
            raise JobStopped(reason)
        done, last_stage = self._report
        self._report = (min(max(done, float(fraction)), 1.0), stage or last_stage)

    def record_stop(self, reason: Stop) -> None:
        log.info("Job stopped", extra={"reason": reason.value, "job_id": self._job["id"]})
        with self._database.write() as connection:
            if reason is Stop.TIMED_OUT:
                error = f"The job passed its time limit of {self._time_limit:g} seconds."
                jobs.finish(connection, self._job, "failed", error)
            elif reason is not Stop.LEASE_LOST:
                jobs.release(connection, self._job, self._settings.max_attempts, counted=False)

    def _reason_to_stop(self) -> Stop | None:
        if self._stop is None and time.monotonic() > self._deadline:
            self._stop = Stop.TIMED_OUT
        if self._stop is None and self._leave.is_set():
            self._stop = Stop.SHUTTING_DOWN
        return self._stop

    def _keep(self) -> None:
        sent, next_beat, last_willing = self._report, 0.0, time.monotonic()
        while not self._ended.wait(min(_SECONDS_BETWEEN_REPORTS, self._settings.heartbeat_seconds)):
            if self._report != sent or time.monotonic() >= next_beat:
                sent, next_beat = self._report, time.monotonic() + self._settings.heartbeat_seconds
                self._beat(*sent)
            if not (reason := self._reason_to_stop()):
                last_willing = time.monotonic()
            elif time.monotonic() - last_willing > self._settings.stop_grace_seconds:
                self._abort(reason)

    def _beat(self, fraction: float, stage: str) -> None:
        try:
            with self._database.write_bulk() as connection:
                cancelled = jobs.heartbeat(connection, self._job, fraction, stage)
        except OUTAGES:
            log.warning("Heartbeat not stored", extra={"job_id": self._job["id"]})
            return
        except Exception:
            # Without this thread the job would have no heartbeat, cancel or forced stop.
            log.exception("Heartbeat not stored", extra={"job_id": self._job["id"]})
            return
        if cancelled is not False:
            self._stop = Stop.CANCELLED if cancelled else Stop.LEASE_LOST

    def _abort(self, reason: Stop) -> None:
        """Nothing can interrupt a kernel that does not return, so end the process; it is restarted."""
        if self._ended.is_set():
            return
        try:
            self.record_stop(reason)
        finally:
            os._exit(1)
