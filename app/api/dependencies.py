"""What the routers share: the service, paging, and writes that are safe to retry."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, Generic

from fastapi import Depends, Header, Query, Request, params
from fastapi.dependencies.utils import get_flat_params
from pydantic import BaseModel, ConfigDict

from app.store import records
from app.store.database import Connection
from app.store.records import Record
from app.store.replies import Attempt
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Name, SchemaT
from app.web.service import Service

MAX_PAGE = 1000


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


ServiceDep = Annotated[Service, Depends(_service)]


async def refuse_unknown_query(request: Request) -> None:
    """A misspelt parameter would otherwise be ignored, and the reply taken for what was meant."""
    if request.query_params:
        known = [
            field.alias
            for field in get_flat_params(request.scope["route"].dependant)
            if isinstance(field.field_info, params.Query)
        ]
        if unknown := [name for name in request.query_params if name not in known]:
            raise InvalidInputError(
                f"There is no parameter {unknown[0]!r} here. Known: {', '.join(known) or 'none'}."
            )


class Reply(BaseModel):
    """A reply body. Made from a stored row, it shows only its own fields."""

    model_config = ConfigDict(use_attribute_docstrings=True, json_schema_serialization_defaults_required=True)


class Resource(Reply):
    id: str
    """Its id, which never changes."""
    created_at: datetime
    """When it was made, in UTC."""


class Page(Reply, Generic[SchemaT]):
    items: list[SchemaT]
    """Newest first."""
    next: str | None
    """Pass it as `cursor` for the next page; null on the last."""


@dataclass
class Paging:
    service: ServiceDep
    limit: Annotated[int, Query(ge=1, le=MAX_PAGE, description="Items per page.")] = 50
    cursor: Annotated[str | None, Query(pattern=r"^[0-9]{1,9}$", description="An earlier page's `next`.")] = (
        None
    )

    def of(self, table: Any, **filters: object) -> Record:
        equal = {name: value for name, value in filters.items() if value is not None}
        before = None if self.cursor is None else int(self.cursor)
        with self.service.database.read() as connection:
            found = records.page(connection, table, equal, self.limit + 1, before)
        items = found[: self.limit]
        return {"items": items, "next": str(items[-1]["seq"]) if len(found) > self.limit else None}


@dataclass
class Writer:
    """Runs a POST's one transaction. Under an `Idempotency-Key`, a retry gets the first reply instead."""

    request: Request
    service: ServiceDep
    idempotency_key: Annotated[
        Name | None, Header(description="Makes a retry safe: for a day, the same key gives the same reply.")
    ] = None

    @property
    def caller(self) -> str:
        return str(self.request.scope.get("caller", "local"))

    def attempt(self, content: BaseModel | str | None) -> Attempt:
        """`content` is the request's body, or a digest of it."""
        if not self.idempotency_key:
            return Attempt()
        text = content.model_dump_json() if isinstance(content, BaseModel) else content or ""
        fingerprint = _digest(self.request.scope["path"], self.request.url.query, text)
        return Attempt(_digest(self.caller, self.idempotency_key), fingerprint)

    def once(self, content: BaseModel | str | None, action: Callable[[Connection], SchemaT]) -> SchemaT | Any:
        return self.attempt(content).once(self.service.database, action)

    def earlier_reply(self, content: BaseModel | str) -> Any | None:
        return self.attempt(content).earlier_reply(self.service.database)


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()


PagingDep = Annotated[Paging, Depends()]
WriterDep = Annotated[Writer, Depends()]


def read_record(service: Service, table: Any, record_id: str) -> Record:
    with service.database.read() as connection:
        return records.get(connection, table, record_id)


def delete_record(service: Service, table: Any, record_id: str) -> None:
    with service.database.write() as connection:
        records.delete(connection, table, record_id)
