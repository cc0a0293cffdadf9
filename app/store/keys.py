"""API keys. Only a digest is stored; a key is 256 random bits, so a fast hash is enough."""

import hashlib
import secrets
from typing import Literal

from app.store import records
from app.store.database import Connection, now
from app.store.records import Record
from app.store.tables import api_keys
from app.vocabulary.errors import ConflictError, NotFoundError

Scope = Literal["policy", "read", "write", "admin"]

CACHED_SECONDS = 0.5
"""How long a web process may go on believing its list of keys."""


def digest(key: str) -> str:
    return hashlib.sha256(key.encode(errors="replace")).hexdigest()


def create(connection: Connection, name: str, scope: Scope, requests_per_minute: int | None = None) -> str:
    if records.find(connection, api_keys, name=name, revoked_at=None):
        raise ConflictError(f"A key named {name!r} exists. Revoke it or choose another name.")
    key = f"outlay_{secrets.token_hex(32)}"
    records.create(
        connection,
        api_keys,
        name=name,
        scope=scope,
        digest=digest(key),
        requests_per_minute=requests_per_minute,
    )
    return key


def revoke(connection: Connection, name: str) -> None:
    if not (key := records.find(connection, api_keys, name=name, revoked_at=None)):
        raise NotFoundError(f"No key in use is named {name!r}. See `outlay keys list`.")
    records.update(connection, api_keys, key["id"], revoked_at=now(connection))


def every(connection: Connection) -> list[Record]:
    return records.page(connection, api_keys, {})
