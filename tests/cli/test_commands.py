import itertools
import json
import subprocess
import sys

import polars as pl
import pytest
import typer
from typer.testing import CliRunner

from app.cli import cli, display, session
from app.cli.options import LOCAL_URL, amended, pairs
from app.config.settings import Settings
from outlay import Client
from outlay.connection import DEFAULT_URL
from tests.support.processes import free_port
from tests.support.service import running_service

PANEL = "customer,period,value\n[bold]a/b,1,10\n[bold]a/b,2,30\n007,1,50\n"


@pytest.fixture
def command(outlay, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sales.csv").write_text(PANEL)

    def command(*arguments, code=0, **environment):
        done = CliRunner().invoke(
            cli,
            arguments,
            env={"OUTLAY_URL": outlay.url, "COLUMNS": "200", **environment},
            catch_exceptions=False,
        )
        assert done.exit_code == code, done.output
        return done

    return command


def test_run_goes_from_a_file_to_decisions(command, outlay, tmp_path):
    done = command("run", "sales.csv", "-e", "toy", "--set", "share=0.5", "--report", "r.html", "--publish")

    assert all(
        words in done.stdout for words in ("A share.", "Checks passed: 1 of 1", "share=0.5", "is live")
    )
    assert pl.read_csv(tmp_path / "sales-decisions.csv")["effort"].to_list() == [25, 10]
    assert "A share." in (tmp_path / "r.html").read_text()
    assert outlay.policy("007")["toy"]["effort"] == 25


def test_a_wait_says_once_that_no_worker_is_running(command, tmp_path, monkeypatch):
    monkeypatch.setattr(session, "QUEUED_PATIENCE_SECONDS", 0)
    with running_service(Settings(data=tmp_path / "idle"), worker=False) as idle:
        job = idle.post("/models", json={"engine": "toy", "panel": idle.upload(PANEL.encode(), "toys")["id"]})
        wait, polls = Client.wait, itertools.count()

        def cancelled_after_three_polls(client, job_id, watch):
            def watching(found):
                watch(found)
                if next(polls) == 2:
                    idle.cancel(job["job"])

            return wait(client, job_id, watch=watching)

        monkeypatch.setattr(Client, "wait", cancelled_after_three_polls)
        done = command("jobs", job["job"], "--wait", code=4, OUTLAY_URL=idle.url)

    assert done.stderr.count("Still waiting. No worker is running.") == 1


def test_run_shows_a_bar_on_a_terminal_and_keeps_it_out_of_the_json(command, tmp_path):
    arguments = ("run", "sales.csv", "-e", "toy", "--set", "seconds=1", "-o", "d.parquet", "--json")
    done = command(*arguments, TTY_COMPATIBLE="1", TERM="xterm")

    assert "%" in done.stderr
    assert json.loads(done.stdout)["scenario"]["result"]["total"] == 7
    assert pl.read_parquet(tmp_path / "d.parquet").height == 2


def test_a_failed_check_saves_no_decisions_unless_forced(command, tmp_path):
    arguments = ("run", "sales.csv", "-e", "toy", "--set", "verdict=fail")

    assert "FAILED" in command(*arguments, code=5).stdout
    assert not (tmp_path / "sales-decisions.csv").exists()
    command(*arguments, "--force")
    assert (tmp_path / "sales-decisions.csv").exists()


def test_the_steps_chain_by_id_or_by_name(command, tmp_path):
    (tmp_path / "settings.toml").write_text("share = 0.25\nparts = 0")

    assert "3 rows" in command("upload", "sales.csv", "--kind", "toys", "--name", "history").stdout
    model = command("fit", "history", "--no-wait", "--quiet").stdout.strip()
    command("solve", model, "--name", "[red]plan")
    scenario = json.loads(command("solve", model, "--settings", "settings.toml", "--json").stdout)
    command("publish", scenario["id"], "--market", "north")
    live = command("policy", "[bold]a/b", "--market", "north", "--state", "8").stdout
    preview = json.loads(command("policy", "007", "--scenario", "[red]plan", "--json").stdout)
    command("decisions", scenario["id"], "d.jsonl")
    command("report", model, "model.html")

    assert "Customer [bold]a/b" in live
    assert live.split()[-2:] == ["effort", "2"]
    assert preview["toy"]["effort"] == 5
    assert pl.read_ndjson(tmp_path / "d.jsonl")["effort"].to_list() == [12.5, 5]
    assert "Means." in (tmp_path / "model.html").read_text()
    assert "[red]plan" in command("list", "scenarios").stdout
    assert scenario["job"] in command("jobs", "--status", "succeeded").stdout
    assert "toys" in command("engines").stdout


def test_a_file_is_read_as_the_options_say_and_can_be_added_to(command, outlay, tmp_path):
    (tmp_path / "log.csv").write_text("Who,period,value\na,01/02/2024,1\na,03/02/2024,2\n")
    (tmp_path / "more.csv").write_text("customer,period,value\na,2024-04-01,5\n")
    unclear = ("upload", "log.csv", "--kind", "toys", "--column", "customer:Who")

    assert "--read" in command(*unclear, code=3).stderr
    command(*unclear, "--read", "date_order=mdy")
    panel = command("upload", "more.csv", "--name", "log", "--append", "-q").stdout.strip()

    assert outlay.read(panel)["layout"]["periods"]["count"] == 3


def test_a_job_is_cancelled_and_then_counts_as_failed(command):
    command("upload", "sales.csv", "--kind", "toys")
    job = json.loads(command("fit", "sales", "--option", "seconds=60", "--no-wait", "--json").stdout)["job"]

    command("jobs", job, "--cancel")
    command("jobs", job, "--wait", code=4)
    assert json.loads(command("jobs", job, "--json").stdout)["status"] == "cancelled"


def test_an_interrupt_cancels_the_job(command, outlay, monkeypatch):
    def interrupted(client, job, watch):
        watch(client.read(job))
        raise KeyboardInterrupt

    monkeypatch.setattr(Client, "wait", interrupted)
    command("run", "sales.csv", "-e", "toy", "--option", "seconds=60", code=130)

    assert outlay.get(f"/jobs/{next(outlay.items('jobs'))['id']}", wait=50)["status"] == "cancelled"


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["run", "absent.csv"], 2, "does not exist"),
        (["run", "sales.csv", "-e", "other"], 2, "Choose from: portfolio"),
        (["run", "sales.csv", "-o", "sales.csv"], 2, "is being read"),
        (["run", "sales.csv", "-o", "out.xlsx"], 2, "must end in"),
        (["run", "sales.csv", "-o", "absent/out.csv"], 2, "no folder"),
        (["run", "sales.csv", "--set", "share"], 2, "NAME=VALUE"),
        (["run", "sales.csv", "--settings", "sales.csv"], 2, "cannot be read"),
        (["run", "sales.csv", "--publish", "--url", ""], 2, "give --url"),
        (["publish", "any", "--holdout", "5"], 2, "0.05 for 5%"),
        (["jobs", "--url", "127.0.0.1"], 2, "must begin with"),
        (["run", "sales.csv", "--name", "other", "-e", "brand"], 3, "for another engine"),
        (["run", "sales.csv", "-e", "toy", "--set", "shar=1"], 3, "settings.shar"),
        (["solve", "model_absent"], 3, "no model with the id or name"),
        (["policy", "\x1b[2Jnobody"], 3, "knows the customer"),
        (["run", "sales.csv", "-e", "toy", "--set", "fault=refuse"], 4, "The toy refuses."),
    ],
)
def test_each_fault_has_its_exit_code_and_says_why(command, arguments, code, words):
    done = command(*arguments, code=code)

    assert words in done.stderr
    assert done.stdout == ""


