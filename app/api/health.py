"""Is the process alive, and can the service do its work?"""

import asyncio
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from prometheus_client import CONTENT_TYPE_LATEST

from app.api.dependencies import Reply, ServiceDep
from app.store import migrate, workers
from app.store.database import OUTAGES, REFUSALS, reason
from app.store.policies import DEADLINE_SECONDS
from app.store.publications import DEFAULT_MARKET
from app.vocabulary.errors import SetupError
from app.web.service import Service

router = APIRouter(tags=["operations"])


class Health(Reply):
    status: Literal["ok"] = "ok"
    """Anything else is an error reply."""


@router.get("/healthz")
async def read_health() -> Health:
    """The process answers. It touches nothing else."""
    return Health()


@router.get("/readyz")
async def read_readiness(
    service: ServiceDep,
    need: Annotated[
        Literal["jobs", "reads"],
        Query(description="`reads` asks only for what `/policy` needs: the database."),
    ] = "jobs",
) -> Health:
    """503, naming what is missing, unless `/policy` works and the broker and a worker are there."""
    try:
        async with asyncio.timeout(DEADLINE_SECONDS):
            await asyncio.to_thread(migrate.require_current, service.database)
            await service.policies.decide(DEFAULT_MARKET, [])
        if need == "jobs":
            async with asyncio.timeout(DEADLINE_SECONDS):
                await asyncio.to_thread(_require_workers, service)
    except TimeoutError:
        raise SetupError(f"The database or broker gave no answer in {DEADLINE_SECONDS} seconds.") from None
    except OUTAGES:
        raise
    except REFUSALS as error:
        raise SetupError(f"The database refused: {reason(error)}.") from None
    return Health()


def _require_workers(service: Service) -> None:
    with service.database.read() as connection:
        alive = workers.count_alive(connection, service.settings.lease_seconds)
    missing = [] if alive else ["No worker is running."]
    if service.dispatcher.has_broker and service.dispatcher.messages_waiting() is None:
        missing.append("The broker does not answer.")
    if missing:
        raise SetupError(f"{' '.join(missing)} Reads work, and jobs wait in the queue.")


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def read_metrics(service: ServiceDep) -> Response:
    """Prometheus metrics."""
    return Response(service.metrics.exposition(), media_type=CONTENT_TYPE_LATEST)
