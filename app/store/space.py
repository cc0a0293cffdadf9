"""How much is stored, how fast that grows, and giving freed space back to the file system."""

import sqlite3
from dataclasses import dataclass
from datetime import date, timedelta
from typing import cast

import sqlalchemy as sa

from app.store import tables
from app.store.database import Connection, Database, now
from app.store.tables import chunks, sizes

_GROWTH_OVER = timedelta(days=30)
_INCREMENTAL = 2
_PAGES_AT_ONCE = 500


@dataclass(frozen=True)
class Space:
    total: int
    """Bytes that the database takes."""
    parts: dict[str, int]
    """They add up to `total`."""
    days: list[tuple[date, int]]
    """`total` on each of the last days, oldest first."""

    @property
    def daily_growth(self) -> float | None:
        if len(self.days) < 2:
            return None
        (first, before), (last, after) = self.days[0], self.days[-1]
        return (after - before) / (last - first).days


def measure(connection: Connection) -> Space:
    """Reads the lengths of chunks, never their content."""
    total, today = _total(connection), now(connection).date()
    stored = sa.select(sa.func.coalesce(sa.func.sum(sa.func.length(chunks.c.parquet)), 0))
    of_panels = chunks.c.bundle.in_(
        sa.union(sa.select(tables.panels.c.bundle), sa.select(tables.layers.c.base))
    )
    owned = {"panels": of_panels} | {
        owner.name: chunks.c.bundle.in_(sa.select(owner.c.bundle))
        for owner in (tables.models, tables.scenarios)
    }
    parts = {name: int(connection.execute(stored.where(own)).scalar_one()) for name, own in owned.items()}
    if connection.dialect.name == "sqlite":
        parts["free"] = _pragma(connection, "freelist_count") * _pragma(connection, "page_size")
    parts["other"] = max(total - sum(parts.values()), 0)
    earlier = sa.select(sizes).where(sizes.c.day >= today - _GROWTH_OVER, sizes.c.day < today)
    days = [(day, size) for day, size in connection.execute(earlier.order_by(sizes.c.day))]
    return Space(total, parts, [*days, (today, total)])


def note(connection: Connection) -> None:
    """Record the size once a day."""
    today = now(connection).date()
    if not connection.scalar(sa.select(sa.exists().where(sizes.c.day == today))):
        connection.execute(sizes.delete().where(sizes.c.day < today - _GROWTH_OVER))
        connection.execute(sizes.insert().values(day=today, bytes=_total(connection)))


def give_back(database: Database) -> None:
    """Shorten an SQLite file by its free pages, a few at a time. Postgres's autovacuum reuses its own."""
    if not database.is_sqlite:
        return
    with database.read() as connection:
        if _pragma(connection, "auto_vacuum") != _INCREMENTAL:
            return
        driver = cast(sqlite3.Connection, connection.connection.driver_connection)
        for _ in range(0, _pragma(connection, "freelist_count"), _PAGES_AT_ONCE):
            # `execute` would take one step of the statement, which frees one page.
            driver.executescript(f"PRAGMA incremental_vacuum({_PAGES_AT_ONCE})")


def compact(database: Database) -> tuple[int, int]:
    """Write the database anew, while others wait. Gives its bytes before and after."""
    with database.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        before = _total(connection)
        if database.is_sqlite:
            connection.exec_driver_sql("PRAGMA auto_vacuum=INCREMENTAL")
            connection.exec_driver_sql("VACUUM")
        else:
            connection.exec_driver_sql(f"VACUUM (FULL, ANALYZE) {', '.join(tables.metadata.tables)}")
        after = _total(connection)
        connection.invalidate()
    database.flush_log()
    return before, after


def _total(connection: Connection) -> int:
    if connection.dialect.name == "sqlite":
        return _pragma(connection, "page_count") * _pragma(connection, "page_size")
    each = [sa.func.pg_total_relation_size(sa.func.to_regclass(name)) for name in tables.metadata.tables]
    return sum(connection.execute(sa.select(*each)).one())


def _pragma(connection: Connection, name: str) -> int:
    return int(connection.exec_driver_sql(f"PRAGMA {name}").scalar_one())
