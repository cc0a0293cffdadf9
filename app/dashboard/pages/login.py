"""Keep an API key in a cookie that scripts and other sites cannot use."""

from urllib.parse import parse_qs

from fastapi import Request, Response
from fastapi.responses import RedirectResponse

from app.api.dependencies import ServiceDep
from app.api.gate import COOKIE, LOGIN_PAGE
from app.dashboard.pages.frame import page, page_router
from app.vocabulary.errors import ForbiddenError

router = page_router()

_LONGEST_FORM = 4096


@router.get("/login")
async def login_form(request: Request, service: ServiceDep) -> Response:
    if not await service.keys.required():
        return RedirectResponse("/ui", 303)
    return page(request, "login.html", refusal=None)


@router.post("/login")
async def log_in(request: Request, service: ServiceDep) -> Response:
    # Anyone may call this, so it reads no more than a key needs.
    body = b""
    async for block in request.stream():
        body += block
        if len(body) > _LONGEST_FORM:
            break
    key = parse_qs(body[:_LONGEST_FORM].decode("latin-1")).get("key", [""])[0].strip()
    if (caller := await service.keys.identify(key)) is None:
        refusal = "That key is unknown or has been revoked. Check that all of it was pasted."
        return page(request, "login.html", 401, refusal=refusal)
    try:
        caller.require("read")
    except ForbiddenError as error:
        return page(request, "login.html", 403, refusal=str(error))
    response = RedirectResponse("/ui", 303)
    # The browser's own word on the scheme holds behind a proxy that ends TLS.
    secure = request.headers.get("origin", str(request.url)).startswith("https:")
    response.set_cookie(COOKIE, key, path=_home(request), httponly=True, samesite="strict", secure=secure)
    return response


@router.post("/logout")
def log_out(request: Request) -> Response:
    response = RedirectResponse(LOGIN_PAGE, 303)
    response.delete_cookie(COOKIE, path=_home(request), httponly=True, samesite="strict")
    return response


def _home(request: Request) -> str:
    """Other applications on the same host must not be sent the key."""
    return request.scope["root_path"] or "/"
