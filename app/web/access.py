"""Who is calling, what they may do, and how often."""

import asyncio
import ipaddress
import math
import time
from dataclasses import dataclass
from functools import lru_cache
from typing import get_args

from app.config.settings import Settings
from app.store import keys
from app.store.database import OUTAGES, Database
from app.store.records import Record
from app.vocabulary.errors import BusyError, ForbiddenError

# Every request waits on the keys, so a stalled database must not hold them for long.
_SECONDS_TO_LOAD = 3

_RANKS = {scope: rank for rank, scope in enumerate(get_args(keys.Scope))}


@lru_cache(maxsize=256)
def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


@dataclass(slots=True)
class Caller:
    """A key, with its allowance: a bucket that holds a minute's requests and refills evenly."""

    name: str
    scope: keys.Scope
    requests_per_minute: int
    _used: float = 0.0
    _counted_at: float = 0.0

    def require(self, scope: keys.Scope) -> None:
        if _RANKS[self.scope] < _RANKS[scope]:
            raise ForbiddenError(f"This needs a key with the scope `{scope}`; yours has `{self.scope}`.")

    def count_request(self, moment: float) -> None:
        per_second = self.requests_per_minute / 60
        self._used = max(0.0, self._used - (moment - self._counted_at) * per_second)
        self._counted_at = moment
        if (excess := self._used + 1 - self.requests_per_minute) > 0:
            message = (
                f"This key may make {self.requests_per_minute:,} requests a minute. Wait, or send batches."
            )
            raise BusyError(message, max(1, math.ceil(round(excess / per_second, 6))))
        self._used += 1


class Keyring:
    """The stored keys, cached briefly so that a request costs no query."""

    def __init__(self, settings: Settings, database: Database) -> None:
        self._database = database
        self._default_rate = settings.max_requests_per_minute
        self._callers: dict[str, Caller] = {}
        self._required = True
        self._fresh_until = 0.0
        self._refreshing = asyncio.Lock()
        self.local = Caller("local", "admin", self._default_rate)
        self._adopt(self._load())

    async def required(self) -> bool:
        """Once a key has been made, always: revoking the last one must not open the service."""
        await self._refresh()
        return self._required

    async def identify(self, key: str) -> Caller | None:
        await self._refresh()
        return self._callers.get(keys.digest(key))

    async def _refresh(self) -> None:
        if time.monotonic() < self._fresh_until:
            return
        async with self._refreshing:
            if (started := time.monotonic()) < self._fresh_until:
                return
            try:
                self._adopt(await asyncio.wait_for(asyncio.to_thread(self._load), _SECONDS_TO_LOAD))
            except (TimeoutError, *OUTAGES):
                started = time.monotonic()
            self._fresh_until = max(started + keys.CACHED_SECONDS, time.monotonic() + 0.05)

    def _load(self) -> list[Record]:
        with self._database.read() as connection:
            return keys.every(connection)

    def _adopt(self, stored: list[Record]) -> None:
        self._required = bool(stored)
        self._callers = {
            key["digest"]: self._callers.get(key["digest"])
            or Caller(key["name"], key["scope"], key["requests_per_minute"] or self._default_rate)
            for key in stored
            if not key["revoked_at"]
        }
