"""What every request passes through: an id, the gate, the body's limits, a log line and the metrics."""

import logging
import random
import re
import time

from starlette.responses import RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.api import bodies, gate, policy, prefix, problems
from app.config import logs
from app.vocabulary.errors import UnauthenticatedError
from app.web.service import Service

log = logging.getLogger("app.requests")

_USABLE_ID = re.compile(rb"[\w.-]{1,64}")
_PAGES = ("/ui", "/docs")


class Middleware:
    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app, self._service = app, service
        self._root = service.settings.root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        started, status, headers = time.perf_counter(), 0, dict(scope["headers"])
        offered = headers.get(b"x-request-id", b"")
        request_id = offered if _USABLE_ID.fullmatch(offered) else b"%016x" % random.getrandbits(64)
        logs.request_id.set(request_id.decode())

        async def reply(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                ours = [(b"x-request-id", request_id), (b"x-content-type-options", b"nosniff")]
                message["headers"] = [*message.get("headers", ()), *ours]
                if 300 <= status < 400:
                    prefix.relocate(message, self._root)
            await send(message)

        prefix.strip(scope, self._root)
        try:
            if caller := await gate.admit(scope, headers, self._service.keys):
                scope["caller"] = caller.name
            if scope["method"] == "POST":
                receive = await bodies.guarded(scope, headers, receive, self._service.settings)
            if policy.is_look_up(scope):
                await policy.look_up(scope, receive, reply)
            else:
                prefix.mount(scope, self._root)
                await self._app(scope, receive, reply)
        except Exception as error:
            if status:
                # Too late for an error document: dropping the connection shows that the body is cut short.
                raise
            await _refusal(scope, error)(scope, receive, reply)
        finally:
            self._record(scope, status, time.perf_counter() - started)

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        # The route's pattern, not the path, which may hold a customer's id.
        route = getattr(scope.get("route"), "path", "other")
        self._service.metrics.count_request(scope["method"], route, status, seconds)
        fields = {"method": scope["method"], "route": route, "status": status, "caller": scope.get("caller")}
        log.info("Request", extra={**fields, "ms": round(seconds * 1000, 2)})


def _refusal(scope: Scope, error: Exception) -> Response:
    if (
        isinstance(error, UnauthenticatedError)
        and scope["method"] == "GET"
        and scope["path"].startswith(_PAGES)
    ):
        return RedirectResponse(gate.LOGIN_PAGE, 303)
    if isinstance(error, problems.EXPECTED):
        return problems.problem_for(error)
    log.exception("Unexpected error in a request", exc_info=error)
    return problems.problem(
        500, f"Internal error. The log has the details under request {logs.request_id.get()}."
    )
