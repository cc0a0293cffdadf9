"""`/readouts`: measure what a publication, or any randomised test, truly gained."""

from typing import Any

from fastapi import APIRouter

from app.api import queued
from app.api.dependencies import Page, PagingDep, Resource, ServiceDep, WriterDep, delete_record, read_record
from app.experiments.readouts import ReadoutOptions, ReadoutResult, Verdict
from app.experiments.scope import scope_of
from app.experiments.suggestions import SuggestedShares, suggest
from app.store import jobs, records, tables
from app.store.database import Connection
from app.vocabulary.schema import Check, example

router = APIRouter(tags=["experiments"])


class ReadoutRequest(ReadoutOptions, queued.WorkRequest):
    """Either `market`, or `arm` with `control` and `start`."""

    model_config = example({"panel": "panel_0123456789abcdef", "market": "default"})


class ReadoutSummary(Resource):
    name: str | None
    """Its label."""
    panel: str
    """The panel of outcomes."""
    market: str | None
    """The market measured; null for a test of your own."""
    engine: str | None
    """The engine whose publications were measured; likewise."""
    scenario: str | None
    """The plan that was scored on the test, if any."""
    job: str
    """The job that makes it."""
    status: jobs.Status
    """That job's status."""
    error: str | None
    """Why that job failed."""
    verdict: Verdict | None
    """As in the result; null until the job succeeds."""
    checks: list[Check] | None
    """Whether the figures can be relied on; likewise."""


class ReadoutReply(ReadoutSummary):
    options: ReadoutOptions
    """What was asked."""
    result: ReadoutResult | None
    """Null until the job succeeds."""


@router.post("/readouts", status_code=202, response_model=queued.Accepted)
def create_readout(body: ReadoutRequest, writer: WriterDep) -> Any:
    """Queue a read-out."""

    def submit(connection: Connection) -> queued.Accepted:
        published = scope_of(connection, body).publications
        jobs.require_room(connection, writer.service.settings.max_queued_jobs)
        readout = records.new_id(tables.readouts)
        job = jobs.enqueue(connection, "readout", readout, time_limit=body.time_limit)["id"]
        records.create(
            connection,
            tables.readouts,
            id=readout,
            job=job,
            engine=published[0]["engine"] if published else None,
            options=body.model_dump(mode="json", include=set(ReadoutOptions.model_fields)),
            **body.model_dump(include={"name", "panel", "market", "scenario"}),
        )
        return queued.Accepted(id=readout, job=job)

    accepted = writer.once(body, submit)
    writer.service.dispatcher.announce_soon()
    return accepted


@router.get("/readouts", response_model=Page[ReadoutSummary])
def list_readouts(
    paging: PagingDep,
    name: str | None = None,
    market: str | None = None,
    engine: str | None = None,
    panel: str | None = None,
    scenario: str | None = None,
    status: jobs.Status | None = None,
) -> Any:
    return paging.of(
        tables.readouts,
        name=name,
        market=market,
        engine=engine,
        panel=panel,
        scenario=scenario,
        status=status,
    )


@router.get("/readouts/{id}", response_model=ReadoutReply)
def read_readout(id: str, service: ServiceDep) -> Any:
    return read_record(service, tables.readouts, id)


@router.delete("/readouts/{id}", status_code=204)
def delete_readout(id: str, service: ServiceDep) -> None:
    """Refused while its job is open."""
    delete_record(service, tables.readouts, id)


@router.get("/scenarios/{id}/suggested-shares")
def suggest_shares(id: str, service: ServiceDep) -> SuggestedShares:
    """A `holdout` and an `explore` to publish with, the least gain that each could detect, and by when."""
    return suggest(service.database, id)
