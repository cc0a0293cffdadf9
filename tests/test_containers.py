"""The container files, read but not run."""

import json
import re

import typer
import yaml

from app.cli import cli
from app.config.settings import Settings
from tests.support.needs import ROOT

DOCKERFILE = (ROOT / "Dockerfile").read_text()
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def test_the_image_does_not_run_as_root_and_copies_what_exists():
    assert re.findall(r"^USER (\S+)", DOCKERFILE, re.MULTILINE) == ["10001"]
    copied = [
        name
        for line in re.findall(r"^COPY (?!--from)(.*)", DOCKERFILE, re.MULTILINE)
        for name in line.split()[:-1]
    ]
    allowed = (ROOT / ".dockerignore").read_text().splitlines()
    assert {"app", "workers", "migrations", "outlay", "outlay_command"} <= set(copied)
    assert all((ROOT / name).exists() and f"!{name}" in allowed for name in copied)


def test_every_command_and_setting_is_one_that_outlay_has():
    commands = [SERVICES[name]["command"] for name in ("api", "worker", "migrate")]
    commands += [
        json.loads(re.search(r"^CMD (.*)", DOCKERFILE, re.MULTILINE)[1]),
        SERVICES["worker"]["healthcheck"]["test"][2:],
    ]
    for name, *arguments in commands:
        assert typer.main.get_command(cli).commands[name].make_context(name, arguments).args == []
    for variable in SERVICES["api"]["environment"]:
        assert variable.removeprefix("OUTLAY_").lower() in Settings.model_fields


def test_services_are_health_checked_and_start_after_the_migration():
    assert {name for name, service in SERVICES.items() if "healthcheck" in service} == {
        "api",
        "worker",
        "postgres",
        "redis",
    }
    for name in ("api", "worker"):
        assert SERVICES[name]["depends_on"]["migrate"]["condition"] == "service_completed_successfully"
    assert [name for name, service in SERVICES.items() if "ports" in service] == ["api"]


def test_no_secret_has_a_default():
    assert set(re.findall(r"\$\{\w*PASSWORD(..)", json.dumps(SERVICES))) == {":?"}
    assert SERVICES["postgres"]["environment"]["POSTGRES_PASSWORD"].startswith("${")


def test_the_image_compiles_the_kernels_as_its_user_into_a_folder_of_theirs():
    cache = re.search(r"NUMBA_CACHE_DIR=(\S+)", DOCKERFILE)[1]
    steps = [f" {cache}\n", "\nENV ", "\nUSER ", "\nRUN outlay warm-up\n"]
    places = [DOCKERFILE.index(step) for step in steps]

    assert cache in re.search(r"install -d -o outlay (.*)", DOCKERFILE)[1].split()
    assert places == sorted(places)
    assert "warm-up" in typer.main.get_command(cli).commands


def test_settings_reach_every_container_and_no_volume_hides_its_kernels():
    for name in ("api", "worker", "migrate"):
        assert (SERVICES[name]["env_file"], SERVICES[name].get("volumes")) == (".env", None)
