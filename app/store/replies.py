"""Replies kept under their `Idempotency-Key`, written in the transaction that did the work."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar, cast

import sqlalchemy as sa
from pydantic_core import to_jsonable_python

from app.store.database import Connection, Database, now
from app.store.tables import replies
from app.vocabulary.errors import InvalidInputError

ReplyT = TypeVar("ReplyT")

KEPT_FOR = timedelta(days=1)


@dataclass(frozen=True)
class Attempt:
    """One try of a request. Without a key, each try does the work."""

    key: str | None = None
    fingerprint: str = ""

    def once(self, database: Database, action: Callable[[Connection], ReplyT]) -> ReplyT:
        """A retry gets the first reply instead, as plain JSON values."""
        with database.write() as connection:
            if (earlier := self._recall(connection)) is not None:
                return cast(ReplyT, earlier)
            reply = action(connection)
            if self.key:
                self._remember(connection, to_jsonable_python(reply, by_alias=False))
        return reply

    def earlier_reply(self, database: Database) -> Any | None:
        """Lets a retry skip costly work before `once`."""
        with database.read() as connection:
            return self._recall(connection)

    def _recall(self, connection: Connection) -> Any | None:
        if not self.key:
            return None
        row = connection.execute(sa.select(replies).where(replies.c.key == self.key)).first()
        if row and row.fingerprint != self.fingerprint:
            raise InvalidInputError("This Idempotency-Key was used for a different request. Send a new key.")
        return row.body if row else None

    def _remember(self, connection: Connection, body: Any) -> None:
        moment = now(connection)
        connection.execute(replies.delete().where(replies.c.created_at < moment - KEPT_FOR))
        connection.execute(
            replies.insert().values(key=self.key, fingerprint=self.fingerprint, body=body, created_at=moment)
        )
