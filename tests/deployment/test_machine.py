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
from workers.solvers.pricing.quadratic import _Programme
_Programme([[1.0]], None, None, None)
"""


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
