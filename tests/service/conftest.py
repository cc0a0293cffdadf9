from contextlib import ExitStack

import pytest

from app.config.settings import Settings
from tests.support.needs import require_servers
from tests.support.processes import scratch_database
from tests.support.service import running_service


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def store(request):
    if request.param == "postgres":
        require_servers()
    return request.param


def new_settings(stack, store, folder):
    url = stack.enter_context(scratch_database()) if store == "postgres" else None
    return Settings(data=folder, database_url=url, heartbeat_seconds=0.2)


@pytest.fixture
def settings(store, tmp_path):
    """The settings of an empty database of each kind."""
    with ExitStack() as stack:
        yield new_settings(stack, store, tmp_path / "data")


@pytest.fixture(scope="module")
def service(store, tmp_path_factory):
    with ExitStack() as stack:
        yield stack.enter_context(
            running_service(new_settings(stack, store, tmp_path_factory.mktemp("data")))
        )
