"""Record an event in the transaction that causes it, so that neither can happen without the other."""

from typing import Any

import sqlalchemy as sa

from app.config.upkeep import EventType
from app.store import records, tables
from app.store.database import Connection, now

JOB_KIND = "webhook"


def emit(connection: Connection, type_: EventType, **data: Any) -> None:
    """Queue one webhook for each receiver that wants it."""
    for receiver in connection.execute(sa.select(tables.receivers)).all():
        if type_ not in receiver.types:
            continue
        webhook = records.new_id(tables.webhooks)
        job = records.create(connection, tables.jobs, kind=JOB_KIND, subject=webhook, **tables.NEW_JOB)
        records.create(
            connection,
            tables.webhooks,
            id=webhook,
            job=job["id"],
            receiver=receiver.id,
            host=receiver.host,
            type=type_,
            data=data,
            due_at=now(connection),
        )


def read_out(connection: Connection, readout_id: str) -> None:
    readout = records.get(connection, tables.readouts, readout_id)
    told = {name: readout[name] for name in ("market", "engine", "verdict")}
    emit(connection, "readout.completed", readout=readout_id, summary=readout["result"]["summary"], **told)
