"""Machines that lack something, and threads that meet an error which no one foresaw."""

import subprocess
import sys

from app.store import jobs
from tests.support.calls import closed_gate, ended, reaches, submit, toy_model
from tests.support.needs import ROOT

WITHOUT_PIQP = """
import sys
sys.modules["piqp"] = None
import workers.jobs.pricing
from workers.solvers.pricing.planning.quadratic import _Programme
_Programme([[1.0]], None, None, None)
"""

COUNTING_OBJECTS = """
import gc, sys
from app.config.settings import Settings
from app.processes.server import serve
def count(_):
    print("objects", len(gc.get_objects()), gc.get_freeze_count())
serve(Settings(data=sys.argv[1]), "127.0.0.1", 0, until=count)
"""


def test_the_collector_of_a_web_process_leaves_alone_what_it_loaded_at_the_start(tmp_path):
    command = [sys.executable, "-c", COUNTING_OBJECTS, tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    walked, frozen = map(int, done.stdout.partition("objects")[2].split()[:2])

    assert walked < frozen / 10


def test_pricing_loads_without_its_quadratic_solver_and_says_what_to_install():
    done = subprocess.run([sys.executable, "-c", WITHOUT_PIQP], cwd=ROOT, capture_output=True, text=True)

    assert "SolverError" in done.stderr.splitlines()[-1]
    assert "pip install piqp" in done.stderr.splitlines()[-1]


def test_heartbeats_and_waits_outlive_an_unforeseen_error(outlay, monkeypatch, caplog):
    def fail_once(name):
        real = getattr(jobs, name)

        def failing(*_):
            monkeypatch.setattr(jobs, name, real)
            raise KeyError(name)

        monkeypatch.setattr(jobs, name, failing)

    model = toy_model(outlay)
    fail_once("heartbeat")
    fail_once("open_ids")
    with closed_gate() as gate:
        job = submit(outlay, model, gate=gate)["job"]
        reaches(outlay, job, "solving")
        outlay.get(f"/jobs/{job}", wait=0.1)
        outlay.cancel(job)

        assert ended(outlay, job)["status"] == "cancelled"
    assert {"Heartbeat not stored", "Unexpected error in watching jobs"} <= set(caplog.messages)
