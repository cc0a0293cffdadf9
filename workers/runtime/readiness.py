"""Whether a Celery worker could take a job now. Celery itself would retry for ever, and say nothing."""

import logging
import os
import signal
import time
from typing import Any

from celery import bootsteps

from app.broker.dispatch import Dispatcher
from app.vocabulary.errors import SetupError

log = logging.getLogger(__name__)


class Readiness:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._consumer: Any = None
        self._broker_answers = True
        self.refused = False
        """The broker has come to refuse this worker, which is therefore stopping."""

    def __call__(self) -> bool:
        consumer = self._consumer
        # The pool lists a child here once it has loaded our tasks and said so.
        return bool(consumer and self._broker_answers and consumer.pool._pool._fileno_to_inq)

    def consumer_step(self) -> type[bootsteps.StartStopStep]:
        """Celery starts it on each connection to the broker, and stops it on each loss."""
        readiness = self

        class Consuming(bootsteps.StartStopStep):
            requires = ("celery.worker.consumer.tasks:Tasks",)

            def start(self, parent: Any) -> None:
                readiness._consumer = parent

            def stop(self, parent: Any) -> None:
                readiness._consumer = None

            shutdown = stop

        return Consuming

    def watch_broker(self) -> None:
        """A consumer takes a frozen broker for a quiet one, so ask."""
        while True:
            try:
                self._broker_answers = self._dispatcher.check()
            except SetupError as error:
                log.error(str(error))
                self._broker_answers, self.refused = False, True
                os.kill(os.getpid(), signal.SIGTERM)
                return
            time.sleep(self._dispatcher.settings.heartbeat_seconds)
