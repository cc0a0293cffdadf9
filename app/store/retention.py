"""Prune old results that nothing depends on."""

from datetime import timedelta

import sqlalchemy as sa

from app.store import jobs, records, tables
from app.store.database import Connection, now

MOST_AT_ONCE = 500


def prune(connection: Connection, older_than_days: float) -> dict[str, int]:
    """Scenarios go first, which frees their models. Panels and whatever was ever published stay."""
    cutoff = now(connection) - timedelta(days=older_than_days)
    removed = {}
    for table in (tables.scenarios, tables.models):
        ended = sa.exists().where(tables.jobs.c.id == table.c.job, tables.jobs.c.status.not_in(jobs.OPEN))
        unused = (~sa.exists().where(referrer == table.c.id) for referrer in records.referrers(table))
        old = sa.select(table.c.id).where(table.c.created_at < cutoff, ended, *unused).limit(MOST_AT_ONCE)
        record_ids = connection.scalars(old).all()
        for record_id in record_ids:
            records.delete(connection, table, record_id)
        removed[table.name] = len(record_ids)
    return removed
