"""Commands that look at what the service holds, and take results away."""

from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from app.cli import display
from app.cli.options import LOCAL_URL, AsJson, Json, Key, Url, require_writable
from app.cli.session import Session, session
from app.cli.workflow import ScenarioArgument

if TYPE_CHECKING:
    from outlay.replies import Collection

commands = typer.Typer()

PANEL = "Look and download"
Limit = Annotated[int, typer.Option(min=1, help="The most to list, newest first.")]

_COLUMNS = {
    "panels": ("id", "name", "version", "kind", "rows"),
    "models": ("id", "name", "engine", "status"),
    "scenarios": ("id", "name", "engine", "status"),
    "publications": ("scenario", "engine", "market", "live", "published_by"),
    "readouts": ("id", "name", "market", "status", "verdict"),
    "schedules": ("id", "cron", "timezone", "market", "paused"),
    "jobs": ("id", "kind", "status", "progress", "stage"),
}


@commands.command(rich_help_panel=PANEL)
def jobs(
    job: Annotated[str | None, typer.Argument(help="One job's id.", show_default="list them")] = None,
    wait: Annotated[bool, typer.Option("--wait", help="Wait for that job to end.")] = False,
    cancel: Annotated[bool, typer.Option("--cancel", help="Stop that job.")] = False,
    status: Annotated[
        Literal["queued", "running", "succeeded", "failed", "cancelled"] | None,
        typer.Option(help="List only these."),
    ] = None,
    limit: Limit = 20,
    url: Url = LOCAL_URL,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """List jobs, or follow or cancel one."""
    if (wait or cancel) and not job:
        raise typer.BadParameter("--wait and --cancel need a job's id.")
    if wait and cancel:
        raise typer.BadParameter("Give --wait or --cancel, not both.")
    with session(url, key, as_json) as service:
        if not job:
            _list(service, "jobs", limit, {"status": status})
            return
        from outlay.paths import segment

        if cancel:
            service.client.cancel(job)
        if wait:
            service.follow(job)
        found = service.client.get(f"/jobs/{segment(job)}")
        service.answer(found, lambda: display.table(display.dotted(found)))


@commands.command("list", rich_help_panel=PANEL)
def list_things(
    what: Literal["panels", "models", "scenarios", "publications", "readouts", "schedules"],
    limit: Limit = 20,
    url: Url = LOCAL_URL,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """List panels, models, scenarios, publications, read-outs or schedules."""
    with session(url, key, as_json) as service:
        _list(service, what, limit, {})


@commands.command(rich_help_panel=PANEL)
def engines(url: Url = LOCAL_URL, key: Key = None, as_json: AsJson = False) -> None:
    """List the engines, with the kind of table that each fits."""
    with session(url, key, as_json) as service:
        found = service.client.request("GET", "/engines").json()
        rows = [[engine["name"], engine["kind"], engine["question"]] for engine in found]
        service.answer({"items": found}, lambda: display.table(rows, ["engine", "kind", "question"]))


@commands.command(rich_help_panel=PANEL)
def decisions(
    scenario: ScenarioArgument,
    output: Annotated[Path, typer.Argument(help="A .csv, .parquet or .jsonl file.")],
    market: Annotated[str | None, typer.Option(help="Whose control group and draws to apply.")] = None,
    url: Url = LOCAL_URL,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Save every decision of a scenario."""
    require_writable(output, table=True)
    with session(url, key, as_json) as service:
        service.client.save_decisions(service.find(scenario, "scenario")["id"], output, market=market)
        service.answer({"output": str(output)}, lambda: display.say(f"Decisions: {output}"))


@commands.command(rich_help_panel=PANEL)
def report(
    result: Annotated[str, typer.Argument(help="A scenario's, model's or read-out's id or name.")],
    output: Annotated[Path, typer.Argument(help="An .html file.")],
    url: Url = LOCAL_URL,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Save a result as one self-contained HTML report."""
    require_writable(output)
    with session(url, key, as_json) as service:
        service.client.save_report(service.find(result, "scenario", "model", "readout")["id"], output)
        service.answer({"output": str(output)}, lambda: display.say(f"Report: {output}"))


def _list(service: Session, what: "Collection", limit: int, filters: Json) -> None:
    found = list(islice(service.client.items(what, **filters), limit))

    def describe() -> None:
        display.records([{name: item[name] for name in _COLUMNS[what]} for item in found])
        if not found:
            display.say(f"There are no {what}.")

    service.answer({"items": found}, describe)
