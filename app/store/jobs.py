"""The job table is the truth: every change of a job's state is one conditional UPDATE here.

A running job has a lease, a random token that only its worker knows. Whatever a worker writes about the
job is conditional on that lease, so one that was given up for dead can change nothing.
"""

import secrets
from datetime import timedelta
from typing import Any, Literal

import sqlalchemy as sa

from app.store import events, records
from app.store.database import Connection, now
from app.store.records import Record
from app.store.tables import NEW_JOB, jobs, schedule_runs
from app.vocabulary.errors import BusyError, ConflictError

Kind = Literal["fit", "solve", "refresh", "erase", "readout", "webhook"]
Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
OPEN = ("queued", "running")
IS_WORK = jobs.c.kind != events.JOB_KIND
"""A webhook's job may wait for days and takes no worker, so it has no place in the queue."""

_SECONDS_TO_RETRY = 30


def enqueue(
    connection: Connection,
    kind: Kind,
    subject: str,
    after: str | None = None,
    time_limit: float | None = None,
) -> Record:
    """`subject` is the id of the row that the job fills in; it starts once the job `after` has ended."""
    return records.create(
        connection, jobs, kind=kind, subject=subject, after=after, time_limit=time_limit, **NEW_JOB
    )


def require_room(connection: Connection, limit: int) -> None:
    queued = sa.select(sa.func.count()).where(jobs.c.status == "queued", IS_WORK)
    if connection.execute(queued).scalar_one() >= limit:
        raise BusyError(f"The queue is at its limit of {limit} jobs. Try again later.", _SECONDS_TO_RETRY)


def _ready() -> sa.ColumnElement[bool]:
    """Queued, with its `after` ended. An erasure also waits for all earlier jobs and holds up all later."""
    other = jobs.alias("other")
    is_open = other.c.status.in_(OPEN) & (other.c.kind != events.JOB_KIND)
    waiting = sa.exists().where(other.c.id == jobs.c.after, is_open).correlate(jobs)
    first_open = sa.select(sa.func.min(other.c.seq)).where(is_open)
    first_erasure = first_open.where(other.c.kind == "erase").scalar_subquery()
    in_turn = (
        (jobs.c.seq == first_open.scalar_subquery()) | first_erasure.is_(None) | (jobs.c.seq < first_erasure)
    )
    return (jobs.c.status == "queued") & IS_WORK & ~waiting & in_turn


def next_ready(connection: Connection) -> str | None:
    job_id: str | None = connection.scalar(sa.select(jobs.c.id).where(_ready()).order_by(jobs.c.seq).limit(1))
    return job_id


def take_undispatched(connection: Connection, resend_after: float | None) -> list[str]:
    """The ready jobs whose message was never sent, or was sent more than `resend_after` seconds ago."""
    moment = now(connection)
    due: sa.ColumnElement[bool] = jobs.c.dispatched_at.is_(None)
    if resend_after is not None:
        due |= jobs.c.dispatched_at < moment - timedelta(seconds=resend_after)
    taken = jobs.update().where(_ready(), due).values(dispatched_at=moment).returning(jobs.c.seq, jobs.c.id)
    return [job_id for _, job_id in sorted(connection.execute(taken).tuples())]


def claim(connection: Connection, job_id: str) -> Record | None:
    moment = now(connection)
    claimed = jobs.update().where(jobs.c.id == job_id, _ready())
    claimed = claimed.values(
        status="running",
        stage="starting",
        progress=0.0,
        attempts=jobs.c.attempts + 1,
        lease=secrets.token_hex(8),
        started_at=moment,
        heartbeat_at=moment,
    )
    row = connection.execute(claimed.returning(jobs)).mappings().first()
    return dict(row) if row else None


def _update_held(connection: Connection, job: Record, **values: Any) -> bool | None:
    """Whether a cancel is asked for; None if the lease is lost, and then nothing changed."""
    held = jobs.update().where(jobs.c.id == job["id"], jobs.c.lease == job["lease"])
    cancelled: bool | None = connection.scalar(held.values(values).returning(jobs.c.cancel_requested))
    return cancelled


def heartbeat(connection: Connection, job: Record, progress: float, stage: str) -> bool | None:
    return _update_held(connection, job, heartbeat_at=now(connection), progress=progress, stage=stage)


def finish(connection: Connection, job: Record, status: Status, error: str | None = None) -> bool | None:
    done = {"progress": 1.0, "stage": "done"} if status == "succeeded" else {"stage": status}
    cancelled = _update_held(
        connection, job, status=status, error=error, lease=None, finished_at=now(connection), **done
    )
    if status == "failed" and cancelled is not None:
        run = records.find(connection, schedule_runs, job=job["id"])
        told = {"kind": job["kind"], "subject": job["subject"], "schedule": run and run["schedule"]}
        events.emit(connection, "job.failed", job=job["id"], error=error, **told)
    return cancelled


def release(connection: Connection, job: Record, max_attempts: int, *, counted: bool = True) -> None:
    """Take a job from a worker that cannot finish it: queue it again, or end it if it has had its tries."""
    current = records.get(connection, jobs, job["id"])
    if current["cancel_requested"]:
        finish(connection, job, "cancelled")
    elif counted and current["attempts"] >= max_attempts:
        error = (
            f"Its worker died or lost the database in each of {current['attempts']} attempts. "
            "The job may need more memory than the worker has; see the worker's log."
        )
        finish(connection, job, "failed", error)
    else:
        attempts = current["attempts"] - (not counted)
        _update_held(
            connection,
            job,
            status="queued",
            stage="queued",
            progress=0.0,
            attempts=attempts,
            lease=None,
            dispatched_at=None,
        )


def stalled(connection: Connection, lease_seconds: float) -> list[Record]:
    silent = jobs.c.heartbeat_at < now(connection) - timedelta(seconds=lease_seconds)
    query = sa.select(jobs).where(jobs.c.status == "running", silent)
    return [dict(row) for row in connection.execute(query).mappings()]


def cancel(connection: Connection, job_id: str) -> Record:
    """End a queued job now; ask a running one to stop."""
    status = records.get(connection, jobs, job_id)["status"]
    if status == "queued":
        records.update(
            connection, jobs, job_id, status="cancelled", stage="cancelled", finished_at=now(connection)
        )
    elif status == "running":
        records.update(connection, jobs, job_id, cancel_requested=True)
    elif status != "cancelled":
        raise ConflictError(f"The job has already {status}, so there is nothing to cancel.")
    return records.get(connection, jobs, job_id)


def open_ids(connection: Connection) -> set[str]:
    return set(connection.scalars(sa.select(jobs.c.id).where(jobs.c.status.in_(OPEN))))
