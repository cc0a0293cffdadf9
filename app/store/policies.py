"""The `/policy` look-up. It is the hot path, so it runs on the event loop and on the bare driver."""

import asyncio
import json
import sqlite3
from collections.abc import Sequence
from typing import Any, NamedTuple

import psycopg

from app.store.database import Database

# One statement reads both the live pointer and the rows, so an answer never mixes two publications.
_LIVE = """
    SELECT p.engine, s.id, s.bundle, p.holdout, p.holdout_seed, r.customer, r.record
    FROM publications p JOIN scenarios s ON s.id = p.scenario {rows}
    WHERE p.market = {source} AND p.live"""
_PREVIEW = """
    SELECT s.engine, s.id, s.bundle, 0, 0, r.customer, r.record
    FROM scenarios s {rows}
    WHERE s.id = {source} AND s.bundle IS NOT NULL"""
_SQLITE = {
    "rows": """LEFT JOIN policy_rows r
        ON r.bundle = s.bundle AND r.customer IN (SELECT value FROM json_each(?))""",
    "source": "?",
}
# OFFSET 0 pins the plan to the index, whatever the statistics say of a bundle that was just written.
_POSTGRES = {
    "rows": """LEFT JOIN LATERAL (
        SELECT customer, record FROM policy_rows
        WHERE bundle = s.bundle AND customer = ANY(%s::text[]) OFFSET 0) r ON true""",
    "source": "%s",
}


class Source(NamedTuple):
    """A scenario that answers, with its publication's control group."""

    engine: str
    scenario: str
    bundle: int
    holdout: float
    holdout_seed: int


Found = dict[Source, dict[str, bytes]]


class PolicyReader:
    def __init__(self, database: Database) -> None:
        self._database = database
        dialect = _SQLITE if database.is_sqlite else _POSTGRES
        self._live, self._preview = _LIVE.format(**dialect), _PREVIEW.format(**dialect)
        self._sqlite: sqlite3.Connection | None = None
        self._postgres: psycopg.AsyncConnection[Any] | None = None
        self._connecting = asyncio.Lock()

    async def live(self, market: str, customers: Sequence[str]) -> Found:
        return _grouped(await self._fetch(self._live, customers, market))

    async def preview(self, scenario: str, customers: Sequence[str]) -> Found:
        return _grouped(await self._fetch(self._preview, customers, scenario))

    async def close(self) -> None:
        if self._sqlite:
            self._sqlite.close()
        if self._postgres:
            await self._postgres.close()

    async def _fetch(self, statement: str, customers: Sequence[str], source: str) -> list[Any]:
        if self._database.is_sqlite:
            # In WAL mode a reader never waits for a writer.
            self._sqlite = self._sqlite or sqlite3.connect(self._database.path, check_same_thread=False)
            return self._sqlite.execute(statement, (json.dumps(customers), source)).fetchall()
        try:
            return await self._fetch_postgres(statement, customers, source)
        except psycopg.OperationalError:
            # The connection may only have gone stale in a restart.
            return await self._fetch_postgres(statement, customers, source)

    async def _fetch_postgres(self, statement: str, customers: Sequence[str], source: str) -> list[Any]:
        async with self._connecting:
            if self._postgres is None or self._postgres.closed:
                url = self._database.url.set(drivername="postgresql").render_as_string(hide_password=False)
                self._postgres = await psycopg.AsyncConnection.connect(
                    url, autocommit=True, connect_timeout=3
                )
        cursor = await self._postgres.execute(statement, (list(customers), source), prepare=True, binary=True)
        return await cursor.fetchall()


def _grouped(rows: list[Any]) -> Found:
    found: dict[tuple[Any, ...], dict[str, bytes]] = {}
    for row in rows:
        records = found.setdefault(row[:5], {})
        if row[5] is not None:
            records[row[5]] = row[6]
    return {Source(*source): records for source, records in found.items()}
