"""Schedules and their runs. Every function expects the transaction of `Database.write`."""

from datetime import datetime

import sqlalchemy as sa

from app.schedules.cron import next_time
from app.store import jobs, records
from app.store.database import Connection, now
from app.store.records import Record
from app.store.tables import schedule_runs, schedules
from app.vocabulary.errors import ConflictError


def start_run(connection: Connection, schedule_id: str, due_at: datetime | None = None) -> Record:
    """Queue a run behind any that is under way. One that has yet to start serves for this one too."""
    if waiting := records.find(connection, schedule_runs, schedule=schedule_id, status="queued"):
        return waiting
    running = records.find(connection, schedule_runs, schedule=schedule_id, status="running")
    run_id = records.new_id(schedule_runs)
    job = jobs.enqueue(connection, "refresh", run_id, after=running["job"] if running else None)
    return records.create(
        connection, schedule_runs, id=run_id, schedule=schedule_id, job=job["id"], due_at=due_at
    )


def start_due_runs(connection: Connection) -> None:
    """The next time counts from now, so all the times missed in an outage make one run."""
    moment = now(connection)
    for schedule in connection.execute(sa.select(schedules).where(schedules.c.next_run_at <= moment)).all():
        start_run(connection, schedule.id, schedule.next_run_at)
        records.update(
            connection,
            schedules,
            schedule.id,
            next_run_at=next_time(schedule.cron, schedule.timezone, moment),
        )


def set_paused(connection: Connection, schedule_id: str, *, paused: bool) -> Record:
    schedule = records.get(connection, schedules, schedule_id)
    if schedule["paused"] != paused:
        next_run_at = None if paused else next_time(schedule["cron"], schedule["timezone"], now(connection))
        records.update(connection, schedules, schedule_id, paused=paused, next_run_at=next_run_at)
    return records.get(connection, schedules, schedule_id)


def delete(connection: Connection, schedule_id: str) -> None:
    """Its list of runs goes with it; the models, scenarios and publications that they made stay."""
    for run in records.page(connection, schedule_runs, {"schedule": schedule_id}):
        if run["status"] in jobs.OPEN:
            raise ConflictError(
                f"Its job {run['job']} is {run['status']}. Cancel it or let it end, then delete."
            )
        records.delete(connection, schedule_runs, run["id"])
    records.delete(connection, schedules, schedule_id)
