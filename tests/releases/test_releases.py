"""What any release stored opens whole in this one."""

import json
import lzma
from contextlib import ExitStack, closing

import pytest

from app import __version__
from app.config.settings import Settings
from app.store import backup
from app.store.database import Database
from tests.releases.make import FOLDER, FORMAT, summary
from tests.support.needs import require_servers
from tests.support.processes import scratch_database
from tests.support.service import running_service

RELEASES = sorted(
    {__version__, FORMAT, *(path.name.removesuffix(".db.xz") for path in FOLDER.glob("*.db.xz"))}
)


def as_far_as(now, then):
    """`now` without the fields that were added since."""
    if isinstance(now, dict) and isinstance(then, dict):
        return {name: as_far_as(now[name], then[name]) for name in then if name in now}
    if isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        return list(map(as_far_as, now, then))
    return now


@pytest.fixture(params=["sqlite", "postgres"])
def opened(request, release, tmp_path):
    """SQLite opens the release's file in place; Postgres restores it as a backup."""
    stored = tmp_path / "outlay.db"
    stored.write_bytes(lzma.decompress((FOLDER / f"{release}.db.xz").read_bytes()))
    with ExitStack() as stack:
        url = None
        if request.param == "postgres":
            require_servers()
            url = stack.enter_context(scratch_database())
            with closing(Database(url)) as database:
                backup.restore(database, stored)
        yield stack.enter_context(running_service(Settings(data=tmp_path, database_url=url)))


@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_database_gives_the_same_replies_and_its_models_still_solve(opened, release):
    recorded = json.loads(lzma.decompress((FOLDER / f"{release}.json.xz").read_bytes()))
    assert opened.http.get("/jobs").status_code == 401
    opened.http.headers["Authorization"] = f"Bearer {recorded['key']}"

    for path, then in recorded["replies"].items():
        assert as_far_as(summary(opened.http.get(path).raise_for_status()), then) == then, path

    for publication in opened.get("/publications", live=True)["items"]:
        scenario = opened.get(f"/scenarios/{publication['scenario']}")
        again = opened.solve(scenario["model"], scenario["settings"])
        assert again["tables"]["decisions"] == scenario["tables"]["decisions"]
