"""One page from a company's exports to a plan."""

from fastapi import Request, Response

from app.api.dependencies import read_record
from app.dashboard.pages.frame import page, page_router
from app.dashboard.pages.reading import CHOICES, ReaderDep
from app.engines import MAIN_ENGINE
from app.panels.accounts import ROLES
from app.panels.table import Layout
from app.store import tables

router = page_router()


@router.get("/exports")
def exports_form(request: Request, read: ReaderDep, like: str | None = None) -> Response:
    """`like` is a table to join, or a joined panel to make again from the newest version of each table."""
    stored = {role: read.newest(tables.panels, CHOICES, kind=role) for role in ROLES}
    chosen: dict[str, str] = {}
    asked = None
    if like:
        panel = read_record(read.service, tables.panels, like)
        chosen[panel["kind"]] = like
        if joined := Layout.model_validate(panel["layout"]).join:
            asked = joined.request
            for role, table in joined.tables.items():
                for newest in read.newest(tables.panels, 1, name=table.name):
                    chosen[role] = newest["id"]
    return page(request, "exports.html", stored=stored, chosen=chosen, asked=asked, engine=MAIN_ENGINE)
