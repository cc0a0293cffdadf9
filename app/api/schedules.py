"""`/schedules`: refit, solve and publish at set times."""

from datetime import datetime
from typing import Any, Literal

from fastapi import APIRouter
from pydantic import Field

from app.api.dependencies import Page, PagingDep, Reply, Resource, ServiceDep, WriterDep, read_record
from app.schedules.cron import next_time
from app.schedules.refits import Changes, Tolerance
from app.store import jobs, publications, records, schedules, tables
from app.store.database import Connection, now
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Name, Schema, example

router = APIRouter(prefix="/schedules", tags=["schedules"])

PublishRule = Literal["if_checks_pass", "always", "never"]


class ScheduleRequest(Schema):
    model_config = example(
        {"scenario": "scenario_0123456789abcdef", "cron": "0 3 * * 1", "timezone": "Europe/Madrid"}
    )

    scenario: Name
    """Each run repeats this scenario's options and settings on the newest version of its panel."""
    cron: Name
    """Five fields: minute, hour, day, month, weekday."""
    timezone: Name = "UTC"
    """The IANA time zone in which `cron` is read."""
    publish: PublishRule = "if_checks_pass"
    """`if_checks_pass` holds a refit that fails a check or is at odds with the live one, and any refit
    while the live plan is measurably losing."""
    market: Name = publications.DEFAULT_MARKET
    """The market to compare with and publish to."""
    tolerance: Tolerance = Field(default_factory=Tolerance)
    """What counts as at odds with the live scenario."""


class ScheduleReply(Resource):
    scenario: str
    """The scenario that each run repeats."""
    cron: str
    """When it runs."""
    timezone: str
    """The time zone of `cron`."""
    publish: PublishRule
    """When a run goes live."""
    market: str
    """Where a run goes live."""
    tolerance: Tolerance
    """What counts as at odds with the live scenario."""
    paused: bool
    """A paused schedule runs only when asked."""
    next_run_at: datetime | None
    """In UTC; null while paused."""


class RunAccepted(Reply):
    id: str
    """The run."""
    job: str
    """Ends when the whole refit, solve and publish has."""


class RunReply(Resource):
    schedule: str
    """The schedule that it belongs to."""
    job: str
    """The job that does it."""
    status: jobs.Status
    """That job's status. A run that was held has still succeeded."""
    error: str | None
    """Why that job failed."""
    due_at: datetime | None
    """The time that it was due; null for a run that was asked for."""
    panel: str | None
    """The panel version that it fitted."""
    model: str | None
    """The model that it made."""
    scenario: str | None
    """The scenario that it made, which can be published by hand if it was held."""
    publication: str | None
    """Null unless it went live."""
    reasons: list[str] | None
    """Why it was held or, under `always`, would have been."""
    changes: Changes | None
    """The refit beside what was live; null if nothing was."""
    readout: str | None
    """Its read-out of the market; null while no control group has a period to read."""


@router.post("", status_code=201, response_model=ScheduleReply)
def create_schedule(body: ScheduleRequest, writer: WriterDep) -> Any:
    def create(connection: Connection) -> ScheduleReply:
        next_run_at = next_time(body.cron, body.timezone, now(connection))
        scenario = records.get(connection, tables.scenarios, body.scenario, brief=True)
        if records.get(connection, tables.models, scenario["model"], brief=True)["panel"] is None:
            raise InvalidInputError("This scenario's model was supplied, so it has no panel to refit.")
        return ScheduleReply.model_validate(
            records.create(
                connection, tables.schedules, paused=False, next_run_at=next_run_at, **body.model_dump()
            )
        )

    return writer.once(body, create)


@router.get("", response_model=Page[ScheduleReply])
def list_schedules(
    paging: PagingDep, scenario: str | None = None, market: str | None = None, paused: bool | None = None
) -> Any:
    return paging.of(tables.schedules, scenario=scenario, market=market, paused=paused)


@router.get("/{id}", response_model=ScheduleReply)
def read_schedule(id: str, service: ServiceDep) -> Any:
    return read_record(service, tables.schedules, id)


@router.post("/{id}/run", status_code=202, response_model=RunAccepted)
def run_schedule(id: str, writer: WriterDep) -> Any:
    """Run it now, or as soon as the run under way has ended."""

    def start(connection: Connection) -> RunAccepted:
        records.get(connection, tables.schedules, id)
        jobs.require_room(connection, writer.service.settings.max_queued_jobs)
        return RunAccepted.model_validate(schedules.start_run(connection, id))

    accepted = writer.once(None, start)
    writer.service.dispatcher.announce_soon()
    return accepted


@router.get("/{id}/runs", response_model=Page[RunReply])
def list_runs(id: str, paging: PagingDep, status: jobs.Status | None = None) -> Any:
    read_record(paging.service, tables.schedules, id)
    return paging.of(tables.schedule_runs, schedule=id, status=status)


@router.post("/{id}/pause", response_model=ScheduleReply)
def pause_schedule(id: str, writer: WriterDep) -> Any:
    """A run that is already queued or under way goes on."""
    return writer.once(
        None,
        lambda connection: ScheduleReply.model_validate(schedules.set_paused(connection, id, paused=True)),
    )


@router.post("/{id}/resume", response_model=ScheduleReply)
def resume_schedule(id: str, writer: WriterDep) -> Any:
    """Times that passed while it was paused are not made up."""
    return writer.once(
        None,
        lambda connection: ScheduleReply.model_validate(schedules.set_paused(connection, id, paused=False)),
    )


@router.delete("/{id}", status_code=204)
def delete_schedule(id: str, service: ServiceDep) -> None:
    """Refused while a run is open. What its runs made and published stays."""
    with service.database.write() as connection:
        schedules.delete(connection, id)
