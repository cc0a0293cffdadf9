"""`outlay run`: from a file, or from a company's exports, to decisions."""

import subprocess
import sys
from pathlib import Path
from typing import Annotated

import typer

from app.cli import display, exports, workflow
from app.cli import options as shared
from app.cli.options import LOCAL_URL, AsJson, Json, Key, Market, OptionalUrl, Url
from app.cli.session import Exit, has_failed, session

commands = typer.Typer()

PANEL = "In one step"


@commands.command(rich_help_panel=PANEL)
def run(
    file: Annotated[
        Path | None,
        typer.Argument(exists=True, dir_okay=False, help="A ready panel or a single log; or give --orders."),
    ] = None,
    orders: exports.Orders = None,
    contacts: exports.Contacts = None,
    media: exports.Media = None,
    attributes: exports.Attributes = None,
    cost: exports.Costs = None,
    period: exports.Period = None,
    fields: exports.JoinFields = None,
    engine: Annotated[
        str, typer.Option("--engine", "-e", help="What to decide; `outlay engines` lists them.")
    ] = "portfolio",
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="A .csv, .parquet or .jsonl file.", show_default="FILE-decisions.csv"
        ),
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(help="Also save the HTML report here.", show_default="with --orders, FILE-report.html"),
    ] = None,
    changes: shared.Settings = None,
    settings: shared.SettingsFile = None,
    option: shared.FitOptions = None,
    options: shared.OptionsFile = None,
    column: shared.Columns = None,
    read: shared.Reading = None,
    name: shared.Label = None,
    publish: Annotated[bool, typer.Option("--publish", help="Make it live in the service at --url.")] = False,
    market: Market = "default",
    force: Annotated[bool, typer.Option("--force", help="Go on although a check failed.")] = False,
    url: OptionalUrl = None,
    key: Key = None,
    as_json: AsJson = False,
    quiet: shared.Quiet = False,
) -> None:
    """Go from a file or from exports to decisions: read, join, fit, solve, and save what to do."""
    if publish and not url:
        raise typer.BadParameter("--publish needs a service that stays: give --url.")
    tables = (orders, contacts, media, attributes)
    if bool(file) == bool(any(tables) or cost or period or fields):
        raise typer.BadParameter("Give either one FILE, or --orders with the options that go with it.")
    if not file and engine != "portfolio":
        raise typer.BadParameter("Exports are joined for the portfolio engine. Leave out --engine.")
    given_exports = None if file else exports.parse(tables, cost, period, fields, read, column)
    sources = given_exports.paths if given_exports else [file] if file else []
    stem = sources[0].stem
    output = output or Path(f"{stem}-decisions.csv")
    report = report or (Path(f"{stem}-report.html") if given_exports else None)
    for source in sources:
        shared.require_writable(output, source, table=True)
        shared.require_writable(report, source)
    query, name = {} if given_exports else shared.reading_query(read, column), name or stem
    fit_options = shared.amended(shared.load(options) or {}, shared.pairs(option))
    given, amendments = shared.load(settings), shared.pairs(changes)

    with session(url, key, as_json, quiet) as service:
        client = service.client
        if given_exports:
            panel, uploads = exports.join(service, given_exports, name)
        else:
            panel, uploads = service.upload(sources[0], service.engine(name=engine)["kind"], name, query), {}
        with service.step("Fitting") as watch:
            model = client.fit(engine, panel["id"], fit_options, name, watch=watch)
        made: Json = {"id": model["id"], "panel": panel, "tables": uploads, "model": model}
        made |= dict.fromkeys(("settings", "scenario", "publication", "output", "report"))
        if force or not has_failed(model):
            start = client.suggested_settings(model["id"]) if given is None else given
            made["settings"] = shared.amended(start, amendments)
            with service.step("Solving") as watch:
                made["scenario"] = client.solve(model["id"], made["settings"], name, watch=watch)
            made["id"] = made["scenario"]["id"]
        made["headline"] = client.headline(made["id"])
        usable = force or not has_failed(made["headline"])
        if usable and publish:
            made["publication"] = client.publish(made["id"], market=market, force=force)
        if usable:
            with service.step("Saving the decisions"):
                made["output"] = str(client.save_decisions(made["id"], output))
        if report:
            made["report"] = str(client.save_report(made["id"], report))
        service.answer(made, lambda: _describe(made, url and client.url))
    if not usable:
        display.say(
            "A check failed, so no decisions were saved. --force saves them anyway.", "red", stderr=True
        )
        raise typer.Exit(Exit.CHECK_FAILED)


@commands.command(rich_help_panel=workflow.PANEL)
def join(
    orders: exports.Orders = None,
    contacts: exports.Contacts = None,
    media: exports.Media = None,
    attributes: exports.Attributes = None,
    cost: exports.Costs = None,
    period: exports.Period = None,
    fields: exports.JoinFields = None,
    column: shared.Columns = None,
    read: shared.Reading = None,
    name: shared.Label = None,
    url: Url = LOCAL_URL,
    key: Key = None,
    as_json: AsJson = False,
    quiet: shared.Quiet = False,
) -> None:
    """Store exports, join them into a panel, and show where each table's total went."""
    given = exports.parse((orders, contacts, media, attributes), cost, period, fields, read, column)
    with session(url, key, as_json, quiet) as service:
        panel, tables = exports.join(service, given, name or given.paths[0].stem)

        def describe() -> None:
            exports.describe(panel, tables)
            display.say(f"{panel['id']}: {panel['name']}, version {panel['version']}", "bold")

        service.answer(panel, describe)


@commands.command(rich_help_panel=PANEL)
def sample(folder: Annotated[Path, typer.Argument(file_okay=False, help="Where to write them.")]) -> None:
    """Write a simulated shop's exports of orders, contacts and media spend."""
    files = [folder / f"{name}.csv" for name in ("orders", "contacts", "media")]
    if taken := [file for file in files if file.exists()]:
        raise typer.BadParameter(f"{taken[0]} exists already. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        sys.exit(str(error))
    # The simulator belongs to the workers, which this process never imports.
    command = [sys.executable, "-P", "-m", "workers.samples.shop", str(folder)]
    if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
        sys.exit(f"The simulation failed. {done.stderr.strip()}")
    display.say("\n".join(map(str, files)))


def _describe_file(panel: Json) -> None:
    renamed = [
        f"{column['name']} from {column['header']!r}"
        for column in panel["layout"]["columns"]
        if column["header"] != column["name"]
    ]
    display.say(f"\nRead {panel['rows']:,} rows{': ' * bool(renamed)}{', '.join(renamed)}.")
    workflow.describe_warnings(panel)


def _describe(made: Json, url: str | None) -> None:
    if made["tables"]:
        exports.describe(made["panel"], made["tables"])
    else:
        _describe_file(made["panel"])
    display.headline("Recommendation" if made["scenario"] else "Finding", made["headline"])
    if made["scenario"]:
        display.settings(made["settings"])
        display.say("Change any with --set NAME=VALUE.\n", "dim")
        if made["tables"] and made["settings"].get("margin") in (None, 1):
            display.say(
                "All of sales is taken as profit. Give your margin, as in --set margin=0.4.\n", "yellow"
            )
    if made["publication"]:
        workflow.describe_publication(made["publication"])
    for label, name in (("Decisions", "output"), ("Report", "report")):
        if made[name]:
            display.say(f"{label}: {made[name]}")
    if url:
        display.say(f"Dashboard: {url}/ui/{made['id'].partition('_')[0]}s/{made['id']}")
