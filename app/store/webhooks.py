"""Webhooks on their way. Each one's job stays queued until it is delivered, so a crash loses none."""

from collections.abc import Collection, Mapping
from datetime import timedelta

import sqlalchemy as sa

from app.store import records
from app.store.database import Connection, now
from app.store.records import Record
from app.store.tables import NEW_JOB, jobs, receivers, webhooks
from app.vocabulary.errors import ConflictError

MOST_ATTEMPTS = 80

_LONGEST_WAIT = 720
"""As a multiple of the first."""
_RECEIVER_FORGOTTEN_AFTER = timedelta(days=1)
_KEPT = timedelta(days=30)
_REMOVED_AT_ONCE = 200


def register(connection: Connection, hosts: Mapping[str, str], types: Collection[str]) -> None:
    """Say which receivers this worker sends to, by the digests of their addresses."""
    for receiver, host in hosts.items():
        values = {"host": host, "types": sorted(types), "seen_at": now(connection)}
        if not connection.execute(
            receivers.update().where(receivers.c.id == receiver).values(values)
        ).rowcount:
            connection.execute(receivers.insert().values(id=receiver, **values))


def next_due(connection: Connection, receiver: str) -> Record | None:
    due = sa.select(webhooks, jobs.c.attempts).join(jobs, jobs.c.id == webhooks.c.job)
    due = due.where(
        jobs.c.status == "queued", webhooks.c.receiver == receiver, webhooks.c.due_at <= now(connection)
    )
    found = connection.execute(due.order_by(webhooks.c.seq).limit(1)).mappings().first()
    return dict(found) if found else None


def take(connection: Connection, receiver: str, seconds: float) -> Record | None:
    """The oldest that is due. If nothing is heard of it in `seconds`, it is due again."""
    if not (webhook := next_due(connection, receiver)):
        return None
    moment, attempts = now(connection), webhook["attempts"] + 1
    records.update(connection, webhooks, webhook["id"], due_at=moment + timedelta(seconds=seconds))
    records.update(connection, jobs, webhook["job"], attempts=attempts, stage="sending", started_at=moment)
    return webhook | {"attempts": attempts}


def settle(connection: Connection, webhook: Record, error: str | None, first_wait: float) -> None:
    """Record an attempt's outcome. A failure counts only if no later attempt has begun."""
    moment, attempts = now(connection), webhook["attempts"]
    job = jobs.update().where(jobs.c.id == webhook["job"], jobs.c.status == "queued").values(error=error)
    if error is None:
        connection.execute(job.values(status="succeeded", stage="done", progress=1.0, finished_at=moment))
    elif attempts >= MOST_ATTEMPTS:
        connection.execute(job.values(status="failed", stage="failed", finished_at=moment))
    elif connection.execute(job.where(jobs.c.attempts == attempts).values(stage="waiting to retry")).rowcount:
        wait = first_wait * min(2 ** (attempts - 1), _LONGEST_WAIT)
        records.update(connection, webhooks, webhook["id"], due_at=moment + timedelta(seconds=wait))


def resend(connection: Connection, webhook_id: str) -> Record:
    webhook = records.get(connection, webhooks, webhook_id)
    if not connection.scalar(sa.select(sa.exists().where(receivers.c.id == webhook["receiver"]))):
        raise ConflictError(f"Its address at {webhook['host']} is no longer in OUTLAY_WEBHOOK_URLS.")
    records.update(connection, jobs, webhook["job"], **NEW_JOB, error=None, finished_at=None)
    records.update(connection, webhooks, webhook_id, due_at=now(connection))
    return records.get(connection, webhooks, webhook_id)


def tidy(connection: Connection) -> None:
    """Forget receivers that no worker has named for a day, and webhooks that ended a month ago."""
    moment = now(connection)
    lately = moment - _RECEIVER_FORGOTTEN_AFTER
    connection.execute(receivers.delete().where(receivers.c.seen_at < lately))
    stranded = sa.select(webhooks.c.job).where(
        webhooks.c.receiver.not_in(sa.select(receivers.c.id)), webhooks.c.due_at < lately
    )
    connection.execute(
        jobs.update()
        .where(jobs.c.status == "queued", jobs.c.id.in_(stranded))
        .values(status="cancelled", stage="cancelled", finished_at=moment)
    )
    old = sa.select(webhooks.c.id).join(jobs, jobs.c.id == webhooks.c.job)
    old = old.where(jobs.c.finished_at < moment - _KEPT).limit(_REMOVED_AT_ONCE)
    for webhook_id in connection.scalars(old).all():
        records.delete(connection, webhooks, webhook_id)
