"""How pages read the store: a bounded number of brief rows, and only the first piece of a table."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Query

from app.api.dependencies import Paging, ServiceDep
from app.store import records, tables
from app.store.records import Record

PAGE_SIZE = 25
CHOICES = 200
PREVIEW_ROWS = 10

_LINKS = {"scenario": tables.scenarios, "model": tables.models, "panel": tables.panels}


@dataclass
class Reader:
    service: ServiceDep
    cursor: Annotated[str | None, Query(pattern=r"^[0-9]{1,9}$")] = None

    def listing(self, table: Any, **filters: object) -> Record:
        """The page of rows that the address asks for."""
        found = Paging(self.service, PAGE_SIZE, self.cursor).of(table, **filters)
        return {"rows": self.linked(found["items"]), "next": found["next"], "first": self.cursor is None}

    def newest(self, table: Any, limit: int, **filters: object) -> list[Record]:
        rows: list[Record] = Paging(self.service, limit).of(table, **filters)["items"]
        return rows

    def linked(self, rows: Iterable[Record]) -> list[Record]:
        """Add under `of` the scenario, model and panel that each row rests on, where they still exist."""
        with self.service.database.read() as connection:
            known: dict[str, Record | None] = {}

            def links(row: Record) -> Record:
                found: Record = {}
                for name, table in _LINKS.items():
                    if (key := row.get(name)) and key not in known:
                        known[key] = records.find(connection, table, brief=True, id=key)
                    found[name] = known[key] if key else None
                    row = {**(found[name] or {}), **row}
                return found

            return [{**row, "of": links(row)} for row in rows]


ReaderDep = Annotated[Reader, Depends()]
