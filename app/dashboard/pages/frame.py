"""What every page has: its headers, its assets, and errors shown as pages."""

import json
import re
from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, RedirectResponse
from fastapi.routing import APIRoute
from fastapi.staticfiles import StaticFiles

from app.api.gate import COOKIE
from app.api.problems import problem_for
from app.dashboard.rendering import STATIC, render
from app.store.database import OUTAGES
from app.vocabulary.errors import NotFoundError, OutlayError

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
# Templates write paths from the service's root. Users' text cannot match: its quotes are escaped.
_BEFORE_A_PATH = re.compile(r'\s(?:href|src|action|data-send|data-next|data-suggestion)="(?=/)')


def page(request: Request, template: str, status: int = 200, **context: Any) -> HTMLResponse:
    root = request.scope["root_path"]
    path = request.url.path.removeprefix(root)
    text = render(template, path=path, signed_in=COOKIE in request.cookies, **context)
    if root:
        text = _BEFORE_A_PATH.sub(rf"\g<0>{root}", text)
    return HTMLResponse(text.encode(errors="replace"), status, _HEADERS)


class _PageRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_or_explain(request: Request) -> Response:
            try:
                return await handle(request)
            except (OutlayError, RequestValidationError, *OUTAGES) as error:
                problem = json.loads(bytes(problem_for(error).body))
                return page(request, "error.html", problem["status"], problem=problem)

        return handle_or_explain


def page_router(prefix: str = "/ui") -> APIRouter:
    return APIRouter(prefix=prefix, route_class=_PageRoute, include_in_schema=False)


class Assets(StaticFiles):
    def __init__(self) -> None:
        super().__init__(directory=STATIC)

    def file_response(self, *arguments: Any, **keywords: Any) -> Response:
        response = super().file_response(*arguments, **keywords)
        # Browsers then ask whether it has changed, so an upgrade never meets an old script.
        response.headers["Cache-Control"] = "no-cache"
        return response


router = page_router("")


@router.get("/")
@router.get("/ui/")
def home() -> Response:
    return RedirectResponse("/ui")


@router.get("/ui/{_:path}")
def no_such_page() -> Response:
    raise NotFoundError("There is no page at this address.")
