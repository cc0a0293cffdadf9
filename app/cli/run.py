"""`outlay run`: from a file to decisions."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli import display, steps
from app.cli import options as shared
from app.cli.options import AsJson, Json, Key, Market, OptionalUrl
from app.cli.session import Exit, has_failed, session

commands = typer.Typer()

PANEL = "In one step"


@commands.command(rich_help_panel=PANEL)
def run(
    file: shared.DataFile,
    engine: Annotated[
        str, typer.Option("--engine", "-e", help="What to decide; `outlay engines` lists them.")
    ] = "portfolio",
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="A .csv, .parquet or .jsonl file.", show_default="FILE-decisions.csv"
        ),
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Also save the HTML report here.")] = None,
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
    """Go from a file to decisions: read it, fit, solve, and save what to do."""
    if publish and not url:
        raise typer.BadParameter("--publish needs a service that stays: give --url.")
    output = output or Path(f"{file.stem}-decisions.csv")
    shared.require_writable(output, file, table=True)
    shared.require_writable(report, file)
    query, name = shared.reading_query(read, column), name or file.stem
    fit_options = shared.amended(shared.load(options) or {}, shared.pairs(option))
    given, amendments = shared.load(settings), shared.pairs(changes)

    with session(url, key, as_json, quiet) as service:
        client = service.client
        panel = service.upload(file, service.engine(name=engine)["kind"], name, query)
        with service.step("Fitting") as watch:
            model = client.fit(engine, panel["id"], fit_options, name, watch=watch)
        made: Json = {"id": model["id"], "panel": panel, "model": model}
        made |= dict.fromkeys(("settings", "scenario", "publication", "output", "report"))
        if force or not has_failed(model):
            start = client.suggested_settings(model["id"]) if given is None else given
            made["settings"] = shared.amended(start, amendments)
            with service.step("Solving") as watch:
                made["scenario"] = client.solve(model["id"], made["settings"], name, watch=watch)
            made["id"] = made["scenario"]["id"]
        made["headline"] = service.headline(made["id"])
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


def _describe(made: Json, url: str | None) -> None:
    panel = made["panel"]
    renamed = [
        f"{column['name']} from {column['header']!r}"
        for column in panel["layout"]["columns"]
        if column["header"] != column["name"]
    ]
    display.say(f"\nRead {panel['rows']:,} rows{': ' * bool(renamed)}{', '.join(renamed)}.")
    steps.describe_warnings(panel)
    display.headline("Recommendation" if made["scenario"] else "Finding", made["headline"])
    if made["scenario"]:
        display.settings(made["settings"])
        display.say("Change any with --set NAME=VALUE.\n", "dim")
    if made["publication"]:
        steps.describe_publication(made["publication"])
    for label, name in (("Decisions", "output"), ("Report", "report")):
        if made[name]:
            display.say(f"{label}: {made[name]}")
    if url:
        display.say(f"Dashboard: {url}/ui/{made['id'].partition('_')[0]}s/{made['id']}")
