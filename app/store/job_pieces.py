"""Pieces of a running job that any idle worker may compute."""

from collections.abc import Collection

import sqlalchemy as sa

from app.store.database import Connection
from app.store.postgres import in_binary
from app.store.records import Record
from app.store.tables import job_parts, jobs


def offer(connection: Connection, **part: object) -> None:
    connection.execute(job_parts.insert().values(claimed=False, **part))


def claim(connection: Connection, batch: str) -> int | None:
    """The position of a piece that nobody had taken."""
    free = sa.select(job_parts.c.position).where(job_parts.c.batch == batch, ~job_parts.c.claimed)
    first = free.order_by(job_parts.c.position).limit(1).with_for_update(skip_locked=True).scalar_subquery()
    claimed = job_parts.update().where(job_parts.c.batch == batch, job_parts.c.position == first)
    position: int | None = connection.scalar(claimed.values(claimed=True).returning(job_parts.c.position))
    return position


def read(connection: Connection, batch: str, position: int) -> Record | None:
    row = connection.execute(in_binary(sa.select(job_parts).where(_part(batch, position)))).mappings().first()
    return dict(row) if row else None


def deliver(connection: Connection, batch: str, position: int, output: bytes) -> None:
    connection.execute(job_parts.update().where(_part(batch, position)).values(output=output))


def outputs(connection: Connection, batch: str, positions: Collection[int]) -> dict[int, bytes]:
    """Those of these pieces that have been delivered."""
    query = sa.select(job_parts.c.position, job_parts.c.output).where(
        job_parts.c.batch == batch, job_parts.c.position.in_(positions), job_parts.c.output.is_not(None)
    )
    return dict(map(tuple, connection.execute(in_binary(query))))


def remove(connection: Connection, batch: str) -> None:
    connection.execute(job_parts.delete().where(job_parts.c.batch == batch))


def remove_abandoned(connection: Connection) -> None:
    connection.execute(job_parts.delete().where(~sa.exists().where(jobs.c.lease == job_parts.c.lease)))


def _part(batch: str, position: int) -> sa.ColumnElement[bool]:
    return (job_parts.c.batch == batch) & (job_parts.c.position == position)
