"""What the engines' tests share: reading a model or scenario, the reference answers, and the examples."""

import io
import json
import os
import subprocess
import sys

import polars as pl

from tests.support.processes import ROOT


def checks(owner):
    """By name, from a reply of the service or from a job's outcome."""
    found = owner["checks"] if isinstance(owner, dict) else [check.model_dump() for check in owner.checks]
    return {check["name"]: check for check in found}


def statuses(owner):
    return {name: check["status"] for name, check in checks(owner).items()}


def message(owner, name):
    return checks(owner)[name]["message"]


def table(outlay, owner, name="decisions"):
    return pl.read_parquet(io.BytesIO(outlay.table(owner["id"], name, "parquet")))


def reference_answers(shared, engine):
    return json.loads((shared / "reference" / engine / "expected.json").read_text())


def run_example(name, file, url):
    """What the example printed."""
    command = [sys.executable, ROOT / "examples" / f"{name}.py", file, "--url", url]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=500)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
