"""Bring a database to this release's schema, or refuse one that it cannot use."""

from functools import cache
from importlib.resources import files

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from app.errors import SetupError
from app.store.database import Connection, Database


def alembic_config(connection: Connection | None = None) -> Config:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(files("migrations")).replace("%", "%%"))
    return config


def upgrade(database: Database) -> None:
    with database.engine.connect() as connection:
        if database.is_sqlite:
            # With keys on, rebuilding a parent table would take its children along.
            connection.exec_driver_sql("PRAGMA foreign_keys=OFF")
        try:
            database.begin_alone(connection)
            if not _is_current(connection):
                command.upgrade(alembic_config(connection), "head")
            connection.commit()
        finally:
            connection.invalidate()


def prepare(database: Database) -> None:
    """SQLite is migrated at start. A cluster's database is migrated when its operator says so."""
    if database.is_sqlite:
        upgrade(database)
    else:
        require_current(database)


def require_current(database: Database) -> None:
    with database.read() as connection:
        if not _is_current(connection):
            raise SetupError("The database is older than this release. Run `outlay migrate` first.")


@cache
def _scripts() -> ScriptDirectory:
    return ScriptDirectory.from_config(alembic_config())


def _is_current(connection: Connection) -> bool:
    scripts = _scripts()
    stored = MigrationContext.configure(connection).get_current_revision()
    if stored is not None and stored not in {script.revision for script in scripts.walk_revisions()}:
        raise SetupError(
            f"The database (schema {stored}) is newer than this release (schema "
            f"{scripts.get_current_head()}). Upgrade Outlay, or restore a backup made by this release."
        )
    return stored == scripts.get_current_head()
