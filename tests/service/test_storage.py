import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from app.config.settings import Settings
from app.main import create_app
from app.store import backup, migrate, tables
from app.store.database import Database
from app.vocabulary.errors import ConflictError, InvalidInputError, SetupError
from tests.support.calls import toy_model
from tests.support.service import running_service


@pytest.fixture
def database(settings):
    database = Database(settings.store_url)
    yield database
    database.close()


def test_the_migrations_make_the_declared_schema(database):
    migrate.upgrade(database)
    migrate.upgrade(database)

    with database.read() as connection:
        options = {"version_table": migrate.version_table(connection)}
        assert compare_metadata(MigrationContext.configure(connection, opts=options), tables.metadata) == []


def test_an_older_or_newer_database_is_refused(settings, database):
    with pytest.raises(SetupError, match="outlay migrate"):
        create_app(settings)
    migrate.upgrade(database)
    with database.write() as connection:
        connection.execute(sa.text(f"UPDATE {migrate.version_table(connection)} SET version_num = '9999'"))

    for start in (migrate.upgrade, migrate.prepare):
        with pytest.raises(SetupError, match="newer than this release"):
            start(database)


def everything(client, scenario):
    lists = ("panels", "models", "scenarios", "jobs", "publications", "schedules")
    return [*(client.get(f"/{name}") for name in lists), client.policy("007"), client.decisions(scenario)]


def test_a_backup_restores_into_either_database(service, settings, database, tmp_path):
    model = toy_model(service)
    scenario = service.solve(model, {})["id"]
    service.publish(scenario)
    service.post("/schedules", json={"scenario": scenario, "cron": "0 3 1 7 *"})
    backup.back_up(service.runner.database, tmp_path / "backup.db")
    embedded = Settings(data=tmp_path / "other")
    backup.restore(Database(embedded.store_url), tmp_path / "backup.db")
    backup.back_up(Database(embedded.store_url), tmp_path / "again.db")

    backup.restore(database, tmp_path / "again.db")

    with running_service(settings) as restored:
        assert everything(restored, scenario) == everything(service, scenario)
        assert restored.solve(model, {"share": 1})["result"]["total"] == 80
    with pytest.raises(ConflictError, match="not empty"):
        backup.restore(database, tmp_path / "backup.db")
    with pytest.raises(ConflictError, match="exists"):
        backup.back_up(database, tmp_path / "backup.db")
    (tmp_path / "cut.db").write_bytes((tmp_path / "backup.db").read_bytes()[:20_000])
    with pytest.raises(InvalidInputError, match="not a whole"):
        backup.restore(database, tmp_path / "cut.db")
