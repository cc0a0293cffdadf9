"""`/models`: fit a panel, or supply known parameters."""

from typing import TYPE_CHECKING, Any, Self

from fastapi import APIRouter
from fastapi.responses import StreamingResponse
from pydantic import Field, model_validator

from app.api import queued
from app.api.dependencies import Page, PagingDep, ServiceDep, WriterDep, delete_record
from app.api.downloads import DOWNLOAD, CustomerQuery, FormatQuery, download, result_table
from app.engines import engines
from app.panels.table import Layout
from app.store import jobs, records, tables
from app.store.database import Connection
from app.store.records import Record
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Name, parse

router = APIRouter(prefix="/models", tags=["models"])


class ModelRequest(queued.WorkRequest):
    """Either `panel`, with any `options`, or `parameters`."""

    engine: str
    panel: Name | None = None
    """The id of the panel to fit."""
    options: Any = None
    parameters: Any = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.panel is None) == (self.parameters is None):
            raise ValueError("Give either `panel`, to fit a model, or `parameters`, to supply one.")
        if self.parameters is not None and self.options is not None:
            raise ValueError("`options` steer a fit, so they do not go with `parameters`.")
        return self


class ModelSummary(queued.WorkSummary):
    panel: str | None
    """The panel that it was fitted on; null for supplied parameters."""


def _asked(engine: Any) -> dict[str, Any]:
    return {
        "options": (engine.options | None, Field(None, description="How to fit.")),
        "parameters": (engine.parameters | None, Field(None, description="A known model.")),
    }


if TYPE_CHECKING:
    EngineModelRequest = ModelRequest
else:
    EngineModelRequest = queued.per_engine("ModelRequest", ModelRequest, _asked)
ModelReply = queued.per_engine(
    "ModelReply",
    ModelSummary,
    lambda engine: _asked(engine) | queued.outcome_fields(engine.model_result),
)


@router.post("", status_code=202, response_model=queued.Accepted)
def create_model(body: EngineModelRequest, writer: WriterDep) -> Any:
    """Queue a fit, or the checking of supplied parameters."""
    parameters = body.parameters and body.parameters.model_dump(mode="json")

    def submit(connection: Connection) -> queued.Accepted:
        asked = (
            {"parameters": parameters} if body.panel is None else _fit_request(connection, body, body.panel)
        )
        return queued.submit(connection, writer.service, tables.models, body, engine=body.engine, **asked)

    accepted = writer.once(body, submit)
    writer.service.dispatcher.announce_soon()
    return accepted


def _fit_request(connection: Connection, body: ModelRequest, panel_id: str) -> Record:
    engine, panel = engines()[body.engine], records.get(connection, tables.panels, panel_id)
    records.require_whole(panel)
    if panel["kind"] != engine.panel.name:
        raise InvalidInputError(
            f"`{engine.name}` needs a panel of kind {engine.panel.name}, and {panel_id} is {panel['kind']}."
        )
    options = body.options or parse(engine.options, {}, "options")
    engine.check_options(options, Layout.model_validate(panel["layout"]))
    return {"panel": panel_id, "options": options.model_dump(mode="json")}


@router.get("", response_model=Page[ModelSummary])
def list_models(
    paging: PagingDep,
    engine: str | None = None,
    name: str | None = None,
    panel: str | None = None,
    status: jobs.Status | None = None,
) -> Any:
    return paging.of(tables.models, engine=engine, name=name, panel=panel, status=status)


@router.get("/{id}", response_model=ModelReply)
def read_model(id: str, service: ServiceDep) -> Any:
    """What was asked, with defaults filled in, and what came of it."""
    return queued.read_in_full(service, tables.models, id)


@router.get("/{id}/tables/{name}", **DOWNLOAD)
def read_model_table(
    id: str, name: str, service: ServiceDep, format_: FormatQuery = "csv", customer: CustomerQuery = None
) -> StreamingResponse:
    """One of the tables that the model lists."""
    return download(result_table(service, tables.models, id, name, customer), format_, f"{id}-{name}")


@router.delete("/{id}", status_code=204)
def delete_model(id: str, service: ServiceDep) -> None:
    """Refused while a scenario uses it or its job is open."""
    delete_record(service, tables.models, id)
