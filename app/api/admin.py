"""For operators: erase a customer and prune old results, which take an `admin` key, and follow webhooks."""

from typing import Any

from fastapi import APIRouter
from pydantic import Field

from app.api import webhooks
from app.api.dependencies import Page, PagingDep, Reply, Resource, ServiceDep, WriterDep, read_record
from app.api.queued import Accepted
from app.store import jobs, old_results, records, tables
from app.store.database import Connection
from app.vocabulary.schema import Name, Schema, example

router = APIRouter(tags=["administration"])
router.include_router(webhooks.router)


class ErasureRequest(Schema):
    model_config = example({"customer": "1042"})

    customer: Name
    """The id to remove from every panel, model, scenario and policy."""


class ErasureReply(Resource):
    """The record that an erasure was made. It does not keep the customer's id."""

    job: str
    """The job that does it."""
    status: jobs.Status
    """That job's status."""
    requested_by: str
    """The key that asked."""
    rows_removed: int | None
    """Table and policy rows; 0 if nothing knew the id, and null until the job succeeds."""


class PruneRequest(Schema):
    model_config = example({"older_than_days": 90})

    older_than_days: float = Field(ge=0, le=36_500)
    """The age from which an unpublished result is deleted."""


class PruneReply(Reply):
    scenarios: int
    """How many were deleted: at most 500 a call."""
    models: int
    """Likewise."""
    readouts: int = Field(0, exclude_if=lambda count: not count)
    """Likewise; left out where there were none."""


@router.post("/erasures", status_code=202, response_model=Accepted)
def erase_customer(body: ErasureRequest, writer: WriterDep) -> Any:
    """It starts when all earlier jobs have ended, and later jobs wait for it."""

    def submit(connection: Connection) -> Accepted:
        jobs.require_room(connection, writer.service.settings.max_queued_jobs)
        erasure = records.new_id(tables.erasures)
        job = jobs.enqueue(connection, "erase", erasure)["id"]
        records.create(
            connection,
            tables.erasures,
            id=erasure,
            job=job,
            customer=body.customer,
            requested_by=writer.caller,
        )
        return Accepted(id=erasure, job=job)

    accepted = writer.once(body, submit)
    writer.service.dispatcher.announce_soon()
    return accepted


@router.get("/erasures", response_model=Page[ErasureReply])
def list_erasures(paging: PagingDep, status: jobs.Status | None = None) -> Any:
    return paging.of(tables.erasures, status=status)


@router.get("/erasures/{id}", response_model=ErasureReply)
def read_erasure(id: str, service: ServiceDep) -> Any:
    return read_record(service, tables.erasures, id)


@router.post("/prune", response_model=PruneReply)
def prune_results(body: PruneRequest, writer: WriterDep) -> Any:
    """Delete old read-outs but each market's latest, and old scenarios and models that nothing uses."""
    return writer.once(
        body, lambda connection: PruneReply(**old_results.prune(connection, body.older_than_days))
    )
