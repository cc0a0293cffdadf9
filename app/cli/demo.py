"""`outlay demo`: the whole workflow on simulated data."""

import json
import subprocess
import sys
import tempfile
from itertools import islice
from pathlib import Path
from typing import Annotated

import typer

from app.cli import display, workflow
from app.cli.options import AsJson, Json, Key, Market, OptionalUrl
from app.cli.run import PANEL
from app.cli.session import Session, session

commands = typer.Typer()

_DECISIONS_SHOWN = 5
_COLUMNS_SHOWN = 6


@commands.command(rich_help_panel=PANEL)
def demo(
    engines: Annotated[
        list[str] | None,
        typer.Argument(help="The engines to show.", show_default="portfolio; with --url, all"),
    ] = None,
    every: Annotated[bool, typer.Option("--all", help="Show every engine.")] = False,
    save: Annotated[
        Path | None, typer.Option(file_okay=False, help="Only write the simulated files, into this folder.")
    ] = None,
    market: Market = "demo",
    url: OptionalUrl = None,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Upload, fit, solve and publish simulated cases, and print the recommendations."""
    names = _chosen(engines, every=every or bool(url or save))
    if save:
        _save(save, names, as_json)
        return
    with session(url, key, as_json) as service, tempfile.TemporaryDirectory() as folder:
        with service.step("Simulating"):
            _simulate(Path(folder), names)
        shown = [_show(service, Path(folder), name, market) for name in names]
        if url:
            closing = f"Open {service.client.url}/ui to explore. All of it is live in market {market!r}."
        else:
            closing = "Next: `outlay run FILE` for your own data, or `outlay serve` for the dashboard."
        service.answer({"items": shown}, lambda: display.say(f"\n{closing}"))


def _chosen(names: list[str] | None, *, every: bool) -> list[str]:
    from app.engines import MAIN_ENGINE, engines

    if unknown := [name for name in names or () if name not in engines()]:
        raise typer.BadParameter(f"There is no engine {unknown[0]!r}. Choose from: {', '.join(engines())}.")
    return list(dict.fromkeys(names or (engines() if every else [MAIN_ENGINE])))


def _simulate(folder: Path, names: list[str]) -> None:
    """The simulators belong to the workers, which this process never imports."""
    command = [sys.executable, "-P", "-m", "workers.samples.demo", str(folder), *names]
    if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
        raise ChildProcessError(f"The simulation failed. {done.stderr.strip()}")


def _save(folder: Path, names: list[str], as_json: bool) -> None:
    files = [folder / f"{name}.{ending}" for name in names for ending in ("csv", "json")]
    if taken := [file for file in files if file.exists()]:
        raise typer.BadParameter(f"{taken[0]} exists already. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _simulate(folder, names)
    except OSError as error:
        sys.exit(str(error))
    if as_json:
        display.print_json({"items": list(map(str, files))})
    else:
        display.say("\n".join(map(str, files)))


def _show(service: Session, folder: Path, engine: str, market: str) -> Json:
    client, name = service.client, f"{engine.title()} demo"
    case = json.loads((folder / f"{engine}.json").read_text(encoding="utf-8"))
    panel = service.upload(folder / f"{engine}.csv", case["kind"], name, {})
    with service.step(f"Fitting the {engine} model") as watch:
        model = client.fit(engine, panel["id"], case["options"], name, watch=watch)
    with service.step("Solving") as watch:
        scenario = client.solve(model["id"], case["settings"], name, watch=watch)
    client.publish(scenario["id"], market=market)
    with client.save_decisions(scenario["id"], folder / "decisions.jsonl").open(encoding="utf-8") as lines:
        decisions = [json.loads(line) for line in islice(lines, _DECISIONS_SHOWN)]
    serves = service.engine(name=engine)["serves_customers"]
    policy = client.policy(decisions[0]["customer"], market=market)[engine] if serves else None
    headline = client.headline(scenario["id"])
    if service.for_people:
        display.headline(f"{engine.title()}: {panel['rows']:,} simulated rows", headline)
        display.say(f"\nThe first of {scenario['tables']['decisions']:,} decisions", "bold")
        display.records([dict(islice(row.items(), _COLUMNS_SHOWN)) for row in decisions])
        if policy:
            display.say(f"\nGET /policy/{decisions[0]['customer']}?market={market}", "bold")
            workflow.describe_part(policy)
        display.say()
    ids = {"panel": panel["id"], "model": model["id"], "scenario": scenario["id"]}
    return {"engine": engine, **ids, "headline": headline, "decisions": decisions, "policy": policy}
