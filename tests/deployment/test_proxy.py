"""The service below a path prefix, behind nginx as the manual sets it up."""

import re
from html import unescape

import httpx
import pytest

from app.client import Client
from app.config.settings import Settings
from app.main import create_app
from app.vocabulary.errors import SetupError
from tests.deployment.programs import nginx
from tests.support.calls import PANEL, toy_model
from tests.support.service import running_service

PREFIX = "/outlay"
# In any attribute, so that one which the dashboard starts to use is not missed.
PATHS = re.compile(r"""\s([\w-]+)=["'](/[^"']*)""")


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with running_service(Settings(data=tmp_path_factory.mktemp("data"), root_path=f"{PREFIX}/")) as client:
        yield client


@pytest.mark.parametrize("strips", [False, True])
def test_every_link_stays_below_the_prefix_and_leads_somewhere(service, strips):
    with nginx(service.url, strips) as proxy, Client(proxy + PREFIX) as client:
        model = toy_model(client, PANEL + b"".join(b"%0190d,1,1\n" % n for n in range(8000)), ' href="/x')
        scenario = client.solve(model, {})["id"]
        client.publish(scenario)
        client.post("/schedules", json={"scenario": scenario, "cron": "0 3 1 7 *"})
        assert client.policy("a/b")["toy"]["effort"] == 2
        assert client.get("/openapi.json")["servers"] == [{"url": PREFIX}]

        waiting, seen = [f"{PREFIX}/ui"], set()
        with httpx.Client(base_url=proxy, trust_env=False, timeout=90) as browser:
            for path, target in (("/", "/ui"), ("/jobs/?limit=1", "/jobs?limit=1"), ("/ui/login", "/ui")):
                assert browser.get(PREFIX + path).headers["Location"] == PREFIX + target
            while waiting:
                if (path := waiting.pop()) in seen:
                    continue
                seen.add(path)
                reply = browser.get(path)
                assert reply.status_code == 200, path
                is_page = reply.headers["Content-Type"].startswith("text/html")
                for attribute, found in PATHS.findall(reply.text) if is_page else ():
                    assert found.startswith(f"{PREFIX}/"), (path, found)
                    assert not found.startswith(PREFIX * 2), (path, found)
                    if attribute in ("href", "src"):
                        waiting.append(unescape(found))
            assert " href=&#34;/x," in browser.get(f"{PREFIX}/ui/panels").text

    pages = ("/ui/exports", "/ui/readouts/new", "/ui/jobs", "/static-offline-docs/swagger-ui-bundle.js")
    assert {PREFIX + page for page in pages} <= seen


@pytest.mark.parametrize("root", ["outlay", "//elsewhere", "/a b", "/..", '/"', "/models", "/ui/outlay"])
def test_a_root_that_cannot_work_is_refused(service, root):
    with pytest.raises(SetupError, match="OUTLAY_ROOT_PATH"):
        create_app(Settings(data=service.service.settings.data, root_path=root))
