"""Going live, rolling back, and the record of both."""

from typing import Any

from fastapi import APIRouter
from pydantic import Field, model_validator

from app.api.dependencies import Page, PagingDep, Resource, ServiceDep, WriterDep, delete_record, read_record
from app.engines.portfolio.exploration import Exploration
from app.experiments import periods
from app.experiments.designing import designer
from app.experiments.readouts import Period
from app.experiments.terms import HoldoutGets
from app.store import publications, records, tables
from app.store.database import Connection
from app.vocabulary.schema import Name, Schema, example

router = APIRouter(tags=["publications"])


class PublishRequest(Schema):
    model_config = example({"market": "default", "holdout": 0.05})

    market: Name = publications.DEFAULT_MARKET
    """Each market has one live scenario per engine."""
    force: bool = False
    """Publish although a check failed."""
    holdout: float | None = Field(None, ge=0, lt=1)
    """The share of customers to leave alone as a control group. By default, as is live now, or none."""
    holdout_seed: int | None = Field(None, ge=0, lt=2**32)
    """The same seed picks the same customers. By default, as is live now, or 0."""
    holdout_gets: HoldoutGets | None = None
    """Under `current_practice` the control group's `effort` is null, and you treat it as you did before.
    By default, as is live now, or `nothing`."""
    explore: float | None = Field(None, ge=0, le=1)
    """For `portfolio`: the share of the other customers whose effort is drawn at random, afresh for each
    period. By default, as is live now, or none."""
    explore_seed: int | None = Field(None, ge=0, lt=2**32)
    """The same seed makes the same draws in a period. By default, as is live now, or 0."""
    period: Period | None = None
    """The first period that it serves. By default the one after its panel's last, or the market's present
    one if that is later."""


class PublicationReply(Resource):
    market: str
    """The market that it serves."""
    engine: str
    """Its scenario's engine."""
    scenario: str
    """The scenario that was published."""
    live: bool
    """It is what `/policy` answers from now."""
    published_by: str
    """The key or schedule that published it; `local` on a service with no keys."""
    forced: bool
    """It was published although a check failed."""
    holdout: float
    """The share of customers in the control group."""
    holdout_seed: int
    """The seed that picks them."""
    holdout_gets: HoldoutGets = "nothing"
    """What they get."""
    explore: float = 0
    """The share of the other customers whose effort is drawn at random."""
    explore_seed: int = 0
    """The seed of those draws."""
    exploration: Exploration | None = None
    """What exploring costs, and which amounts it draws; null without it."""
    period: str | None = None
    """The first period that it served; null where it has no calendar."""
    latest_period: str | None = None
    """The period that it serves now, or served last."""
    warnings: list[str] = Field(default=[])
    """What may not be as you meant."""

    @model_validator(mode="before")
    @classmethod
    def _with_periods(cls, stored: Any) -> Any:
        if not isinstance(stored, dict) or "clock" not in stored:
            return stored
        return stored | periods.span(stored) | {"warnings": stored["warnings"] or []}


@router.post("/scenarios/{id}/publish", response_model=PublicationReply)
def publish_scenario(id: str, writer: WriterDep, body: PublishRequest | None = None) -> Any:
    """Make a solved scenario live. To roll back, publish an older one."""
    asked = body or PublishRequest()
    if earlier := writer.earlier_reply(asked.model_dump_json()):
        return earlier
    with writer.service.database.read() as connection:
        scenario = records.get(connection, tables.scenarios, id)
        publications.require_result(scenario)
        records.require_whole(scenario)
        terms = publications.terms_for(connection, asked.market, scenario["engine"], asked.model_dump())
    design = designer(writer.service.database, scenario)
    design(terms)
    return writer.once(
        asked,
        lambda connection: PublicationReply.model_validate(
            publications.publish(connection, id, by=writer.caller, explore_with=design, **asked.model_dump())
        ),
    )


@router.get("/publications", response_model=Page[PublicationReply])
def list_publications(
    paging: PagingDep,
    market: str | None = None,
    engine: str | None = None,
    scenario: str | None = None,
    live: bool | None = None,
) -> Any:
    return paging.of(tables.publications, market=market, engine=engine, scenario=scenario, live=live)


@router.get("/publications/{id}", response_model=PublicationReply)
def read_publication(id: str, service: ServiceDep) -> Any:
    return read_record(service, tables.publications, id)


@router.post("/publications/{id}/withdraw", response_model=PublicationReply)
def withdraw_publication(id: str, writer: WriterDep) -> Any:
    """Stop serving it, leaving its market with nothing live for its engine."""

    def withdraw(connection: Connection) -> PublicationReply:
        publications.withdraw(connection, id)
        return PublicationReply.model_validate(records.get(connection, tables.publications, id))

    return writer.once(None, withdraw)


@router.delete("/publications/{id}", status_code=204)
def delete_publication(id: str, service: ServiceDep) -> None:
    """Refused while it is live. Its assignments go with it."""
    delete_record(service, tables.publications, id)
