"""Put the web application together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import Depends, FastAPI
from fastapi_offline import FastAPIOffline

from app import __version__, dashboard
from app.api import (
    admin,
    health,
    jobs,
    markets,
    models,
    panels,
    policy,
    problems,
    publications,
    readouts,
    scenarios,
    schedules,
)
from app.api.dependencies import refuse_unknown_query
from app.api.middleware import Middleware
from app.config.settings import Settings
from app.vocabulary.errors import SetupError
from app.web.service import Service


def create_app(settings: Settings | None = None) -> FastAPI:
    service = Service(settings or Settings())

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
    app.add_middleware(Middleware, service=service)
    app.include_router(policy.router, responses=problems.DOCUMENTED)
    for resource in (
        health,
        panels,
        models,
        scenarios,
        jobs,
        publications,
        markets,
        readouts,
        schedules,
        admin,
    ):
        app.include_router(
            resource.router, responses=problems.DOCUMENTED, dependencies=[Depends(refuse_unknown_query)]
        )
    dashboard.install(app)
    _document_keys(app)
    _refuse_ambiguous_root(app, service.settings.root_path)
    return app


def _refuse_ambiguous_root(app: FastAPI, root: str) -> None:
    """With such a root, no one could tell whether the proxy had stripped it."""
    if root and root.split("/")[1] in {
        "ui",
        "docs",
        *(path.split("/")[1] for path in app.openapi()["paths"]),
    }:
        raise SetupError(f"OUTLAY_ROOT_PATH cannot be {root}, which starts like one of Outlay's own routes.")


def _document_keys(app: FastAPI) -> None:
    """The middleware checks keys, so FastAPI cannot know of them."""
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()
        document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{"key": []}, {}]
        return document

    app.openapi = openapi  # type: ignore[method-assign]
