"""What models and scenarios have in common: each is made by a job, and has one shape per engine."""

import operator
from collections.abc import Callable
from datetime import datetime
from functools import reduce
from typing import Annotated, Any, Literal, cast

from pydantic import BaseModel, Field, create_model

from app.api.dependencies import Reply, Resource
from app.api.downloads import public_tables
from app.engines import engines
from app.engines.contract import Engine
from app.store import jobs, records
from app.store.database import Connection
from app.store.records import Record
from app.vocabulary.schema import Check, Name, Schema
from app.web.service import Service


class WorkRequest(Schema):
    name: Name | None = None
    """A label for people."""
    time_limit: float | None = Field(None, gt=0, le=86_400)
    """Seconds that the job may run, if less than the service's own limit."""


class Accepted(Reply):
    id: str = Field(examples=["model_0123456789abcdef"])
    """What the job makes."""
    job: str = Field(examples=["job_0123456789abcdef"])
    """The job that fills it in."""


class WorkSummary(Resource):
    name: str | None
    """Its label."""
    engine: str
    """The engine that it belongs to."""
    job: str
    """The job that makes it."""
    status: jobs.Status
    """That job's status."""
    error: str | None
    """Why that job failed."""
    checks: list[Check] | None
    """Whether the numbers can be relied on; null until the job succeeds."""
    pruned_at: datetime | None = None
    """When retention removed its tables; null while it is whole."""


def union_of(types: list[Any]) -> Any:
    return reduce(operator.or_, types)


def per_engine(suffix: str, base: type[BaseModel], fields: Callable[[Engine], dict[str, Any]]) -> Any:
    """A union with one member for each engine, told apart by `engine`."""
    members = [
        create_model(
            f"{name.title()}{suffix}",
            __base__=base,
            engine=(cast(Any, Literal)[name], Field(description="The engine.")),
            **fields(engine),
        )
        for name, engine in engines().items()
    ]
    return Annotated[union_of(members), Field(discriminator="engine")]


def outcome_fields(result: type[BaseModel]) -> dict[str, Any]:
    return {
        "result": (result | None, Field(description="Null until the job succeeds.")),
        "tables": (dict[str, int], Field(description="The rows in each table served at `tables/{name}`.")),
    }


def submit(
    connection: Connection,
    service: Service,
    table: Any,
    body: WorkRequest,
    after: str | None = None,
    **values: Any,
) -> Accepted:
    """Store a model or scenario and its job, in the caller's transaction."""
    jobs.require_room(connection, service.settings.max_queued_jobs)
    subject = records.new_id(table)
    job = jobs.enqueue(connection, "solve" if after else "fit", subject, after, body.time_limit)
    records.create(connection, table, id=subject, name=body.name, job=job["id"], **values)
    return Accepted(id=subject, job=job["id"])


def read_in_full(service: Service, table: Any, record_id: str) -> Record:
    with service.database.read() as connection:
        record = records.get(connection, table, record_id)
        return record | {"tables": public_tables(connection, record)}
