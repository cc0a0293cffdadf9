"""Prune old results that nothing depends on."""

from datetime import timedelta

import sqlalchemy as sa

from app.store import jobs, records, tables
from app.store.database import Connection, now

MOST_AT_ONCE = 500


def prune(connection: Connection, older_than_days: float) -> dict[str, int]:
    """Read-outs go first, which frees their scenarios, and those their models.

    Panels stay, and so do each market's latest read-out and whatever was ever published, from which
    assignments are rebuilt.
    """
    cutoff = now(connection) - timedelta(days=older_than_days)
    removed = {}
    for table in (tables.readouts, tables.scenarios, tables.models):
        ended = sa.exists().where(tables.jobs.c.id == table.c.job, tables.jobs.c.status.not_in(jobs.OPEN))
        unused = (~sa.exists().where(referrer == table.c.id) for referrer in records.referrers(table))
        old = sa.select(table.c.id).where(table.c.created_at < cutoff, ended, *unused)
        if table is tables.readouts:
            old = old.where(table.c.seq.not_in(_latest_readouts()))
        record_ids = connection.scalars(old.limit(MOST_AT_ONCE)).all()
        for record_id in record_ids:
            records.delete(connection, table, record_id)
        removed[table.name] = len(record_ids)
    return removed


def _latest_readouts() -> sa.Select[int]:
    made = tables.readouts.alias().c
    of_markets = made.market.is_not(None) & made.scenario.is_(None) & made.verdict.is_not(None)
    return sa.select(sa.func.max(made.seq)).where(of_markets).group_by(made.market, made.engine)
