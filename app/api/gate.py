"""Let a request in, or not: its host, origin, key, scope and rate."""

import time
from functools import lru_cache

from starlette.requests import cookie_parser
from starlette.types import Scope

from app.store import keys
from app.vocabulary.errors import ForbiddenError, InvalidInputError, UnauthenticatedError
from app.web.access import Caller, Keyring, is_loopback

COOKIE = "outlay_key"
LOGIN_PAGE = "/ui/login"

_OPEN_PATHS = frozenset({"/healthz", "/readyz", LOGIN_PAGE, "/ui/logout"})
_OPEN_FOLDERS = ("/ui/static/", "/static-offline-docs/")
_ADMIN_PATHS = ("/erasures", "/prune")

Headers = dict[bytes, bytes]


async def admit(scope: Scope, headers: Headers, keyring: Keyring) -> Caller | None:
    """Give the caller, or None for a page that needs no key."""
    path: str = scope["path"]
    if "\0" in path or b"%00" in scope["query_string"]:
        raise InvalidInputError("The address holds a NUL character (%00), which no id or name can.")
    scheme, _, key = headers.get(b"authorization", b"").decode("latin-1").partition(" ")
    if not await keyring.required():
        _require_local(scope, headers)
        caller: Caller | None = keyring.local
    elif scheme.lower() == "bearer":
        caller = await keyring.identify(key.strip())
    else:
        # A browser sends the cookie whichever site asks it to.
        _require_own_origin(headers)
        caller = await keyring.identify(
            cookie_parser(headers.get(b"cookie", b"").decode("latin-1")).get(COOKIE, "")
        )
    if path in _OPEN_PATHS or path.startswith(_OPEN_FOLDERS):
        return None
    if caller is None:
        raise UnauthenticatedError(
            "Send a valid key as `Authorization: Bearer KEY`. `outlay keys create` makes one."
        )
    caller.count_request(time.monotonic())
    caller.require(_scope_needed(scope["method"], path))
    return caller


def _scope_needed(method: str, path: str) -> keys.Scope:
    if path == "/policy" or path.startswith("/policy/"):
        return "policy"
    if path.startswith(_ADMIN_PATHS):
        return "admin"
    return "read" if method in ("GET", "HEAD") else "write"


def _require_local(scope: Scope, headers: Headers) -> None:
    """With no key, being on this machine is the only credential, and a web page must not borrow it."""
    client = scope.get("client")
    if not is_loopback(_hostname(headers.get(b"host", b""))) or (client and not is_loopback(client[0])):
        raise ForbiddenError(
            "With no API key the service answers only this machine, with a Host of localhost or 127.0.0.1. "
            "Make a key with `outlay keys create` to reach it otherwise."
        )
    _require_own_origin(headers)


def _require_own_origin(headers: Headers) -> None:
    origin = headers.get(b"origin")
    if origin is not None and origin.partition(b"://")[2].lower() != headers.get(b"host", b"?").lower():
        raise ForbiddenError("The Origin header names another site, whose pages may not call this service.")


@lru_cache(maxsize=64)
def _hostname(host: bytes) -> str:
    text = host.decode("latin-1")
    return text[1:].partition("]")[0] if text.startswith("[") else text.partition(":")[0]
