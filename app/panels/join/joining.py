"""Join the tables, and say what became of each."""

from collections.abc import Mapping

from app.panels.accounts import ROLES, Account, JoinedTable, JoinReading, JoinRequest, Role, Stretch
from app.panels.join.attributes import read_attributes
from app.panels.join.direct import read_contacts
from app.panels.join.entries import Entries, Table
from app.panels.join.grid import Grid
from app.panels.join.mass import read_media
from app.panels.join.sales import read_sales
from app.panels.join.spend import Channels
from app.panels.limits import Limits
from app.panels.logs.ledger import Ledger, in_words
from app.panels.prefetch import read_ahead
from app.panels.reader import Reading
from app.panels.table import ColumnReading, Layout, PeriodsReading
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Check

_MANY_GUESTS = 0.2
_OVERRIDE = "If the tables are complete as they are, set `coverage` to `whole`."
_NO_SPEND = (
    "Without contacts, the panel gives forecasts, customer values and a first test to run, but not what "
    "contacting a customer returns."
)


def join(
    request: JoinRequest, tables: Mapping[Role, Table], sources: dict[Role, JoinedTable], limits: Limits
) -> Reading:
    _check(request, tables)
    sales = read_sales(tables["orders"], request, limits.rows)
    span, grid = sales.span, Grid(sales)
    limits.check_table(grid.rows, 3)
    doubts = [Check(name="coverage", status="warn", message=doubt) for doubt in span.doubts]
    notes, accounts = list(span.notes), dict[Role, Account]()
    columns = [
        ColumnReading(name="customer", header=_header(tables["orders"], "customer"), type="id"),
        ColumnReading(name="period", header=_header(tables["orders"], "date"), type="period"),
        ColumnReading(
            name="value",
            header=_header(tables["orders"], "value"),
            type="number",
            blanks=grid.blanks(span.gaps),
        ),
    ]

    def add(role: Role, channels: Channels, account: Account) -> None:
        doubts.extend(channels.doubts)
        notes.extend(channels.notes)
        accounts[role] = account
        for channel, unknown in enumerate(channels.unknown):
            name, header = channels.column(channel), f"{role}: {channels.label(channel)}"
            columns.append(
                ColumnReading(name=name, header=header, type="number", blanks=grid.blanks(unknown))
            )

    if "contacts" in tables:
        grid.direct = contacts, channels = read_contacts(tables["contacts"], tables["orders"], sales, request)
        add("contacts", channels, _closed(contacts, channels.coverage))
    else:
        notes.append(_NO_SPEND)
    accounts["orders"] = _closed(sales.orders, sales.coverage)
    if "media" in tables:
        grid.mass = _, channels = read_media(tables["media"], span, request, ledger := Ledger())
        add("media", channels, ledger.account().model_copy(update={"coverage": channels.coverage}))
    described: dict[str, str] = {}
    if "attributes" in tables:
        grid.attributes, described, warnings = read_attributes(
            tables["attributes"], sales, ledger := Ledger()
        )
        accounts["attributes"], notes = ledger.account(), notes + warnings
        for cells in grid.attributes:
            blanks = int((span.count - sales.starts)[cells.is_null().to_numpy()].sum())
            type_ = "number" if cells.dtype.is_numeric() else "text"
            columns.append(
                ColumnReading.model_validate(
                    {
                        "name": cells.name,
                        "header": described[cells.name],
                        "type": type_,
                        "matched_by": "extra",
                        "blanks": blanks,
                    }
                )
            )
    limits.check_table(grid.rows, len(columns))
    doubts = _by_name([*doubts, *_of_tables(tables, accounts["orders"])])
    accounts = {role: accounts[role] for role in ROLES if role in accounts}
    calendar = span.periods.calendar(span.first)
    layout = Layout(
        columns=columns,
        calendar=calendar,
        periods=PeriodsReading(
            first=calendar.label(0),
            last=calendar.label(span.count - 1),
            count=span.count,
            missing=0,
            length=calendar.length,
        ),
        aggregate=span.periods.frequency,
        missing="zero",
        doubts=doubts,
        join=JoinReading(
            request=request.model_copy(update={"period": span.periods.frequency}),
            tables=sources,
            reconciliation=accounts,
            attributes=sorted(described),
        ),
    )
    notes += [
        f"Left out of the {role}: {in_words(account.left_out)}."
        for role, account in accounts.items()
        if account.left_out and role != "attributes"
    ]
    return Reading(
        layout, [doubt.message for doubt in doubts] + notes, grid.rows, read_ahead(grid.pieces(len(columns)))
    )


def _check(request: JoinRequest, tables: Mapping[Role, Table]) -> None:
    if request.start and request.end and request.start > request.end:
        raise InvalidInputError("`start` is after `end`.")
    if request.costs and "contacts" not in tables:
        raise InvalidInputError(
            "`costs` prices contacts, and there are none. Give `contacts`, or leave it out."
        )
    own = tables["orders"].log.currency
    for role, table in tables.items():
        if own and table.log.currency not in (None, own):
            raise InvalidInputError(
                f"The orders are in {own} and the {role} in {table.log.currency}. Upload the {role} again "
                f"with the worth of one {table.log.currency} in {own}, as in "
                f"`rates={table.log.currency}:1.1`."
            )


def _header(table: Table, name: str) -> str:
    return next(column.header for column in table.layout.columns if column.name == name)


def _closed(entries: Entries, coverage: list[Stretch]) -> Account:
    entries.compact()
    entries.ledger.used = float(entries.amount.sum())
    return entries.ledger.account().model_copy(update={"coverage": coverage})


def _of_tables(tables: Mapping[Role, Table], orders: Account) -> list[Check]:
    doubts = [doubt for table in tables.values() for doubt in table.layout.doubts]
    guests = sum(part.amount for part in orders.left_out if part.reason == "no_customer")
    if guests > 0 and orders.used > 0 and (share := guests / (guests + orders.used)) > _MANY_GUESTS:
        message = (
            f"{share:.0%} of sales have no customer, and are left out. What marketing does for those sales "
            "is not counted, so its return may be understated."
        )
        doubts.append(Check(name="guests", status="warn", message=message))
    return doubts


def _by_name(doubts: list[Check]) -> list[Check]:
    """One check of each name."""
    messages: dict[str, list[str]] = {}
    for doubt in doubts:
        messages.setdefault(doubt.name, []).append(doubt.message)
    if "coverage" in messages:
        messages["coverage"].append(_OVERRIDE)
    return [Check(name=name, status="warn", message=" ".join(texts)) for name, texts in messages.items()]
