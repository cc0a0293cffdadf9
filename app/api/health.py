"""Is the process alive, and can the service do its work?"""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from prometheus_client import CONTENT_TYPE_LATEST

from app.api.common import Reply, ServiceDep
from app.errors import SetupError
from app.store import migrate, workers

router = APIRouter(tags=["operations"])


class Health(Reply):
    status: Literal["ok"] = "ok"
    """Anything else is an error reply."""


@router.get("/healthz")
async def read_health() -> Health:
    """The process answers. It touches nothing else."""
    return Health()


@router.get("/readyz")
def read_readiness(
    service: ServiceDep,
    need: Annotated[
        Literal["jobs", "reads"],
        Query(description="`reads` asks only for what `/policy` needs: the database."),
    ] = "jobs",
) -> Health:
    """503, naming what is missing, unless the database, the broker and a worker are all there."""
    migrate.require_current(service.database)
    if need == "jobs":
        with service.database.read() as connection:
            alive = workers.count_alive(connection, service.settings.lease_seconds)
        missing = [] if alive else ["No worker is running."]
        if service.dispatcher.has_broker and service.dispatcher.messages_waiting() is None:
            missing.append("The broker does not answer.")
        if missing:
            raise SetupError(f"{' '.join(missing)} Reads work, and jobs wait in the queue.")
    return Health()


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def read_metrics(service: ServiceDep) -> Response:
    """Prometheus metrics."""
    return Response(service.metrics.exposition(), media_type=CONTENT_TYPE_LATEST)
