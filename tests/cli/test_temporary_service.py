"""The commands that start a service of their own, as real processes."""

import json
import subprocess
import sys

import polars as pl
import psutil
import pytest

from app.engines import engines
from tests.support.processes import as_installed, kill_tree, wait_until


@pytest.fixture
def start(tmp_path):
    """Start `outlay` among things that could mislead it. It must leave no file or process behind."""
    scratch, started = tmp_path / "scratch", []
    scratch.mkdir()
    (tmp_path / "app.py").write_text("raise SystemExit('imported from the working folder')")
    real_database = tmp_path / "real.db"
    environment = {"TMPDIR": str(scratch), "OUTLAY_DATABASE_URL": f"sqlite:///{real_database}"}

    def start(*arguments):
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "app.cli", *arguments],
            cwd=tmp_path,
            env=as_installed(environment),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        if process.poll() is None:
            kill_tree(process.pid)
        process.communicate()
    assert list(scratch.iterdir()) == []
    assert not real_database.exists()


def output(process):
    stdout, stderr = process.communicate()
    assert process.returncode == 0, stderr
    return stdout


def test_the_demo_prints_recommendations_and_exits(start):
    printed = output(start("demo"))

    assert all(words in printed for words in ("Portfolio:", "Checks passed", "GET /policy/", "effort"))


def test_run_needs_nothing_but_a_file(start, tmp_path):
    output(start("demo", "portfolio", "--save", "sample"))
    made = json.loads(output(start("run", "sample/portfolio.csv", "--json")))
    customers = pl.read_csv(tmp_path / "sample/portfolio.csv")["customer"]

    assert set(pl.read_csv(tmp_path / made["output"])["customer"]) == set(customers)
    again = start("demo", "portfolio", "--save", "sample")
    assert "exists already" in again.communicate()[1]


def test_ending_the_command_ends_its_service(start):
    process = start("demo")
    while "Simulating" not in process.stderr.readline():
        assert process.poll() is None
    children = psutil.Process(process.pid).children(recursive=True)

    process.terminate()

    assert process.wait() == 143
    assert children
    wait_until(lambda: not psutil.wait_procs(children, 0.1)[1], what="the service's end")


def test_the_demo_loads_every_engine_into_a_running_service(start, outlay):
    shown = json.loads(output(start("demo", "--url", outlay.url, "--json")))["items"]
    live = {(found["market"], found["scenario"]) for found in outlay.items("publications", live=True)}

    assert {case["engine"] for case in shown} == set(engines()) - {"toy"}
    assert live == {("demo", case["scenario"]) for case in shown}
