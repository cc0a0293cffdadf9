import json

import pytest
from typer.testing import CliRunner

from app.cli import cli
from app.client import Client
from app.config.settings import Settings
from app.vocabulary.errors import BusyError
from app.web.access import Caller
from tests.support.calls import refusal, toy_model
from tests.support.service import running_service

SCOPES = ("policy", "read", "write", "admin")


def command(folder, *arguments):
    return CliRunner().invoke(cli, [*arguments, "--data", str(folder)], env={"OUTLAY_DATA": str(folder)})


def new_key(folder, name, *options):
    return command(folder, "keys", "create", name, *options).stdout.strip()


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("locked")
    with running_service(Settings(data=folder)) as client:
        client.scenario = client.solve(toy_model(client), {})["id"]
        client.publish(client.scenario)
        client.folder, client.keys = (
            folder,
            {scope: new_key(folder, scope, "--scope", scope) for scope in SCOPES},
        )
        yield client


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "outlay.example"},
        {"Host": "127.0.0.1.example"},
        {"Origin": "http://outlay.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
    ],
)
def test_with_no_key_a_foreign_host_or_origin_is_refused(outlay, headers):
    refusal(outlay.http.get("/jobs", headers=headers), 403)


def test_with_no_key_this_machine_is_served(outlay):
    for headers in ({"Origin": outlay.url}, {"Host": "localhost:8000"}, {"Host": "[::1]:8000"}):
        assert outlay.http.get("/jobs", headers=headers).status_code == 200


def test_with_no_key_the_service_will_not_listen_beyond_loopback(tmp_path, monkeypatch):
    monkeypatch.setattr("app.config.logs.configure", lambda level: None)

    done = command(tmp_path, "serve", "--host", "0.0.0.0")

    assert done.exit_code == 1
    assert "outlay keys create" in done.output


@pytest.mark.parametrize(
    ("method", "path", "body", "needed"),
    [
        ("GET", "/policy/007", None, "policy"),
        ("POST", "/policy", {"customers": []}, "policy"),
        ("GET", "/scenarios", None, "read"),
        ("GET", "/metrics", None, "read"),
        ("POST", "/scenarios/{scenario}/publish", {}, "write"),
        ("POST", "/prune", {"older_than_days": 9}, "admin"),
        ("GET", "/erasures", None, "admin"),
    ],
)
def test_each_scope_includes_those_before_it(locked, method, path, body, needed):
    def status(headers):
        return locked.http.request(
            method, path.format(scenario=locked.scenario), json=body, headers=headers
        ).status_code

    assert status({}) == status(bearer("outlay_wrong")) == 401
    for rank, scope in enumerate(SCOPES):
        assert status(bearer(locked.keys[scope])) == (200 if rank >= SCOPES.index(needed) else 403)


def test_only_health_routes_need_no_key(locked):
    paths = locked.http.get("/openapi.json", headers=bearer(locked.keys["read"])).json()["paths"]

    open_paths = {
        path
        for path, methods in paths.items()
        for method in methods
        if locked.http.request(method, path).status_code not in (303, 401)
    }

    assert open_paths == {"/healthz", "/readyz"}


def test_a_cookie_serves_only_our_own_pages(locked):
    cookie = {"Cookie": f"outlay_key={locked.keys['read']}"}

    assert locked.http.get("/jobs", headers={**cookie, "Origin": locked.url}).status_code == 200
    refusal(locked.http.get("/jobs", headers={**cookie, "Origin": "http://outlay.example"}), 403)


def test_a_publication_records_its_key(locked):
    with Client(locked.url, locked.keys["write"]) as client:
        assert client.publish(locked.scenario)["published_by"] == "write"


def test_keys_are_stored_hashed_and_listed_without_secrets(locked):
    stored = b"".join(path.read_bytes() for path in locked.folder.iterdir())
    listed = command(locked.folder, "keys", "list", "--json").stdout

    assert {key["name"] for key in json.loads(listed)} >= set(SCOPES)
    assert not any(key.encode() in stored or key in listed for key in locked.keys.values())
    assert command(locked.folder, "keys", "create", "read").exit_code == 1


def test_revoking_the_last_key_leaves_the_service_locked(tmp_path):
    with running_service(Settings(data=tmp_path), worker=False) as client:
        key = new_key(tmp_path, "crm", "--scope", "read")
        assert client.http.get("/jobs", headers=bearer(key)).status_code == 200

        command(tmp_path, "keys", "revoke", "crm")

        refusal(client.http.get("/jobs", headers=bearer(key)), 401)
        refusal(client.http.get("/jobs"), 401)


def test_a_key_past_its_rate_is_told_when_to_return(locked):
    key = new_key(locked.folder, "slow", "--requests-per-minute", "2")

    replies = [locked.http.get("/policy/007", headers=bearer(key)) for _ in range(3)]

    assert [reply.status_code for reply in replies] == [200, 200, 429]
    assert 1 <= int(replies[2].headers["Retry-After"]) <= 30
    assert locked.http.get("/policy/007", headers=bearer(locked.keys["policy"])).status_code == 200


def test_an_allowance_refills_evenly():
    caller = Caller("crm", "read", requests_per_minute=6)
    for _ in range(6):
        caller.count_request(100)
    with pytest.raises(BusyError) as refused:
        caller.count_request(103)

    assert refused.value.retry_after == 7
    caller.count_request(110.01)