def test_an_absent_service_is_reported_as_json_too(command, monkeypatch):
    monkeypatch.setattr("outlay.sending._FIRST_PAUSE_SECONDS", 0)
    done = command("jobs", "--json", "--url", f"http://127.0.0.1:{free_port()}", code=6)

    assert "outlay serve" in json.loads(done.stderr)["error"]


def test_text_from_a_file_cannot_steer_the_terminal(capsys):
    display.records([{"\x1b[2J": "\x1b]0;title\x07"}])

    assert "\x1b" not in capsys.readouterr().out


def test_settings_are_amended_without_json():
    start = {"plans": [{"name": "basic", "fee": 1}], "price": None}
    changes = [
        "plans.basic.fee=2.5",
        "plans.1.name=007",
        "price.max=9",
        "by=[a, 2]",
        "x=NaN",
        "y=1e999",
        "z=null",
    ]

    assert amended(start, pairs(changes)) == {
        "plans": [{"name": "basic", "fee": 2.5}, {"name": "007"}],
        "price": {"max": 9},
        "by": ["a", 2],
        "x": "NaN",
        "y": "1e999",
        "z": None,
    }
    with pytest.raises(typer.BadParameter, match="Known: basic, 007"):
        amended(start, pairs(["plans.gold.fee=1"]))


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "app.cli", "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}

    assert "Exit codes" in done.stdout
    assert "typer" in loaded
    assert not loaded & {"workers", "numba", "numpy", "polars", "pydantic", "fastapi", "sqlalchemy", "httpx"}
    assert LOCAL_URL == DEFAULT_URL
