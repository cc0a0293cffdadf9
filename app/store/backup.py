"""Backups are SQLite files, whichever database they come from, so one also moves a service between them."""

import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa

from app.store import migrate, tables
from app.store.database import Connection, Database
from app.vocabulary.errors import ConflictError, InvalidInputError

_PASSING_STATE = (tables.workers, tables.job_parts, tables.receivers, tables.sizes)
_ROWS_AT_ONCE = {tables.policy_rows: 10_000, tables.chunks: 1, tables.models: 10}


def back_up(database: Database, target: Path) -> None:
    """Write one moment of a running service. The file appears only once it is whole."""
    if target.exists():
        raise ConflictError(f"{target} exists. Choose another name.")
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        draft = Path(folder, "backup.db")
        if database.is_sqlite:
            with database.read() as connection:
                connection.exec_driver_sql("VACUUM INTO ?", (str(draft),))
        else:
            migrate.require_current(database)
            with closing(_opened(draft)) as copy, database.read() as source, copy.write() as destination:
                source.execution_options(isolation_level="REPEATABLE READ")
                _copy_rows(source, destination)
        draft.chmod(0o600)
        draft.rename(target)


def restore(database: Database, backup: Path) -> None:
    """Fill an empty database, in one transaction. A backup by an older release is migrated on the way."""
    _require_sound(backup)
    migrate.upgrade(database)
    with tempfile.TemporaryDirectory() as folder:
        copied = Path(shutil.copyfile(backup, Path(folder, "backup.db")))
        with closing(_opened(copied)) as copy, copy.read() as source, database.write() as destination:
            if any(destination.scalar(sa.select(sa.exists().select_from(table))) for table in _lasting()):
                raise ConflictError("The database is not empty. Restore into a new one.")
            _copy_rows(source, destination)
            if not database.is_sqlite:
                _advance_sequences(destination)


def _opened(path: Path) -> Database:
    database = Database(f"sqlite:///{path}")
    migrate.upgrade(database)
    return database


def _require_sound(backup: Path) -> None:
    try:
        with closing(sqlite3.connect(f"{backup.resolve().as_uri()}?immutable=1", uri=True)) as connection:
            connection.execute("SELECT version_num FROM alembic_version")
            verdict = connection.execute("PRAGMA quick_check").fetchone()[0]
    except sqlite3.Error as error:
        verdict = str(error)
    if verdict != "ok":
        raise InvalidInputError(f"{backup} is not a whole Outlay backup: {verdict}.")


def _lasting() -> list[sa.Table]:
    return [table for table in tables.metadata.sorted_tables if table not in _PASSING_STATE]


def _copy_rows(source: Connection, destination: Connection) -> None:
    for table in _lasting():
        rows = source.execute(sa.select(table).execution_options(yield_per=_ROWS_AT_ONCE.get(table, 100)))
        for batch in rows.mappings().partitions():
            destination.execute(table.insert(), [dict(row) for row in batch])


def _advance_sequences(connection: Connection) -> None:
    for table in _lasting():
        if (counter := table.autoincrement_column) is not None:
            sequence = sa.func.pg_get_serial_sequence(table.name, counter.name)
            connection.execute(sa.select(sa.func.setval(sequence, sa.func.max(counter))))
