"""`/scenarios`: solve a model under settings, and take the decisions away."""

from typing import TYPE_CHECKING, Annotated, Any

from fastapi import APIRouter, Query
from fastapi.responses import StreamingResponse
from pydantic import Field, SkipValidation, field_serializer

from app.api import queued
from app.api.dependencies import Page, PagingDep, ServiceDep, WriterDep, delete_record
from app.api.downloads import DOWNLOAD, CustomerQuery, FormatQuery, download, result_table
from app.engines import engines
from app.experiments.assignments import Plan
from app.store import jobs, publications, records, tables
from app.store.database import Connection
from app.store.records import Record
from app.vocabulary.schema import Name, parse

router = APIRouter(prefix="/scenarios", tags=["scenarios"])

if TYPE_CHECKING:
    AnySettings = object
else:
    # Documented as any engine's settings; validated once the model says which engine.
    AnySettings = SkipValidation[queued.union_of([engine.settings for engine in engines().values()])]


class ScenarioRequest(queued.WorkRequest):
    model: Name
    """The id of the model, which may still be fitting."""
    settings: AnySettings
    """The settings of that model's engine."""

    @field_serializer("settings")
    def _as_sent(self, settings: Any) -> Any:
        return settings


class ScenarioSummary(queued.WorkSummary):
    model: str
    """The model that it solves."""


ScenarioReply = queued.per_engine(
    "ScenarioReply",
    ScenarioSummary,
    lambda engine: {
        "settings": (engine.settings, Field(description="What was asked, with defaults filled in.")),
        **queued.outcome_fields(engine.scenario_result),
    },
)


@router.post("", status_code=202, response_model=queued.Accepted)
def create_scenario(body: ScenarioRequest, writer: WriterDep) -> Any:
    """Queue a solve. It starts when the model's fit has ended."""
    with writer.service.database.read() as connection:
        model = records.get(connection, tables.models, body.model)
    engine = engines()[model["engine"]]
    settings = parse(engine.settings, body.settings, "settings")
    engine.check_settings(
        settings, model["parameters"] and engine.parameters.model_validate(model["parameters"])
    )

    def submit(connection: Connection) -> queued.Accepted:
        current = records.get(connection, tables.models, body.model, brief=True)
        if current["status"] not in jobs.OPEN:
            publications.require_result(current)
        records.require_whole(current)
        asked = {"engine": engine.name, "model": body.model, "settings": settings.model_dump(mode="json")}
        return queued.submit(connection, writer.service, tables.scenarios, body, model["job"], **asked)

    accepted = writer.once(body, submit)
    writer.service.dispatcher.announce_soon()
    return accepted


@router.get("", response_model=Page[ScenarioSummary])
def list_scenarios(
    paging: PagingDep,
    engine: str | None = None,
    name: str | None = None,
    model: str | None = None,
    status: jobs.Status | None = None,
) -> Any:
    return paging.of(tables.scenarios, engine=engine, name=name, model=model, status=status)


@router.get("/{id}", response_model=ScenarioReply)
def read_scenario(id: str, service: ServiceDep) -> Any:
    """What was asked, with defaults filled in, and what came of it."""
    return queued.read_in_full(service, tables.scenarios, id)


@router.get("/{id}/decisions", **DOWNLOAD)
def read_decisions(
    id: str,
    service: ServiceDep,
    format_: FormatQuery = "csv",
    customer: CustomerQuery = None,
    market: Annotated[
        str | None,
        Query(description="Whose control group and draws to apply; by default, its latest publication's."),
    ] = None,
) -> StreamingResponse:
    """Every decision. Where they are per customer, they are what `/policy` says under the publication."""
    pieces = result_table(service, tables.scenarios, id, "decisions", customer)
    plan = Plan.of(service.database, id)
    if engines()[plan.engine].policy:
        with service.database.read() as connection:
            in_market: Record = {} if market is None else {"market": market}
            publication = records.find(connection, tables.publications, scenario=id, **in_market)
        pieces = plan.as_told(pieces, plan.assigner(publication))
    return download(pieces, format_, f"{id}-decisions")


@router.get("/{id}/tables/{name}", **DOWNLOAD)
def read_scenario_table(
    id: str, name: str, service: ServiceDep, format_: FormatQuery = "csv", customer: CustomerQuery = None
) -> StreamingResponse:
    """One of the tables that the scenario lists, as solved: no control group is applied."""
    return download(result_table(service, tables.scenarios, id, name, customer), format_, f"{id}-{name}")


@router.delete("/{id}", status_code=204)
def delete_scenario(id: str, service: ServiceDep) -> None:
    """Refused while a publication or schedule uses it or its job is open."""
    delete_record(service, tables.scenarios, id)
