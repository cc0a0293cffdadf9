"""What every worker does beside its jobs. Any number may do it at once: the database makes it happen once."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from app.store import bundles, erasure, job_pieces, jobs, old_results, schedules, space, webhooks, workers
from app.store.database import OUTAGES, Connection
from workers.runtime.runner import Runner
from workers.upkeep import pruning
from workers.upkeep.webhooks import Sender

log = logging.getLogger(__name__)

_HEARTBEATS_BETWEEN_TIDYING = 5


class Upkeep:
    def __init__(
        self,
        runner: Runner,
        slots: int = 1,
        name: str | None = None,
        can_work: Callable[[], bool] = lambda: True,
    ) -> None:
        self._can_work = can_work
        self._runner, self._database, self._settings = runner, runner.database, runner.settings
        name = name or workers.new_name()
        self._names = [name, *(f"{name}/{slot}" for slot in range(1, slots))]
        self._stopping = threading.Event()
        self._in_touch_since: float | None = None
        self._senders = [
            Sender(self._settings, self._database, address, self._stopping)
            for address in self._settings.webhook_addresses
        ]

    def start(self) -> None:
        beat = self._settings.heartbeat_seconds
        # Before any job is taken, since events are kept only for receivers that are known.
        if self._senders:
            with suppress(*OUTAGES), self._database.write() as connection:
                self._register(connection)
        # Apart, so that a slow broker, a slow receiver or a long sweep delays neither recovery nor schedules.
        for chore, seconds in (
            (self.watch, beat),
            (self._runner.dispatcher.announce_lost, beat),
            (self.tidy, beat * _HEARTBEATS_BETWEEN_TIDYING),
            (self.prune, beat * _HEARTBEATS_BETWEEN_TIDYING),
            *((sender.send_due, beat) for sender in self._senders),
        ):
            threading.Thread(target=self._repeat, args=(chore, seconds), daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()
        with suppress(*OUTAGES), self._database.write() as connection:
            workers.sign_out(connection, self._names)

    def watch(self) -> None:
        """Show that this worker lives, take jobs from those that do not, and start the runs that are due."""
        since, self._in_touch_since = self._in_touch_since or time.monotonic(), None
        with self._database.write() as connection:
            if self._stopping.is_set():
                return
            (workers.sign_in if self._can_work() else workers.sign_out)(connection, self._names)
            # After an outage every heartbeat is old, so living workers get time to send one.
            if time.monotonic() - since > 2 * self._settings.heartbeat_seconds:
                for job in jobs.stalled(connection, self._settings.lease_seconds):
                    log.warning("A job's worker went silent", extra={"job_id": job["id"]})
                    jobs.release(connection, job, self._settings.max_attempts)
            schedules.start_due_runs(connection)
        self._in_touch_since = since

    def tidy(self) -> None:
        with self._database.write() as connection:
            workers.forget_the_dead(connection)
            self._register(connection)
            webhooks.tidy(connection)
            space.note(connection)
            erasure.forget_ended_requests(connection)
            if self._settings.prune_after_days:
                old_results.prune(connection, self._settings.prune_after_days)
        with self._database.write_bulk() as connection:
            job_pieces.remove_abandoned(connection)
        bundles.sweep(self._database)
        space.give_back(self._database)

    def prune(self) -> None:
        pruning.prune(self._database, self._settings)

    def _register(self, connection: Connection) -> None:
        hosts = {sender.receiver: sender.host for sender in self._senders}
        webhooks.register(connection, hosts, self._settings.webhook_types)

    def _repeat(self, chore: Callable[[], None], seconds: float) -> None:
        while not self._stopping.is_set():
            try:
                chore()
            except OUTAGES:
                log.warning("The database is out of reach")
            except Exception:
                log.exception("Unexpected error in upkeep")
            self._stopping.wait(seconds)
