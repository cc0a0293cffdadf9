"""The workflow, a command for each step."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer

from app.cli import display
from app.cli import options as shared
from app.cli.options import LOCAL_URL, AsJson, Json, Key, Label, Market, Quiet, Url, Wait
from app.cli.session import Exit, Session, has_failed, session

commands = typer.Typer()

PANEL = "Step by step"
ScenarioArgument = Annotated[str, typer.Argument(help="A scenario's id or name.")]


@commands.command(rich_help_panel=PANEL)
def upload(
    file: shared.DataFile,
    kind: Annotated[
        str | None,
        typer.Option(help="The kind of table; `outlay engines` lists them.", show_default="customers"),
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="An earlier name makes its next version.", show_default="the file's")
    ] = None,
    append: Annotated[bool, typer.Option("--append", help="Add new periods to the last version.")] = False,
    column: shared.Columns = None,
    read: shared.Reading = None,
    url: Url = LOCAL_URL,
    key: Key = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Store a file as a panel, and show how it was read."""
    query = shared.reading_query(read, column) | ({"append": True} if append else {})
    with session(url, key, as_json, quiet) as service:
        panel = service.upload(file, kind, name, query)
        service.answer(panel, lambda: describe_panel(panel))


@commands.command(rich_help_panel=PANEL)
def fit(
    panel: Annotated[str, typer.Argument(help="A panel's id, or its name for the newest version.")],
    changes: Annotated[
        list[str] | None,
        typer.Option("--option", "--set", metavar="NAME=VALUE", help="An option of the fit. Repeatable."),
    ] = None,
    options: shared.OptionsFile = None,
    name: Label = None,
    wait: Wait = True,
    url: Url = LOCAL_URL,
    key: Key = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Fit a model to a panel."""
    asked = shared.amended(shared.load(options) or {}, shared.pairs(changes))
    with session(url, key, as_json, quiet) as service:
        found = service.find(panel, "panel")
        body = {"engine": service.engine(kind=found["kind"])["name"], "panel": found["id"], "options": asked}
        _make(service, "model", body | {"name": name}, wait=wait)


@commands.command(rich_help_panel=PANEL)
def solve(
    model: Annotated[str, typer.Argument(help="A model's id or name.")],
    changes: shared.Settings = None,
    settings: shared.SettingsFile = None,
    name: Label = None,
    wait: Wait = True,
    url: Url = LOCAL_URL,
    key: Key = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Solve a model, starting from the settings that it suggests."""
    given, amendments = shared.load(settings), shared.pairs(changes)
    with session(url, key, as_json, quiet) as service:
        found = service.find(model, "model")
        if given is None:
            service.follow(found["job"])
            given = service.client.suggested_settings(found["id"])
        body = {"model": found["id"], "settings": shared.amended(given, amendments), "name": name}
        _make(service, "scenario", body, wait=wait)


@commands.command(rich_help_panel=PANEL)
def publish(
    scenario: ScenarioArgument,
    market: Market = "default",
    holdout: Annotated[
        float | None, typer.Option(help="The share of customers to keep as a control group, such as 0.05.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Publish although a check failed.")] = False,
    url: Url = LOCAL_URL,
    key: Key = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Make a scenario live. To roll back, publish an older one."""
    if holdout is not None and not 0 <= holdout < 1:
        raise typer.BadParameter("--holdout is a share from 0 to below 1, such as 0.05 for 5%.")
    with session(url, key, as_json, quiet) as service:
        found = service.find(scenario, "scenario")
        live = service.client.publish(found["id"], market=market, holdout=holdout, force=force)
        service.answer(live, lambda: describe_publication(live))


@commands.command(rich_help_panel=PANEL)
def policy(
    customer: Annotated[str, typer.Argument(help="The customer's id, as in the file.")],
    market: Market = "default",
    state: Annotated[float | None, typer.Option(help="This period's value, if not the stored one.")] = None,
    segment: Annotated[str | None, typer.Option(help="With --state: for a customer who is new.")] = None,
    scenario: Annotated[str | None, typer.Option(help="Preview this scenario, live or not.")] = None,
    url: Url = LOCAL_URL,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Show what to do for one customer now."""
    with session(url, key, as_json) as service:
        preview = scenario and service.find(scenario, "scenario")["id"]
        found = service.client.policy(customer, market=market, state=state, segment=segment, scenario=preview)
        service.answer(found, lambda: describe_policy(found))


def _make(service: Session, noun: str, body: Json, *, wait: bool) -> None:
    accepted = service.client.post(f"/{noun}s", json=body)
    if not wait:
        service.answer(accepted, lambda: display.say(f"{accepted['id']} is queued as {accepted['job']}."))
        return
    with service.step("Fitting" if noun == "model" else "Solving") as watch:
        service.client.wait(accepted["job"], watch=watch)
    headline = service.headline(accepted["id"])

    def describe() -> None:
        display.headline(accepted["id"], headline)
        if "settings" in body:
            display.settings(body["settings"])

    service.answer(service.client.read(accepted["id"]), describe)
    if has_failed(headline):
        display.say("A check failed: do not act on these numbers.", "red", stderr=True)
        raise typer.Exit(Exit.CHECK_FAILED)


def describe_panel(panel: Mapping[str, Any]) -> None:
    display.say(f"{panel['id']}: {panel['name']}, version {panel['version']}, {panel['rows']:,} rows", "bold")
    if periods := panel["layout"]["periods"]:
        display.say(f"{periods['count']:,} periods, from {periods['first']} to {periods['last']}")
    columns = [
        [column["header"], column["name"], column["type"], column["format"] or ""]
        for column in panel["layout"]["columns"]
    ]
    display.table(columns, ["Header", "Read as", "Type", ""])
    describe_warnings(panel)


def describe_warnings(panel: Mapping[str, Any]) -> None:
    display.table([display.text("warning", "yellow"), warning] for warning in panel["warnings"])


def describe_publication(live: Mapping[str, Any]) -> None:
    control = f", with {100 * live['holdout']:g}% of customers held out" if live["holdout"] else ""
    display.say(f"{live['scenario']} is live in market {live['market']}{control}.")


def describe_policy(found: Json) -> None:
    for engine, part in found.items():
        if isinstance(part, dict):
            display.say(f"Customer {found['customer']}, {engine}", "bold")
            describe_part(part)


def describe_part(part: Json) -> None:
    lists = {name: rows for name, rows in part.items() if _are_records(rows)}
    display.table(display.dotted({name: part[name] for name in part if name not in lists}))
    for name, rows in lists.items():
        display.say(f"\n  {name}", "bold")
        display.records(rows)


def _are_records(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)
