"""Remove the bulk of what retention has marked. Each step can be repeated, by any number of workers."""

from app.config.settings import Settings
from app.engines import engines
from app.experiments.assignments import Plan, logged_columns
from app.store import bundles, records, retention, tables
from app.store.database import Database
from workers.workflow.readouts.prediction import CLAIM_COLUMNS


def prune(database: Database, settings: Settings) -> None:
    with database.write() as connection:
        retention.mark(connection, settings)
        marked = retention.due(connection)
    for bundle in marked:
        with database.read() as connection:
            scenario = records.find(connection, tables.scenarios, brief=True, bundle=bundle)
            published = scenario and records.page(
                connection, tables.publications, {"scenario": scenario["id"]}
            )
        if not scenario or not published:
            with database.write() as connection:
                bundles.empty(connection, bundle)
            continue
        # A publication's assignments, read-outs and draws are rebuilt from its scenario.
        columns = None
        if engines()[scenario["engine"]].policy:
            columns = {
                "customer",
                *logged_columns(Plan(database, scenario["id"], scenario["engine"], bundle)),
            }
            if any(one["holdout"] for one in published):
                columns.update(CLAIM_COLUMNS)
        explored = any(one["exploration"] for one in published)
        bundles.thin(database, bundle, "decisions", columns, keep_policies=explored)
