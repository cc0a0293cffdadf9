"""Upload a company's exports and join them, for `outlay run` and `outlay join`."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from app.cli import display
from app.cli import options as shared
from app.cli.options import Json
from app.cli.session import Session

_GROUP = "From exports"
_ROLES = ("orders", "contacts", "media", "attributes")


def _files(metavar: str, help_: str) -> Any:
    return typer.Option(metavar=metavar, help=help_, rich_help_panel=_GROUP)


Orders = Annotated[list[str] | None, _files("FILE", "An export of orders. Repeatable.")]
Contacts = Annotated[list[str] | None, _files("[CHANNEL=]FILE", "An export of contacts. Repeatable.")]
Media = Annotated[list[str] | None, _files("[CHANNEL=]FILE", "An export of media spend. Repeatable.")]
Attributes = Annotated[list[str] | None, _files("FILE", "A table that describes customers.")]
Costs = Annotated[list[str] | None, _files("CHANNEL=COST", "What one contact costs. Repeatable.")]
JoinFields = Annotated[
    list[str] | None,
    typer.Option(
        "--join", metavar="NAME=VALUE", help="Such as end=2025-06-30. Repeatable.", rich_help_panel=_GROUP
    ),
]
Period = Annotated[
    str | None,
    typer.Option(help="day, week, month, quarter or year.", show_default="suggested", rich_help_panel=_GROUP),
]


@dataclass(frozen=True)
class Exports:
    files: dict[str, list[tuple[str | None, Path]]]
    """By table: each file, with its channel."""
    queries: dict[str, Json]
    body: Json

    @property
    def paths(self) -> list[Path]:
        return [path for files in self.files.values() for _, path in files]


def parse(
    tables: tuple[list[str] | None, ...],
    costs: list[str] | None,
    period: str | None,
    fields: list[str] | None,
    read: list[str] | None,
    columns: list[str] | None,
) -> Exports:
    """`--read` and `--column` are for the orders, unless they begin with another table's name and a dot."""
    files = {
        role: [_file(text) for text in texts] for role, texts in zip(_ROLES, tables, strict=True) if texts
    }
    if "orders" not in files:
        raise typer.BadParameter("Give --orders: the other tables are joined to them.")
    reads, mappings = _by_table(read, files), _by_table(columns, files)
    try:
        prices = {channel: float(cost) for channel, cost in shared.pairs(costs)}
    except ValueError:
        raise typer.BadParameter("Write --cost as a channel and a number, such as email=0.02.") from None
    if not all(0 <= cost < float("inf") for cost in prices.values()):
        raise typer.BadParameter("A --cost must be 0 or more.")
    body = {"period": period, "costs": prices, **dict(shared.pairs(fields))}
    return Exports(files, {role: shared.reading_query(reads[role], mappings[role]) for role in files}, body)


def _file(text: str) -> tuple[str | None, Path]:
    channel, _, rest = text.partition("=")
    if Path(text).is_file():
        return None, Path(text)
    if channel and Path(rest).is_file():
        return channel, Path(rest)
    raise typer.BadParameter(f"There is no file {rest or text!r}.")


def _by_table(texts: list[str] | None, files: Mapping[str, object]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {role: [] for role in files}
    for text in texts or ():
        role, _, rest = text.partition(".")
        if role in _ROLES and role not in files:
            raise typer.BadParameter(f"{text!r} is for --{role}, which is not given.")
        found[role if role in _ROLES else "orders"].append(rest if role in _ROLES else text)
    return found


def join(service: Session, exports: Exports, name: str) -> tuple[Json, dict[str, Json]]:
    """The joined panel, and its tables."""
    from outlay import ServiceError

    tables = {role: _upload(service, exports, role, name) for role in exports.files}
    while True:
        body = {"name": name, **exports.body, **{role: table["id"] for role, table in tables.items()}}
        try:
            with service.step("Joining"):
                return service.client.post("/panels/join", json=body), tables
        except ServiceError as error:
            fault = error.errors[0] if error.errors else {}
            if "channels" in fault:
                error.detail += f"\nGive it as {' '.join(f'--cost {one}=COST' for one in fault['channels'])}."
            # The two tables name customers differently, and one of them has the other's kind of id too.
            mappings = exports.queries[fault["table"]].setdefault("column", []) if "table" in fault else None
            if mappings is None or any(one.startswith("customer:") for one in mappings):
                raise
            mappings.append(fault["column"])
            tables[fault["table"]] = _upload(service, exports, fault["table"], name)


def _upload(service: Session, exports: Exports, role: str, name: str) -> Json:
    from outlay import ServiceError

    warnings: list[str] = []
    for position, (channel, path) in enumerate(exports.files[role]):
        query = exports.queries[role] | {"append": position > 0} | ({"channel": channel} if channel else {})
        try:
            with service.step(f"Reading {path.name}"):
                table = service.client.upload(path, role, f"{name} {role}", **query)
        except ServiceError as error:
            error.detail = f"{path}: {error.detail}"
            if "=" in error.detail or "`channel`" in error.detail:
                error.detail += f"\nGive such a parameter as --read {role}.NAME=VALUE."
                error.detail += f" Name a file's channel as --{role} CHANNEL=FILE." * (
                    position > 0 and role != "orders"
                )
            raise
        warnings += [f"{path.name}: {warning}" for warning in table["warnings"]]
    return {**table, "warnings": warnings}


def describe(panel: Json, tables: Mapping[str, Json]) -> None:
    periods = panel["layout"]["periods"]
    display.say(
        f"\nJoined {panel['rows']:,} rows: {periods['count']:,} periods of a {periods['length']}, from "
        f"{periods['first']} to {periods['last']}.",
        "bold",
    )
    lines = []
    for role, account in panel["reconciliation"].items():
        parts = [
            ("  used", account["used"]),
            *((f"  {part['description']}", part["amount"]) for part in account["left_out"]),
        ]
        lines += [(role.capitalize(), account["read"]), *parts]
    width = max(len(f"{amount:,.2f}") for _, amount in lines)
    display.table([words, f"{amount:>{width},.2f}"] for words, amount in lines)
    warnings = [warning for table in (*tables.values(), panel) for warning in table["warnings"]]
    # The table above has what was left out.
    shown = [warning for warning in warnings if "Left out" not in warning]
    display.table([display.text("warning", "yellow"), warning] for warning in shown)
