"""Replies kept under their `Idempotency-Key`, written in the transaction that did the work."""

from datetime import timedelta
from typing import Any

import sqlalchemy as sa

from app.store.database import Connection, now
from app.store.tables import replies
from app.vocabulary.errors import InvalidInputError

KEPT_FOR = timedelta(days=1)


def recall(connection: Connection, key: str, fingerprint: str) -> Any | None:
    row = connection.execute(sa.select(replies).where(replies.c.key == key)).first()
    if row and row.fingerprint != fingerprint:
        raise InvalidInputError("This Idempotency-Key was used for a different request. Send a new key.")
    return row.body if row else None


def remember(connection: Connection, key: str, fingerprint: str, body: Any) -> None:
    moment = now(connection)
    connection.execute(replies.delete().where(replies.c.created_at < moment - KEPT_FOR))
    connection.execute(
        replies.insert().values(key=key, fingerprint=fingerprint, body=body, created_at=moment)
    )
