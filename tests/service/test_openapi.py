"""The OpenAPI document describes every body, and nothing that it allows gives a 500."""

import os
import subprocess
import sys

import pytest

from app.config.settings import Settings
from app.engines import engines
from tests.support.calls import toy_model
from tests.support.service import running_service

EXAMPLES = os.environ.get("OUTLAY_FUZZ_EXAMPLES", "8")


def test_every_field_has_a_description(outlay):
    schemas = outlay.get("/openapi.json")["components"]["schemas"]

    bare = [
        f"{name}.{field}"
        for name, schema in schemas.items()
        for field, about in schema.get("properties", {}).items()
        if "description" not in about and not name.startswith("Toy")
    ]

    assert bare == []


@pytest.mark.parametrize("name", [name for name in engines() if name != "toy"])
def test_an_engines_examples_solve_together(outlay, name):
    engine = engines()[name]
    parameters, settings = (
        body.model_json_schema()["examples"][0] for body in (engine.parameters, engine.settings)
    )

    assert outlay.solve(outlay.supply(name, parameters)["id"], settings)["tables"]["decisions"] > 0


def test_schemathesis_finds_no_server_error(tmp_path):
    settings = Settings(data=tmp_path / "data")
    with running_service(settings) as client:
        scenario = client.solve(toy_model(client), {})["id"]
        client.publish(scenario)
        client.post("/schedules", json={"scenario": scenario, "cron": "0 3 1 7 *"})
    # With no worker, so that the time goes on requests and not on the random jobs that they queue.
    with running_service(settings, worker=False) as client:
        command = [
            sys.executable,
            "-m",
            "schemathesis.cli",
            "run",
            f"{client.url}/openapi.json",
            "--seed",
            "1",
        ]
        command += [
            "--checks",
            "not_a_server_error,response_schema_conformance",
            "--phases",
            "examples,fuzzing",
        ]
        command += ["--max-examples", EXAMPLES, "--suppress-health-check", "all", "--no-shrink"]
        command += ["--exclude-path", "/readyz"]  # With no worker it rightly says 503.
        client.service.watcher.close()  # Nor would a `wait` ever end.
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
