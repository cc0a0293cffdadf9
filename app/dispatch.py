"""Tell the broker about work, by task name and id. With no broker, the worker polls and this does nothing."""

import logging
import threading
from typing import TYPE_CHECKING, Any, cast

from app.settings import Settings
from app.store import jobs
from app.store.database import OUTAGES, Database

if TYPE_CHECKING:
    from celery import Celery

RUN_JOB = "outlay.run_job"
RUN_PARTS = "outlay.run_parts"
QUEUE = "jobs"

# Without these, a frozen Redis blocks its callers for ever.
_TIMEOUTS: dict[str, Any] = {"socket_timeout": 2, "socket_connect_timeout": 1}

log = logging.getLogger(__name__)


def make_celery(settings: Settings) -> "Celery":
    from celery import Celery  # An embedded service must work where Celery does not.

    celery = Celery("outlay", broker=settings.broker_url, set_as_current=False)
    celery.conf.update(
        task_default_queue=QUEUE,
        task_ignore_result=True,
        task_publish_retry=False,
        broker_transport_options={"global_keyprefix": settings.broker_prefix, "max_retries": 0, **_TIMEOUTS},
    )
    return celery


class Dispatcher:
    def __init__(self, settings: Settings, database: Database) -> None:
        self.settings = settings
        self._database = database
        self._celery = make_celery(settings) if settings.broker_url else None

    @property
    def has_broker(self) -> bool:
        return self._celery is not None

    def messages_waiting(self) -> int | None:
        """None if the broker does not answer."""
        import redis

        try:
            with redis.Redis.from_url(self.settings.broker_url or "", retry=None, **_TIMEOUTS) as broker:
                return cast(int, broker.llen(self.settings.broker_prefix + QUEUE))
        except redis.RedisError:
            return None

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
