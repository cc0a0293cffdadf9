"""The workflow, a command for each step."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import typer

from app.cli import display
from app.cli import options as shared
from app.cli.options import LOCAL_URL, AsJson, Json, Key, Label, Market, Quiet, Url, Wait
from app.cli.session import Exit, Session, has_failed, session

commands = typer.Typer()

PANEL = "Step by step"
_DOING = {"model": "Fitting", "scenario": "Solving", "readout": "Measuring"}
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
        make(service, "model", body | {"name": name}, wait=wait)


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
        make(service, "scenario", body, wait=wait)


@commands.command(rich_help_panel=PANEL)
def publish(
    scenario: ScenarioArgument,
    market: Market = "default",
    holdout: Annotated[
        float | None, typer.Option(help="The share of customers to keep as a control group, such as 0.05.")
    ] = None,
    holdout_gets: Annotated[
        Literal["nothing", "current_practice"] | None, typer.Option(help="What the control group gets.")
    ] = None,
    explore: Annotated[
        float | None,
        typer.Option(help="The share of customers whose effort is drawn at random, such as 0.1."),
    ] = None,
    period: Annotated[
        str | None, typer.Option(help="The first period that it serves, if not the next.")
    ] = None,
    suggest: Annotated[
        bool, typer.Option("--suggest", help="Only show which shares to hold out and explore, and why.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Publish although a check failed.")] = False,
    url: Url = LOCAL_URL,
    key: Key = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Make a scenario live. To roll back, publish an older one."""
    if holdout is not None and not 0 <= holdout < 1:
        raise typer.BadParameter("--holdout is a share from 0 to below 1, such as 0.05 for 5%.")
    if explore is not None and not 0 <= explore <= 1:
        raise typer.BadParameter("--explore is a share from 0 to 1, such as 0.1 for 10%.")
    with session(url, key, as_json, quiet and not suggest) as service:
        found = service.find(scenario, "scenario")
        if suggest:
            shares = service.client.suggested_shares(found["id"])
            service.answer(shares, lambda: _describe_shares(shares, in_full=True))
            return
        terms = {"holdout": holdout, "holdout_gets": holdout_gets, "explore": explore, "period": period}
        live = service.client.publish(found["id"], market=market, force=force, **terms)
        service.answer(live, lambda: describe_publication(live))
        is_measured = live["holdout"] or holdout is not None
        if (
            service.for_people
            and not is_measured
            and service.engine(name=found["engine"])["serves_customers"]
        ):
            display.say("\nWith no control group, its gain cannot be measured.", "bold")
            _describe_shares(service.client.suggested_shares(found["id"]), in_full=False)


def _describe_shares(shares: Json, *, in_full: bool) -> None:
    display.console().print(display.text(shares["summary"]))
    for considered in (shares["holdouts"], shares["explores"]):
        if in_full and considered:
            display.say()
            display.records(considered)
    explore = f" --explore {shares['explore']:g}" if shares["explore"] else ""
    display.say(
        f"\nPublish with: --holdout {shares['holdout']:g} --holdout-gets {shares['holdout_gets']}{explore}"
    )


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


def make(service: Session, noun: str, body: Json, *, wait: bool) -> None:
    accepted = service.client.post(f"/{noun}s", json=body)
    if not wait:
        service.answer(accepted, lambda: display.say(f"{accepted['id']} is queued as {accepted['job']}."))
        return
    with service.step(_DOING[noun]) as watch:
        service.client.wait(accepted["job"], watch=watch)
    headline = service.client.headline(accepted["id"])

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
    if drawn := live.get("exploration"):
        display.say(
            f"About {drawn['customers']:,.0f} customers are explored, at a cost of about "
            f"{drawn['cost']:,.2f} a period."
        )
    display.table([display.text("warning", "yellow"), warning] for warning in live.get("warnings", ()))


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
