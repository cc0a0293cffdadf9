"""Publications from before experiments were logged get their periods."""

import lzma

from app.config.settings import Settings
from app.experiments import assignments, periods
from app.panels.table import Layout
from app.store import migrate, publications, records, tables
from app.store.database import Database
from tests.releases.make import FOLDER


def test_a_stored_publication_serves_the_period_after_its_panel(tmp_path):
    (tmp_path / "outlay.db").write_bytes(lzma.decompress((FOLDER / "0.1.0.db.xz").read_bytes()))
    database = Database(Settings(data=tmp_path).store_url)

    migrate.upgrade(database)

    with database.read() as connection:
        live = publications.live(connection, "default", "portfolio")
        model = records.get(connection, tables.scenarios, live["scenario"])["model"]
        panel = records.get(connection, tables.panels, records.get(connection, tables.models, model)["panel"])
        log = assignments.log_of(publications.history(connection, live["market"], "portfolio"))
    layout = Layout.model_validate(panel["layout"])
    assert periods.span(live)["period"] == layout.calendar.label(layout.periods.count)
    assert (live["explore"], live["holdout_gets"]) == (0, "nothing")
    assert [entry.replaced for entry in log] == [True, False]
    rows = list(assignments.rows(database, log, None))[-1]
    assert rows["publication"].unique().to_list() == [live["id"]]
    assert rows["effort"].sum() > 0
    database.close()
