"""A Redis with TLS and a password, and a worker started among another application's files and variables."""

import sys
from contextlib import closing

import pytest
import redis

from app.broker.dispatch import RUN_JOB, Dispatcher
from app.config.settings import Settings
from app.store.database import Database
from app.vocabulary.errors import SetupError
from tests.deployment.programs import self_signed_redis
from tests.support.calls import refusal, toy_model
from tests.support.needs import ROOT
from tests.support.processes import PATIENCE, Deployment, free_port, wait_until
from tests.support.servers import frozen
from tests.support.watching import QUICK, log_lines

PASSWORD = "de/f+g="
RIVALS = ("app/__init__.py", "workers/__init__.py", "migrations/__init__.py", "celeryconfig.py", "polars.py")


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with self_signed_redis(tmp_path_factory.mktemp("redis"), PASSWORD) as server:
        server.trusted = f"{server.url}?ssl_ca_certs={server.certificate}"
        yield server


@pytest.fixture
def dispatcher(tmp_path):
    with closing(Database(Settings(data=tmp_path).store_url)) as database:
        yield lambda url: Dispatcher(Settings(broker_url=url, broker_prefix=tmp_path.name), database)


class Command(Deployment):
    """Started as the installed `outlay` script is."""

    def _command(self, arguments):
        script = "from outlay_command import main; main()"
        return [sys.executable, "-P", "-c", script, *map(str, arguments)]


@pytest.mark.parametrize(
    "query",
    [
        "ssl_ca_certs={certificate}",
        "ssl_cert_reqs=CERT_REQUIRED&ssl_ca_certs={certificate}",
        "ssl_cert_reqs=required&ssl_ca_certs={certificate}&socket_timeout=5&health_check_interval=10",
        "ssl_cert_reqs=none&db=3&socket_keepalive=true&client_name=outlay",
    ],
)
def test_what_is_sent_is_what_the_probe_sees(broker, dispatcher, query, tmp_path, monkeypatch):
    url = f"{broker.url}?{query.format(certificate=broker.certificate)}"
    monkeypatch.setenv("CELERY_BROKER_URL", f"redis://127.0.0.1:{free_port()}")
    sender = dispatcher(url)

    assert sender.messages_waiting() == 0
    assert sender.send(RUN_JOB, "job_1")
    assert sender.messages_waiting() == 1
    with redis.Redis.from_url(f"{broker.trusted}&db={3 * ('db=3' in query)}") as direct:
        assert direct.llen(f"{tmp_path.name}jobs") == 1


def test_a_refusal_is_told_from_an_outage(broker, dispatcher):
    for url, said in (
        (broker.url, "certificate is not trusted"),
        (broker.trusted.replace("127.0.0.1", "localhost"), "certificate is not trusted"),
        (broker.trusted.replace("rediss://:", "rediss://:x"), "password"),
        (f"{broker.trusted}&db=99", "DB index"),
    ):
        assert not dispatcher(url).send(RUN_JOB, "job_1")
        with pytest.raises(SetupError, match=said):
            dispatcher(url).check()
    assert not dispatcher(f"redis://127.0.0.1:{free_port()}").check()


@pytest.mark.parametrize(
    ("url", "said"),
    [
        ("amqp://127.0.0.1", "must be a redis"),
        (f"redis://:{PASSWORD}@127.0.0.1/0", "%2F"),
        ("redis://127.0.0.1/jobs", "not a URL"),
        ("redis://127.0.0.1/0?timeout=5", "no option `timeout`"),
        ("redis://127.0.0.1/0?socket_timeout=nan", "positive number"),
        ("redis://127.0.0.1/0?ssl_cert_reqs=required", "must start with rediss"),
        ("rediss://127.0.0.1/0?ssl_cert_reqs=maybe", "required or none"),
        ("rediss://127.0.0.1/0?ssl_ca_certs=absent.pem", "a file"),
    ],
)
def test_a_bad_url_is_refused_without_showing_its_password(url, said):
    with pytest.raises(SetupError, match=said) as raised:
        Settings(broker_url=url)
    assert PASSWORD not in str(raised.value)


def test_a_worker_is_healthy_only_while_it_can_take_a_job(broker, tmp_path):
    for name in RIVALS:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"open({str(tmp_path / 'imported')!r}, 'a').write(__file__)")
    environment = {"OUTLAY_BROKER_URL": broker.trusted, "PYTHONPATH": str(ROOT), "WITH_TOY": "1", **QUICK}
    running = Command(tmp_path, environment | {"CELERY_BROKER_URL": f"redis://127.0.0.1:{free_port()}"})

    def workers():
        return "outlay_workers 1" in running.client.http.get("/metrics").text

    try:
        running.start_api()
        with frozen(broker.process.pid):
            worker = running.start_worker()
            wait_until(lambda: any(line["pid"] == worker.pid for line in log_lines(running)))
            assert running.run("worker", "--check", check=False).returncode == 1
        wait_until(lambda: running.client.http.get("/readyz").is_success)
        assert running.client.solve(toy_model(running.client), {})["result"]["total"] == 8

        with frozen(broker.process.pid):
            wait_until(lambda: not workers(), what="the worker's signing out")
        wait_until(workers, what="the worker's return")

        with redis.Redis.from_url(broker.trusted) as direct:
            direct.config_set("requirepass", "rotated")
            try:
                direct.client_kill_filter(_type="normal", skipme=True)
                assert worker.wait(PATIENCE) == 1
                assert "No worker" in refusal(running.client.http.get("/readyz"), 503)
                del running.environment["WITH_TOY"]
                running.environment["PYTHONPATH"] += ":."
                refused = running.run("worker", check=False)
            finally:
                direct.config_set("requirepass", PASSWORD)
    finally:
        running.stop()
    assert refused.stderr == "Redis refused the user name or password in OUTLAY_BROKER_URL.\n"
    assert not (tmp_path / "imported").exists(), (tmp_path / "imported").read_text()
