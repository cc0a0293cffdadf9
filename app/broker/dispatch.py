"""Tell the broker about work, by task name and id. With no broker, the worker polls and this does nothing."""

import logging
import threading
from contextlib import suppress

from app.config.settings import Settings
from app.store import jobs
from app.store.database import OUTAGES, Database
from app.vocabulary.errors import SetupError

RUN_JOB = "outlay.run_job"
RUN_PARTS = "outlay.run_parts"

log = logging.getLogger(__name__)


class Dispatcher:
    def __init__(self, settings: Settings, database: Database) -> None:
        self.settings = settings
        self._database = database
        self._celery = None
        if settings.broker_url:
            from app.broker import (
                connection as broker,  # An embedded service must work where Celery does not.
            )

            self._celery = broker.make_celery(settings)

    @property
    def has_broker(self) -> bool:
        return self._celery is not None

    def check(self) -> bool:
        """Whether a broker answers. Raises `SetupError` if it refuses us, which no waiting will mend."""
        return self._ask() is not None

    def messages_waiting(self) -> int | None:
        """None if the broker does not answer."""
        with suppress(SetupError):
            return self._ask()
        return None

    def _ask(self) -> int | None:
        if not self._celery:
            return None
        from app.broker import connection as broker

        return broker.messages_waiting(self._celery)

    def announce(self, resend_after: float | None = None) -> None:
        """Send the ids of the jobs that have become ready."""
        if not self._celery:
            return
        try:
            with self._database.write() as connection:
                job_ids = jobs.take_undispatched(connection, resend_after)
        except OUTAGES:
            return
        for job_id in job_ids:
            if not self.send(RUN_JOB, job_id):
                return

    def announce_lost(self) -> None:
        """`announce`, and repeat it for jobs still queued once the broker holds nothing: theirs was lost."""
        if self._celery and (waiting := self.messages_waiting()) is not None:
            self.announce(resend_after=None if waiting else self.settings.heartbeat_seconds)

    def announce_soon(self) -> None:
        """`announce` without making a request wait on the broker."""
        if self._celery:
            threading.Thread(target=self.announce, daemon=True).start()

    def send(self, task: str, argument: str) -> bool:
        if not self._celery:
            return False
        try:
            self._celery.send_task(task, (argument,))
        except Exception as error:  # kombu, redis and sockets each raise their own kinds
            log.warning("The broker took no message", extra={"error": type(error).__name__})
            return False
        return True
