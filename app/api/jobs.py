"""`/jobs`: follow and cancel work."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Query
from fastapi.concurrency import run_in_threadpool

from app.api.dependencies import Page, PagingDep, Resource, ServiceDep, WriterDep, delete_record, read_record
from app.store import jobs, tables

router = APIRouter(prefix="/jobs", tags=["jobs"])

MAX_WAIT_SECONDS = 600


class JobReply(Resource):
    kind: jobs.Kind
    """`refresh` is one run of a schedule."""
    subject: str
    """The id of the model, scenario, read-out, schedule run, erasure or webhook that it is for."""
    status: jobs.Status
    """The last three are final."""
    progress: float
    """From 0 to 1."""
    stage: str
    """What it is doing, in words."""
    attempts: int
    """How often a worker has started it."""
    error: str | None
    """Why it failed, and what to do."""
    cancel_requested: bool
    """It was asked to stop while running."""
    started_at: datetime | None
    """When its latest attempt began."""
    finished_at: datetime | None
    """When it ended."""


@router.get("", response_model=Page[JobReply])
def list_jobs(
    paging: PagingDep,
    status: jobs.Status | None = None,
    kind: jobs.Kind | None = None,
    subject: str | None = None,
) -> Any:
    return paging.of(tables.jobs, status=status, kind=kind, subject=subject)


@router.get("/{id}", response_model=JobReply)
async def read_job(
    id: str,
    service: ServiceDep,
    wait: Annotated[
        float, Query(ge=0, le=MAX_WAIT_SECONDS, description="Seconds to hold the reply until the job ends.")
    ] = 0,
) -> Any:
    job = await run_in_threadpool(read_record, service, tables.jobs, id)
    if wait and job["status"] in jobs.OPEN:
        await service.watcher.wait(id, wait)
        job = await run_in_threadpool(read_record, service, tables.jobs, id)
    return job


@router.post("/{id}/cancel", response_model=JobReply)
def cancel_job(id: str, writer: WriterDep) -> Any:
    """A queued job is cancelled at once, and a running one within seconds."""
    job = writer.once(None, lambda connection: JobReply.model_validate(jobs.cancel(connection, id)))
    writer.service.dispatcher.announce_soon()
    return job


@router.delete("/{id}", status_code=204)
def delete_job(id: str, service: ServiceDep) -> None:
    """Refused while what it made exists. Deleting that removes the job too."""
    delete_record(service, tables.jobs, id)
