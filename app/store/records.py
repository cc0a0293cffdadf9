"""Create, find, list and delete the rows that the API shows."""

import secrets
from collections.abc import Collection, Mapping
from typing import Any

import sqlalchemy as sa

from app.store import tables
from app.store.database import Connection, now
from app.vocabulary.errors import ConflictError, NotFoundError

Record = dict[str, Any]

_BULKY = frozenset({"parameters", "options", "settings", "result"})
_NAMED_DEPENDENTS = 3


def new_id(table: sa.Table) -> str:
    return f"{noun(table).split()[-1]}_{secrets.token_hex(8)}"


def noun(table: sa.Table) -> str:
    return table.name.removesuffix("s").replace("_", " ")


def create(connection: Connection, table: sa.Table, **values: Any) -> Record:
    values = {"id": new_id(table), "created_at": now(connection), **values}
    connection.execute(table.insert().values(values))
    return dict.fromkeys(table.c.keys()) | values


def update(connection: Connection, table: sa.Table, record_id: str, **values: Any) -> None:
    connection.execute(table.update().where(table.c.id == record_id).values(values))


def find(connection: Connection, table: sa.Table, *, brief: bool = False, **equal: Any) -> Record | None:
    """The newest row with these values. `brief` leaves out requests and results, which may be large."""
    found = page(connection, table, equal, limit=1, omit=_BULKY if brief else ())
    return found[0] if found else None


def get(connection: Connection, table: sa.Table, record_id: str, *, brief: bool = False) -> Record:
    if record := find(connection, table, brief=brief, id=record_id):
        return record
    raise NotFoundError(f"There is no {noun(table)} with the id {record_id!r}.")


def require_whole(record: Record) -> None:
    """Refuse a panel, model or scenario of which retention has left only the record."""
    if record["pruned_at"]:
        raise ConflictError(
            f"{record['id']} was pruned on {record['pruned_at']:%Y-%m-%d} under the OUTLAY_KEEP_* settings, "
            "and only its record is left. Use a newer one."
        )


def page(
    connection: Connection,
    table: sa.Table,
    equal: Mapping[str, Any],
    limit: int | None = None,
    before: int | None = None,
    omit: Collection[str] = _BULKY,
) -> list[Record]:
    """Rows newest first. One that a job makes also carries that job's `status` and `error`."""
    columns: dict[str, Any] = {column.name: column for column in table.c if column.name not in omit}
    source: sa.FromClause = table
    if "job" in table.c:
        source = table.join(tables.jobs, table.c.job == tables.jobs.c.id)
        columns |= {"status": tables.jobs.c.status, "error": tables.jobs.c.error}
    query = sa.select(*columns.values()).select_from(source).order_by(table.c.seq.desc()).limit(limit)
    query = query.where(*(columns[name] == value for name, value in equal.items()))
    if before is not None:
        query = query.where(table.c.seq < before)
    return [dict(row) for row in connection.execute(query).mappings()]


def referrers(table: sa.Table) -> list[sa.Column[Any]]:
    """The columns that hold ids of this table."""
    keys = (key for other in tables.metadata.tables.values() for key in other.foreign_keys)
    return [key.parent for key in keys if key.column is table.c.id]


def dependents(connection: Connection, table: sa.Table, record_id: str) -> list[str]:
    """The ids of a few of the rows that refer to this one."""
    queries = (sa.select(column.table.c.id).where(column == record_id) for column in referrers(table))
    return [found for query in queries for found in connection.scalars(query.limit(_NAMED_DEPENDENTS))]


def delete(connection: Connection, table: sa.Table, record_id: str) -> None:
    """Remove a row, with its job if nothing else came of that. Its bundle is swept later."""
    record = get(connection, table, record_id, brief=True)
    if record.get("status") in ("queued", "running"):
        job = record.get("job", record_id)
        raise ConflictError(f"Job {job} is {record['status']}. Cancel it or let it end, then delete.")
    if record.get("live"):
        raise ConflictError("This publication is live. Publish another scenario or withdraw it first.")
    if users := dependents(connection, table, record_id):
        raise ConflictError(f"This {noun(table)} is in use by {', '.join(users)}. Delete those first.")
    connection.execute(table.delete().where(table.c.id == record_id))
    if bundle := record.get("bundle"):
        connection.execute(
            tables.bundles.update().where(tables.bundles.c.id == bundle).values(discarded=True)
        )
    if "job" in record and not dependents(connection, tables.jobs, record["job"]):
        connection.execute(tables.jobs.delete().where(tables.jobs.c.id == record["job"]))
