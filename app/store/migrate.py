"""Bring a database to this release's schema, or refuse one that it cannot use."""

from functools import cache
from importlib.resources import files

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from app.store import postgres, tables
from app.store.database import Connection, Database
from app.vocabulary.errors import SetupError


def alembic_config(connection: Connection | None = None) -> Config:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(files("migrations")).replace("%", "%%"))
    return config


def version_table(connection: Connection) -> str:
    """Another application may share a Postgres schema, so only 0.1.0's databases use Alembic's own name."""
    if connection.dialect.name == "sqlite":
        return "alembic_version"
    is_old = _exists(connection, "policy_rows") and not _exists(connection, "outlay_version")
    return "alembic_version" if is_old else "outlay_version"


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
        _require_grants(database)


def require_current(database: Database) -> None:
    with database.read() as connection:
        if not _is_current(connection):
            raise SetupError(
                "The database is older than this release, or its schema is hidden from this role. "
                "Run `outlay migrate` first."
            )


def _require_grants(database: Database) -> None:
    with database.read() as connection:
        missing = postgres.missing_grants(connection, list(tables.metadata.tables))
    if missing:
        more = f" and {len(missing) - 3} more" if len(missing) > 3 else ""
        raise SetupError(
            f"The database role lacks {', '.join(missing[:3])}{more}. docs/deployment.md lists the grants."
        )


def _exists(connection: Connection, table: str) -> bool:
    return connection.scalar(sa.select(sa.func.to_regclass(table))) is not None


def _refuse_hidden_tables(connection: Connection) -> None:
    """0.1.0 ignored a search path in the URL. Starting afresh beside its tables would look like data loss."""
    in_public = set(sa.inspect(connection).get_table_names("public"))
    if {"policy_rows", "alembic_version"} <= in_public:
        raise SetupError(
            "Release 0.1.0 made its tables in the schema `public`, which the search path leaves out. "
            "Take the search path out to go on using them, or give this service another database."
        )


@cache
def _scripts() -> ScriptDirectory:
    return ScriptDirectory.from_config(alembic_config())


def _is_current(connection: Connection) -> bool:
    scripts = _scripts()
    context = MigrationContext.configure(connection, opts={"version_table": version_table(connection)})
    stored = context.get_current_revision()
    if stored is None and connection.dialect.name != "sqlite":
        _refuse_hidden_tables(connection)
    if stored is not None and stored not in {script.revision for script in scripts.walk_revisions()}:
        raise SetupError(
            f"The database (schema {stored}) is newer than this release (schema "
            f"{scripts.get_current_head()}). Upgrade Outlay, or restore a backup made by this release."
        )
    return stored == scripts.get_current_head()
