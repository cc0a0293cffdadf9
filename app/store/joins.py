"""Join stored panels, and keep a join up with its tables."""

from contextlib import suppress

import sqlalchemy as sa

from app.panels.accounts import ROLES, JoinedTable, JoinRequest, Role
from app.panels.join.entries import Table
from app.panels.join.joining import join
from app.panels.limits import Limits
from app.panels.table import Layout
from app.store import bundles, panels, records, tables
from app.store.database import Connection, Database
from app.store.records import Record
from app.store.replies import Attempt
from app.vocabulary.errors import ConflictError, InvalidInputError

KIND = "customers"
_TRIES = 5


def tables_of(connection: Connection, request: JoinRequest) -> dict[Role, Record]:
    found = {
        role: records.get(connection, tables.panels, id_) for role in ROLES if (id_ := getattr(request, role))
    }
    for role, panel in found.items():
        if panel["kind"] != role:
            message = f"{panel['id']} is of kind {panel['kind']}. Upload the file with `kind={role}`."
            raise InvalidInputError(f"`{role}`: {message}", [{"field": role, "message": message}])
    panels.previous(connection, request.name, KIND)
    return found


def store(limits: Limits, request: JoinRequest, attempt: Attempt, database: Database) -> Record:
    """The join starts over if a customer is erased meanwhile."""
    for _ in range(_TRIES):
        with suppress(panels.BaseChangedError):
            return _try(limits, request, attempt, database)
    raise ConflictError("The tables kept changing while they were joined. Try again.")


def _try(limits: Limits, request: JoinRequest, attempt: Attempt, database: Database) -> Record:
    with database.read() as connection:
        found, before = tables_of(connection, request), panels.newest(connection, request.name)
    bases = {role: panels.as_base(database, panel) for role, panel in found.items()}
    sources = {role: _source(panel) for role, panel in found.items()}
    read = {role: Table(base.layout, base.rows, base.pieces) for role, base in bases.items()}
    joined = join(request, read, sources, limits)
    bundle = bundles.BundleWriter(database)

    def commit(connection: Connection) -> Record:
        if {role: _source(panel) for role, panel in tables_of(connection, request).items()} != sources:
            raise panels.BaseChangedError
        if before:
            panels.require_unchanged(connection, before)
            bundle.share(connection)
        return panels.add_version(connection, request.name, KIND, joined, bundle.keep(connection))

    try:
        panels.fill(bundle, joined, before)
        return attempt.once(database, commit)
    finally:
        bundle.discard_unless_kept()


def _source(panel: Record) -> JoinedTable:
    return JoinedTable(**{name: panel[name] for name in JoinedTable.model_fields})


def refresh(database: Database, limits: Limits, panel_id: str) -> None:
    """If the newest version of this panel is a join whose tables have changed, store its next version."""
    with database.read() as connection:
        name = records.get(connection, tables.panels, panel_id, brief=True)["name"]
        newest = panels.newest(connection, name)
        if not newest or not (joined := Layout.model_validate(newest["layout"]).join):
            return
        now = {role: panels.newest(connection, table.name) for role, table in joined.tables.items()}
    sources = {role: _source(panel) for role, panel in now.items() if panel}
    if gone := [table.name for role, table in joined.tables.items() if role not in sources]:
        raise ConflictError(f"The panel {name!r} is joined from {gone[0]!r}, which is gone. Upload it again.")
    if sources == joined.tables:
        return
    changes: Record = {role: source.id for role, source in sources.items()}
    if sources["orders"].id != joined.tables["orders"].id:
        changes["end"] = None
    store(limits, joined.request.model_copy(update=changes), Attempt(), database)


def require_unjoined(connection: Connection, panel_id: str) -> None:
    """A joined panel's reconciliation refers to its tables, and a schedule joins them again."""
    panel = records.get(connection, tables.panels, panel_id, brief=True)
    if panel["kind"] not in ROLES:
        return
    source = tables.panels.c.layout["join", "tables", panel["kind"], "id"].as_string()
    if users := connection.scalars(sa.select(tables.panels.c.id).where(source == panel_id).limit(5)).all():
        raise ConflictError(f"This panel is in use by {', '.join(users)}. Delete those first.")
