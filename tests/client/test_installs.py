"""The two distributions, unpacked outside the checkout, for a user who has an `app` and `workers`."""

import os
import subprocess
import sys
import zipfile
from email import message_from_bytes
from pathlib import Path

import httpx
import pytest

from outlay import __version__
from tests.support.processes import ROOT

TYPED = """
from outlay import AsyncClient, Client

rows: str = Client().upload(b"")["rows"]
Client().fit("portfolio", 3)

async def main() -> None:
    verdict: int = (await AsyncClient().readout("panel_1"))["verdict"]
"""


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    def build(project):
        folder = tmp_path_factory.mktemp("wheel")
        command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
        subprocess.run(command, cwd=project, check=True, capture_output=True)
        return zipfile.ZipFile(next(folder.glob("*.whl")))

    with build(ROOT / "client") as client, build(ROOT) as full:
        yield {"client": client, "full": full}


@pytest.fixture
def install(wheels, tmp_path):
    """Gives a runner of Python that sees the named wheels and the libraries, but not the checkout."""
    site, own = tmp_path / "site", tmp_path / "own"
    for name in ("app", "workers"):
        (own / name).mkdir(parents=True)
        (own / name / "__init__.py").write_text("OWNER = 'user'")
    # -S skips the file by which the libraries' folder leads to the checkout.
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(site), str(Path(httpx.__file__).parents[1])])
    }

    def install(*names):
        for name in names:
            wheels[name].extractall(site)
        return lambda *arguments: subprocess.run(
            [sys.executable, "-S", *arguments], cwd=own, env=environment, capture_output=True, text=True
        )

    return install


def test_the_client_needs_only_httpx_and_shares_no_file_with_the_service(wheels):
    client, full = wheels["client"], wheels["full"]
    own = message_from_bytes(client.read(f"outlay_client-{__version__}.dist-info/METADATA"))
    whole = message_from_bytes(full.read(f"outlay-{__version__}.dist-info/METADATA"))

    assert [line.partition(">")[0] for line in own.get_all("Requires-Dist")] == ["httpx"]
    assert not [line for line in whole.get_all("Requires-Dist") if line.startswith("outlay")]
    assert set(client.namelist()).isdisjoint(full.namelist())
    assert sum(file.file_size for file in client.infolist()) < 100_000


def test_the_client_alone_calls_a_service_and_says_what_local_needs(install, outlay):
    script = f"""
import app, outlay
print(app.OWNER, outlay.Client({outlay.url!r}).upload(b"customer,period,value\\na,1,2", "toys")["rows"])
outlay.local()
"""
    done = install("client")("-c", script)

    assert done.stdout == "user 1\n"
    assert "only the client is installed" in done.stderr.splitlines()[-1]


def test_with_both_installed_the_service_runs_from_its_wheel(install, tmp_path):
    script = """
import app, outlay
with outlay.local() as client:
    print(app.OWNER, outlay.__file__, client.get("/openapi.json")["info"]["version"])
"""
    run = install("full", "client")

    assert run("-c", script).stdout == f"user {tmp_path / 'site/outlay/__init__.py'} {__version__}\n"
    assert run("-P", "-m", "outlay_command", "--version").stdout == f"outlay {__version__}\n"


@pytest.mark.parametrize("name", ["client", "full"])
def test_a_users_type_checker_sees_the_types(wheels, tmp_path, name):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    wheels[name].extractall(next((tmp_path / "venv").glob("lib/*/site-packages")))
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--strict",
        "--python-executable",
        "venv/bin/python",
        "-c",
        TYPED,
    ]

    *errors, _ = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout.splitlines()

    assert [(line.split(":")[1], line.split()[-1]) for line in errors] == [
        ("4", "[assignment]"),
        ("5", "[arg-type]"),
        ("8", "[assignment]"),
    ]
