"""Tell the broker about work, by task name and id. With no broker, the worker polls and this does nothing."""

import logging
import threading
from typing import TYPE_CHECKING

from app.settings import Settings
from app.store import jobs
from app.store.database import OUTAGES, Database

if TYPE_CHECKING:
    from celery import Celery

RUN_JOB = "outlay.run_job"
RUN_PARTS = "outlay.run_parts"
QUEUE = "jobs"

log = logging.getLogger(__name__)


def make_celery(settings: Settings) -> "Celery":
    from celery import Celery  # An embedded service must work where Celery does not.

    celery = Celery("outlay", broker=settings.broker_url, set_as_current=False)
    celery.conf.update(
        task_default_queue=QUEUE,
        task_ignore_result=True,
        task_publish_retry=False,
        broker_transport_options={
            "global_keyprefix": settings.broker_prefix,
            "socket_timeout": 2,
            "socket_connect_timeout": 1,
            "max_retries": 0,
        },
    )
    return celery


class Dispatcher:
    def __init__(self, settings: Settings, database: Database) -> None:
        self._database = database
        self._resend_after = settings.lease_seconds
        self._celery = make_celery(settings) if settings.broker_url else None

    @property
    def has_broker(self) -> bool:
        return self._celery is not None

    def announce(self) -> None:
        """Send the ids of ready jobs. A message that is lost here is sent again by a worker's upkeep."""
        if not self._celery:
            return
        try:
            with self._database.write() as connection:
                job_ids = jobs.take_undispatched(connection, self._resend_after)
        except OUTAGES:
            return
        for job_id in job_ids:
            if not self.send(RUN_JOB, job_id):
                return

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
