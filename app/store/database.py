"""Connections and transactions that behave the same on SQLite and Postgres."""

import json
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, cast

import psycopg
import sqlalchemy as sa
from sqlalchemy import Connection as Connection

from app.store import postgres
from app.vocabulary.errors import SetupError

# What a database that is down, restarting or locked raises. The same call may work later.
OUTAGES = (
    sa.exc.OperationalError,
    sa.exc.InterfaceError,
    sa.exc.TimeoutError,
    psycopg.OperationalError,
    psycopg.InterfaceError,
    psycopg.errors.IdleInTransactionSessionTimeout,
    psycopg.errors.ReadOnlySqlTransaction,
    sqlite3.OperationalError,
)

# Whatever else a database refuses, such as a statement for which the role has no grant.
REFUSALS = (sa.exc.DBAPIError, psycopg.Error, sqlite3.Error)

_CATALOG_LOCK = 0x6F75746C6179
_BUSY_SECONDS = 30
_FLUSH_SECONDS = 0.25
_PAGES_IN_THE_LOG = 1000  # SQLite's default


class Database:
    def __init__(self, url: str) -> None:
        self.url, self.keywords = _read(url)
        """`keywords` are the driver's, for every connection, pooled or not."""
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        options: dict[str, Any] = {
            "pool_size": 5,
            "max_overflow": 15,
            "hide_parameters": True,
            "json_serializer": partial(json.dumps, allow_nan=False, separators=(",", ":")),
        }
        if self.is_sqlite:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.engine = sa.create_engine(self.url, connect_args=self.keywords, **options)
            sa.event.listen(self.engine, "connect", _configure_sqlite)
            # SQLite has one writer at a time, and a second would find its turn only by sleeping.
            self._turn = threading.Lock()
        else:
            self.engine = postgres.create_engine(self.url, self.keywords, **options)

    @property
    def path(self) -> Path:
        """The SQLite file."""
        return Path(self.url.database or "")

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """Each statement sees what was committed when it began."""
        with self.engine.connect() as connection:
            yield connection

    @contextmanager
    def write_bulk(self) -> Iterator[Connection]:
        """A transaction on rows that no other writer cares about."""
        with self.engine.begin() as connection:
            if self.is_sqlite:
                self.begin_alone(connection)
            yield connection

    @contextmanager
    def write_in_turn(self) -> Iterator[Connection]:
        """As `write_bulk`, for threads that each write megabytes."""
        if not self.is_sqlite:
            with self.write_bulk() as connection:
                yield connection
            return
        with self.engine.connect() as connection:
            driver = cast(sqlite3.Connection, connection.connection.driver_connection)
            driver.execute("PRAGMA wal_autocheckpoint=0")
            try:
                with self._turn, connection.begin():
                    self.begin_alone(connection)
                    yield connection
            finally:
                driver.execute(f"PRAGMA wal_autocheckpoint={_PAGES_IN_THE_LOG}")
            # Copying the log into the file takes as long as writing it, and need not hold up the next thread.
            driver.execute("PRAGMA wal_checkpoint(PASSIVE)")

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A short transaction that runs alone, so what it checks still holds when it commits."""
        with self.engine.begin() as connection:
            self.begin_alone(connection)
            yield connection

    def begin_alone(self, connection: Connection) -> None:
        if self.is_sqlite:
            # A transaction that reads first would fail, not wait, on meeting another writer.
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        else:
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_CATALOG_LOCK)))

    def flush_log(self) -> bool:
        """Empty SQLite's write-ahead log, where deleted rows linger. False while a reader needs them."""
        if not self.is_sqlite:
            return True
        with closing(sqlite3.connect(self.path, timeout=_FLUSH_SECONDS)) as connection:
            # Only the second holds up writers, so the first does the copying.
            busy, logged, copied = connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
            if busy or copied < logged:
                return False
            return not connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]

    def rebuild(self) -> None:
        """Write the SQLite file afresh. Writers wait meanwhile."""
        with self.read() as connection:
            connection.exec_driver_sql("VACUUM")

    def close(self) -> None:
        self.engine.dispose()


def now(connection: Connection) -> datetime:
    """The database's clock: the only one that all machines of a cluster share."""
    if connection.dialect.name == "sqlite":
        return datetime.now(UTC)
    moment: datetime = connection.execute(sa.select(sa.func.clock_timestamp())).scalar_one()
    return moment.astimezone(UTC)


def reason(error: Exception) -> str:
    """The database's own words, in one line."""
    return (str(getattr(error, "orig", error)).strip().splitlines() or [type(error).__name__])[0]


def _read(url: str) -> tuple[sa.URL, dict[str, Any]]:
    try:
        parsed = postgres.parse(url)
        if parsed.get_backend_name() in ("postgres", "postgresql"):
            parsed = parsed.set(drivername=postgres.DRIVER)
            return parsed, postgres.keywords(parsed)
        is_file = parsed.database not in (None, "", ":memory:") and "uri" not in parsed.query
        if parsed.get_backend_name() == "sqlite" and is_file:
            timeout = float(str(parsed.query.get("timeout", _BUSY_SECONDS)))
            return parsed.set(drivername="sqlite"), {"timeout": timeout, "isolation_level": None}
    except (sa.exc.ArgumentError, psycopg.ProgrammingError, ValueError):
        raise SetupError("OUTLAY_DATABASE_URL is not a URL such as postgresql://user@host/outlay.") from None
    raise SetupError("OUTLAY_DATABASE_URL must name a PostgreSQL database or an SQLite file.")


def _configure_sqlite(connection: sqlite3.Connection, _: Any) -> None:
    # Only a new file can be given larger pages, which are quicker to fill, or be set to give space back.
    if not connection.execute("PRAGMA page_count").fetchone()[0]:
        connection.execute("PRAGMA page_size=16384")
        connection.execute("PRAGMA auto_vacuum=INCREMENTAL")
    connection.execute("PRAGMA journal_mode=WAL")
    connection.execute("PRAGMA foreign_keys=ON")
    connection.execute("PRAGMA secure_delete=ON")
    connection.execute("PRAGMA journal_size_limit=67108864")
