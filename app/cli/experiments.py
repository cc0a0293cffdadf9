"""Commands that measure what a plan gained."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli import display
from app.cli.options import LOCAL_URL, AsJson, Key, Label, Market, Quiet, Url, Wait, require_writable
from app.cli.session import session
from app.cli.workflow import PANEL, make

commands = typer.Typer()


@commands.command(rich_help_panel=PANEL)
def readout(
    panel: Annotated[
        str, typer.Argument(help="The outcomes: a panel's id, or its name for the newest version.")
    ],
    market: Annotated[
        str | None, typer.Option(help="The market to measure.", show_default="default, without --arm")
    ] = None,
    engine: Annotated[
        str | None, typer.Option(help="Whose control group, if the market has several.")
    ] = None,
    arm: Annotated[str | None, typer.Option(help="For your own test: the column of groups.")] = None,
    control: Annotated[str | None, typer.Option(help="With --arm: the control group's label.")] = None,
    start: Annotated[str | None, typer.Option(help="The first period treated.")] = None,
    end: Annotated[str | None, typer.Option(help="The last period to read.")] = None,
    margin: Annotated[float | None, typer.Option(min=0, max=1e15, help="Profit per unit of value.")] = None,
    covariate: Annotated[list[str] | None, typer.Option(help="A column to adjust for. Repeatable.")] = None,
    scenario: Annotated[str | None, typer.Option(help="Score this plan on the test.")] = None,
    name: Label = None,
    wait: Wait = True,
    url: Url = LOCAL_URL,
    key: Key = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Measure a market against its control group, or read out a randomised test of your own."""
    if margin is not None and not margin > 0:
        raise typer.BadParameter("--margin must be above 0, such as 0.3.")
    with session(url, key, as_json, quiet) as service:
        body = {
            "panel": service.find(panel, "panel")["id"],
            "market": market or (None if arm else "default"),
            "scenario": scenario and service.find(scenario, "scenario")["id"],
            "covariates": covariate or [],
        }
        body |= {
            "engine": engine,
            "arm": arm,
            "control": control,
            "start": start,
            "end": end,
            "margin": margin,
        }
        make(service, "readout", body | {"name": name}, wait=wait)


@commands.command(rich_help_panel="Look and download")
def assignments(
    output: Annotated[Path, typer.Argument(help="A .csv, .parquet or .jsonl file.")],
    market: Market = "default",
    period: Annotated[str | None, typer.Option(help="Only this period.")] = None,
    url: Url = LOCAL_URL,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Save who was told what in a market, with which probability, for each period."""
    require_writable(output, table=True)
    with session(url, key, as_json) as service:
        service.client.save_assignments(market, output, period=period)
        service.answer({"output": str(output)}, lambda: display.say(f"Assignments: {output}"))
