"""Hold requests until their jobs end. However many wait, they share one poll and hold no thread."""

import asyncio
import logging
from contextlib import suppress

from app.store import jobs
from app.store.database import OUTAGES, Database

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.05
_SECONDS_AFTER_AN_ERROR = 1


class JobWatcher:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._waiting: dict[asyncio.Event, str] = {}
        self._poller: asyncio.Task[None] | None = None
        self._closed = False

    async def wait(self, job_id: str, seconds: float) -> None:
        if self._closed:
            return
        ended = asyncio.Event()
        self._waiting[ended] = job_id
        if self._poller is None or self._poller.done():
            self._poller = asyncio.create_task(self._poll())
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(ended.wait(), seconds)
        finally:
            del self._waiting[ended]

    def close(self) -> None:
        """Answer everyone now, so that a shutdown need not wait for them."""
        self._closed = True
        for ended in self._waiting:
            ended.set()

    async def _poll(self) -> None:
        while watched := dict(self._waiting):
            try:
                still_open = await asyncio.to_thread(self._still_open)
                for ended, job_id in watched.items():
                    if job_id not in still_open:
                        ended.set()
            except OUTAGES:
                pass
            except Exception:
                log.exception("Unexpected error in watching jobs")
                await asyncio.sleep(_SECONDS_AFTER_AN_ERROR)
            await asyncio.sleep(_POLL_SECONDS)

    def _still_open(self) -> set[str]:
        with self._database.read() as connection:
            return jobs.open_ids(connection)
