"""Every error leaves as `application/problem+json` (RFC 9457)."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import Response
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from app.engines import engines
from app.store.database import OUTAGES
from app.vocabulary import errors
from app.vocabulary.schema import FAULTS_SHOWN, invalid_fields

MEDIA_TYPE = "application/problem+json"
EXPECTED = (errors.OutlayError, RequestValidationError, HTTPException, ClientDisconnect, *OUTAGES)

_STATUSES: dict[type[Exception], int] = {
    errors.UnauthenticatedError: 401,
    errors.ForbiddenError: 403,
    errors.NotFoundError: 404,
    errors.ConflictError: 409,
    errors.TooLargeError: 413,
    errors.InvalidInputError: 422,
    errors.BusyError: 429,
    errors.SetupError: 503,
}


class Problem(BaseModel):
    type: str = Field("about:blank", description="Always `about:blank`: the status says what kind it is.")
    title: str = Field(description="The status in words.", examples=["Not Found"])
    status: int = Field(description="The HTTP status.", examples=[404])
    detail: str = Field(
        description="The cause and the remedy.", examples=["There is no job with the id 'x'."]
    )
    errors: list[dict[str, Any]] = Field(
        default_factory=list,
        description="Each fault: a `message`, with its `field`, or a file's `row`, `column` and `value`.",
    )


DOCUMENTED: dict[int | str, dict[str, Any]] = {
    statuses: {"description": description, "content": {MEDIA_TYPE: {"schema": Problem.model_json_schema()}}}
    for statuses, description in (("4XX", "The request is refused."), ("503", "Try again later."))
}


def problem(
    status: int,
    detail: str,
    faults: list[dict[str, Any]] | None = None,
    headers: Mapping[str, str] | None = None,
) -> Response:
    detail = detail.encode(errors="replace").decode()
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail, errors=faults or [])
    return Response(body.model_dump_json(), status, headers, MEDIA_TYPE)


def _as_sent(fault: Mapping[str, Any], body: Any) -> Mapping[str, Any]:
    """Name the field by its path in the request, without the steps and terms that Pydantic adds."""
    place, *path = fault["loc"]
    if fault["type"].startswith("union_tag") and not path:
        return {"loc": ["engine"], "msg": f"Choose one of {', '.join(map(repr, engines()))}"}
    if place == "body" and isinstance(body, dict) and path[:1] == [body.get("engine")]:
        path = path[1:]
    return {**fault, "loc": path or [place]}


def problem_for(error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        error = invalid_fields([_as_sent(fault, error.body) for fault in error.errors()[:FAULTS_SHOWN]])
    if isinstance(error, errors.OutlayError):
        status = next(_STATUSES[kind] for kind in type(error).__mro__ if kind in _STATUSES)
        headers = {"WWW-Authenticate": "Bearer"} if status == 401 else {}
        if isinstance(error, errors.BusyError):
            headers["Retry-After"] = str(error.retry_after)
        return problem(status, str(error), error.faults, headers)
    if isinstance(error, HTTPException):
        return problem(error.status_code, error.detail, headers=error.headers)
    if isinstance(error, ClientDisconnect):
        return problem(400, "The connection closed before the body had arrived.")
    return problem(
        503, "The database is out of reach or busy. Try again shortly.", headers={"Retry-After": "2"}
    )


def install(app: FastAPI) -> None:
    async def handle(_: Request, error: Exception) -> Response:
        return problem_for(error)

    for kind in EXPECTED:
        app.add_exception_handler(kind, handle)
