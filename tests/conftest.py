import os

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

import workers  # noqa: F401  (limits BLAS threads before NumPy loads)
from app.config.settings import Settings
from tests.support import toy
from tests.support.needs import require_servers, shared_folder

toy.register()

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")
# Hypothesis also draws on constants in whichever modules are loaded, which would tie examples to test order.
providers._get_local_constants = lambda: providers._local_constants

# A developer's own service must never be what the tests write to.
for name in ("OUTLAY_DATA", "OUTLAY_DATABASE_URL", "OUTLAY_BROKER_URL", "OUTLAY_URL", "OUTLAY_KEY"):
    os.environ.pop(name, None)
# Each service would compile every engine beside the test that started it.
os.environ["OUTLAY_WARM_UP"] = "false"


@pytest.fixture(scope="session")
def shared():
    """The folder of papers, reference answers and public data."""
    return shared_folder()


@pytest.fixture(scope="module")
def outlay(tmp_path_factory):
    """A client of an embedded service with a worker, new for each test module."""
    from tests.support.service import running_service

    with running_service(Settings(data=tmp_path_factory.mktemp("service"))) as client:
        yield client


@pytest.fixture(scope="module", params=["embedded", "cluster"])
def mode(request):
    """Each way to run, for `tests.support.processes.deployment`."""
    if request.param == "cluster":
        require_servers()
    return request.param
