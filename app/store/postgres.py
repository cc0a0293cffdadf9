"""The one reading of a Postgres URL, and what every connection made from it is told."""

import os
import re
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import psycopg
import sqlalchemy as sa
from psycopg import pq
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from app.vocabulary.errors import SetupError

DRIVER = "postgresql+psycopg"

# So that a host which has vanished is noticed in seconds.
_NETWORK = {"connect_timeout": 3, "keepalives_idle": 10, "keepalives_interval": 3, "tcp_user_timeout": 20_000}
# A frozen process must not keep its locks for longer than it keeps its job.
_LIMITS = {"idle_in_transaction_session_timeout": "20s", "lock_timeout": "30s"}
_SEVERAL_HOSTS = re.compile(r"postgres[\w+]*(://(?:[^/]*@)?[^/@?]*,[^/@?]*(?:[/?].*)?)")
_BINARY = "binary_results"

QueryT = TypeVar("QueryT", bound=sa.Executable)

SURVEY = f"""SELECT pg_backend_pid(), array(
    SELECT name FROM pg_settings WHERE source = 'default' AND name IN ({", ".join(map(repr, _LIMITS))}))"""


def parse(url: str) -> sa.URL:
    """SQLAlchemy's forms, and also libpq's `host1:port,host2:port`."""
    if several := _SEVERAL_HOSTS.fullmatch(url):
        given = conninfo_to_dict(f"postgresql{several[1]}")
        return sa.URL.create(DRIVER, query={name: str(value) for name, value in given.items()})
    return sa.make_url(url)


def keywords(url: sa.URL) -> dict[str, Any]:
    """For `psycopg.connect`. What the URL or libpq's environment says wins over our defaults."""
    given = dict(url.get_dialect()().create_connect_args(url)[1])
    threshold = str(given.pop("prepare_threshold", 5)).lower()
    if threshold != "none" and not threshold.isdecimal():
        raise SetupError("In OUTLAY_DATABASE_URL, `prepare_threshold` must be a whole number or `none`.")
    try:
        make_conninfo(**given)
    except psycopg.ProgrammingError as error:
        raise SetupError(f"OUTLAY_DATABASE_URL has an {str(error).strip()}.") from None
    defaults = dict(_NETWORK)
    if "PGCONNECT_TIMEOUT" in os.environ:
        del defaults["connect_timeout"]
    prepare_threshold = None if threshold == "none" else int(threshold)
    return defaults | given | {"client_encoding": "utf8", "prepare_threshold": prepare_threshold}


@dataclass(frozen=True)
class Session:
    pooled: bool
    """Each transaction may run in another server process, so nothing may outlast one."""
    limits: str
    """Sets the time limits that the operator has not: for the session, or if pooled for a transaction."""

    @classmethod
    def adopt(cls, connection: psycopg.BaseConnection[Any], survey: Any) -> Self:
        """`survey` is the row of `SURVEY`. A pooler gives itself away by announcing a made-up process id."""
        process, unset = survey
        pooled = process != connection.info.backend_pid or connection.prepare_threshold is None
        if pooled:
            connection.prepare_threshold = None
        scope = "LOCAL" if pooled else "SESSION"
        return cls(pooled, "; ".join(f"SET {scope} {name} = '{_LIMITS[name]}'" for name in unset))


def create_engine(url: sa.URL, connect_with: dict[str, Any], **options: Any) -> sa.Engine:
    engine = sa.create_engine(
        url, connect_args=connect_with, pool_pre_ping=True, isolation_level="READ COMMITTED", **options
    )
    sa.event.listen(engine, "connect", _on_connect, insert=True)
    sa.event.listen(engine, "begin", _on_begin)
    sa.event.listen(engine, "before_cursor_execute", _choose_format)
    sa.event.listen(engine, "handle_error", _as_outage)
    return engine


def _on_connect(connection: psycopg.Connection[Any], record: Any) -> None:
    survey = connection.execute(SURVEY, prepare=False).fetchone()
    session = record.info["session"] = Session.adopt(connection, survey)
    if session.limits and not session.pooled:
        connection.execute(session.limits, prepare=False)
    connection.commit()


def _on_begin(connection: sa.Connection) -> None:
    session: Session = connection.info["session"]
    if session.limits and session.pooled:
        connection.connection.cursor().execute(session.limits)


def _choose_format(
    _connection: sa.Connection, cursor: Any, _statement: str, _parameters: Any, context: Any, _many: bool
) -> None:
    if context and context.execution_options.get(_BINARY):
        cursor.format = pq.Format.BINARY


def in_binary(query: QueryT) -> QueryT:
    """For a query of large `bytea` values, which Postgres would otherwise spell out in hexadecimal."""
    return query.execution_options(**{_BINARY: True})


def _as_outage(context: sa.engine.ExceptionContext) -> Exception | None:
    """Postgres reports these as internal errors, though a retry on a new connection may work."""
    error = context.original_exception
    if isinstance(error, psycopg.errors.ReadOnlySqlTransaction):
        # After a failover, the pool's other connections are to the wrong server too.
        context.is_disconnect = True
    elif not isinstance(error, psycopg.errors.IdleInTransactionSessionTimeout):
        return None
    return sa.exc.OperationalError(None, None, error)


def missing_grants(connection: sa.Connection, tables: list[str]) -> list[str]:
    """Such as `INSERT on jobs`."""
    query = sa.text("""
        SELECT privilege || ' on ' || name
        FROM unnest(CAST(:tables AS text[])) name,
            unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) privilege
        WHERE NOT has_table_privilege(name, privilege)
        UNION ALL
        SELECT 'USAGE on ' || relname FROM pg_depend JOIN pg_class ON pg_class.oid = objid
        WHERE deptype = 'a' AND refobjid IN (SELECT to_regclass(unnest(CAST(:tables AS text[]))))
            AND CASE WHEN relkind = 'S' THEN NOT has_sequence_privilege(objid, 'USAGE, UPDATE') END""")
    return list(connection.scalars(query, {"tables": tables}))
