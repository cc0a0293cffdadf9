"""Read an uploaded file, and store it as a panel's next version."""

from contextlib import suppress
from dataclasses import dataclass

from app.engines import panel_kind
from app.panels.formats.archives import Unpacked
from app.panels.limits import Limits
from app.panels.options import ReadOptions
from app.panels.reader import read_panel
from app.store import bundles, panels
from app.store.database import Connection, Database
from app.store.records import Record
from app.store.replies import Attempt
from app.vocabulary.errors import ConflictError

_APPEND_TRIES = 10


@dataclass(frozen=True)
class Upload:
    file: Unpacked
    name: str
    kind: str
    options: ReadOptions
    append: bool
    limits: Limits
    attempt: Attempt

    def store(self, database: Database) -> Record:
        """An append starts over if its panel got another version, or lost a customer, meanwhile."""
        for _ in range(_APPEND_TRIES):
            with suppress(panels.BaseChangedError):
                return self.attempt.earlier_reply(database) or self._try(database)
        raise ConflictError(f"The panel {self.name!r} kept changing while the file was read. Send it again.")

    def _try(self, database: Database) -> Record:
        with database.read() as connection:
            previous = panels.previous(connection, self.name, self.kind, self.append)
        extended = previous if self.append else None
        base = panels.as_base(database, extended) if extended else None
        panel = read_panel(self.file, panel_kind(self.kind), self.options, self.limits, base)
        bundle = bundles.BundleWriter(database)

        def commit(connection: Connection) -> Record:
            if extended:
                panels.require_unchanged(connection, extended)
                bundle.share(connection)
            return panels.add_version(connection, self.name, self.kind, panel, bundle.keep(connection))

        try:
            panels.fill(bundle, panel, extended)
            return self.attempt.once(database, commit)
        finally:
            bundle.discard_unless_kept()
