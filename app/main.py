"""Put the web application together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from app import __version__, dashboard
from app.api import health, jobs, models, panels, policy, problems, publications, scenarios
from app.service import Service
from app.settings import Settings
from app.store import migrate


def create_app(settings: Settings | None = None) -> FastAPI:
    service = Service(settings or Settings())
    migrate.require_current(service.database)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        yield
        await service.close()

    app = FastAPIOffline(
        title="Outlay",
        version=__version__,
        summary="Marketing budget decisions from customer history.",
        lifespan=lifespan,
        redoc_url=None,
    )
    app.state.service = service
    problems.install(app)
    for resource in (policy, health, panels, models, scenarios, jobs, publications):
        app.include_router(resource.router)
    dashboard.install(app)
    return app
