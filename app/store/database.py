"""Connections and transactions that behave the same on SQLite and Postgres."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import psycopg
import sqlalchemy as sa
from sqlalchemy import Connection as Connection

from app.errors import SetupError

# What a database that is down, restarting or locked raises. The same call may work later.
OUTAGES = (
    sa.exc.OperationalError,
    sa.exc.InterfaceError,
    sa.exc.TimeoutError,
    psycopg.OperationalError,
    psycopg.InterfaceError,
    psycopg.errors.IdleInTransactionSessionTimeout,
    sqlite3.OperationalError,
)

# So that a host which has vanished is noticed in seconds.
POSTGRES_TIMEOUTS: dict[str, Any] = {
    "connect_timeout": 3,
    "keepalives_idle": 10,
    "keepalives_interval": 3,
    "tcp_user_timeout": 20_000,
}

_CATALOG_LOCK = 0x6F75746C6179
_BUSY_SECONDS = 30
# A frozen process must not keep its locks for longer than it keeps its job.
_POSTGRES_OPTIONS = "-c idle_in_transaction_session_timeout=20s -c lock_timeout=30s"


class Database:
    def __init__(self, url: str) -> None:
        self.url = _normalised(url)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        if self.is_sqlite:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        self.engine = sa.create_engine(
            self.url,
            pool_pre_ping=not self.is_sqlite,
            pool_size=5,
            max_overflow=15,
            hide_parameters=True,
            json_serializer=partial(json.dumps, allow_nan=False, separators=(",", ":")),
            connect_args={"timeout": _BUSY_SECONDS, "isolation_level": None}
            if self.is_sqlite
            else {**POSTGRES_TIMEOUTS, "options": _POSTGRES_OPTIONS},
        )
        if self.is_sqlite:
            sa.event.listen(self.engine, "connect", _configure_sqlite)
        sa.event.listen(self.engine, "handle_error", _as_outage)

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

    def flush_log(self) -> None:
        """Empty SQLite's write-ahead log, where deleted rows linger."""
        if self.is_sqlite:
            with self.read() as connection:
                connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")

    def close(self) -> None:
        self.engine.dispose()


def now(connection: Connection) -> datetime:
    """The database's clock: the only one that all machines of a cluster share."""
    if connection.dialect.name == "sqlite":
        return datetime.now(UTC)
    moment: datetime = connection.execute(sa.select(sa.func.clock_timestamp())).scalar_one()
    return moment.astimezone(UTC)


def _normalised(url: str) -> sa.URL:
    try:
        parsed = sa.make_url(url)
    except (sa.exc.ArgumentError, ValueError):
        raise SetupError("OUTLAY_DATABASE_URL is not a URL such as postgresql://user@host/outlay.") from None
    if parsed.get_backend_name() in ("postgres", "postgresql"):
        return parsed.set(drivername="postgresql+psycopg")
    if parsed.get_backend_name() == "sqlite" and parsed.database not in (None, "", ":memory:"):
        return parsed
    raise SetupError("OUTLAY_DATABASE_URL must name a PostgreSQL database or an SQLite file.")


def _configure_sqlite(connection: sqlite3.Connection, _: Any) -> None:
    connection.execute("PRAGMA journal_mode=WAL")
    connection.execute("PRAGMA foreign_keys=ON")
    connection.execute("PRAGMA secure_delete=ON")
    connection.execute("PRAGMA journal_size_limit=67108864")


def _as_outage(context: sa.engine.ExceptionContext) -> Exception | None:
    """Postgres reports ending an idle transaction as an internal error, though a retry will work."""
    error = context.original_exception
    if isinstance(error, psycopg.errors.IdleInTransactionSessionTimeout):
        return sa.exc.OperationalError(None, None, error)
    return None
