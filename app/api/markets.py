"""`/markets`: the log of who was told what."""

from typing import Annotated

from fastapi import APIRouter, Query
from fastapi.responses import StreamingResponse

from app.api.dependencies import ServiceDep
from app.api.downloads import DOWNLOAD, CustomerQuery, FormatQuery, download
from app.experiments import assignments, periods
from app.store import publications
from app.vocabulary.errors import NotFoundError
from app.vocabulary.schema import Name
from app.web.policy_answers import serving_engines

router = APIRouter(prefix="/markets", tags=["experiments"])


# ":path" because a market's name may contain slashes.
@router.get("/{market:path}/assignments", **DOWNLOAD)
def read_assignments(
    market: Name,
    service: ServiceDep,
    format_: FormatQuery = "csv",
    customer: CustomerQuery = None,
    period: Annotated[Name | None, Query(description="Only this period.")] = None,
    publication: Annotated[Name | None, Query(description="Only this publication.")] = None,
    engine: Annotated[Name | None, Query(description="Only this engine's publications.")] = None,
    stopgaps: Annotated[
        bool, Query(description="Also what an older plan said in a period before a new one replaced it.")
    ] = False,
) -> StreamingResponse:
    """Who was told what, with which probability, for which period, under which publication."""
    with service.database.read() as connection:
        published = publications.history(connection, market, engine)
    if not (published := [one for one in published if one["engine"] in serving_engines()]):
        raise NotFoundError(
            f"No decisions per customer were published in market {market!r}. See /publications."
        )
    entries = [
        entry
        for entry in assignments.log_of(published)
        if (stopgaps or entry.is_first or not entry.replaced)
        and publication in (None, entry.spell.publication["id"])
        and (period is None or periods.is_named(entry.spell, period))
    ]
    return download(assignments.rows(service.database, entries, customer), format_, "assignments")
