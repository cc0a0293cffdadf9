"""What a user may say about a file, to settle what the file leaves open."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, StringConstraints

from app.vocabulary.schema import Name, Schema

Frequency = Literal["day", "week", "month", "quarter", "year"]
DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]
PeriodFormat = Literal["index", "year_month", "year_week", "year_quarter", "excel"]
Separator = Literal["comma", "semicolon", "tab", "bar", "space"]
Totals = Literal["order", "line"]
CoverageRule = Literal["infer", "whole"]
ColumnMapping = Annotated[str, StringConstraints(max_length=400, pattern=r"^[^\x00]*$")]

_SIGNS = {".": "point", ",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", " ": "space"}


def _by_name(sign: object) -> object:
    return _SIGNS.get(sign, sign) if isinstance(sign, str) else sign


class ReadOptions(Schema):
    """Every one is optional: a file that needs one is refused with a message that names it."""

    column: list[ColumnMapping] = Field(default=[], max_length=100)
    """`value:Net Sales` reads the header `Net Sales` as `value`; `mass:` says that there is no `mass`."""
    sheet: Name | None = None
    """A workbook's sheet, by name or by number from 1. By default, the one that holds the table."""
    member: Name | None = None
    """The file to read from a zip archive that holds several."""
    encoding: Name | None = None
    """The code page of text that is not Unicode, such as `cp1250`."""
    separator: Annotated[Separator | None, BeforeValidator(_by_name)] = None
    """What stands between the cells of a text file."""
    decimal: Annotated[DecimalMark | None, BeforeValidator(_by_name)] = None
    """The decimal mark, which settles whether `1.234` is about one or over a thousand."""
    date_order: DateOrder | None = None
    """The order of day, month and year, which settles `01/02/2024`."""
    period_format: PeriodFormat | None = None
    """What periods written as bare numbers are: a count, `202403` as month or week, or Excel dates."""
    frequency: Frequency | None = None
    """The length of a period, where rows are already one per period but their dates fall unevenly."""
    aggregate: Frequency | None = None
    """Sum the rows of a transaction log per calendar period. Weeks start on Monday."""
    missing: Literal["gap", "zero"] = "gap"
    """`zero` fills in the periods without a row, from each customer's first to the panel's last."""
    shared: Literal["period", "date"] = "period"
    """Under `aggregate`, whether a column such as `mass` is the total of the whole period or of each date."""
    where: list[ColumnMapping] = Field(default=[], max_length=20)
    """Keeps only some rows: `Status=paid|shipped`, or `Country!=US`. A row must meet every one."""
    rates: list[ColumnMapping] = Field(default=[], max_length=200)
    """For a log in several currencies: `JPY:0.0067` is what one unit is worth in the panel's currency."""
    totals: Totals | None = None
    """Whether an amount that every line of an order repeats is the whole order's, or each line's."""
    channel: Name | None = None
    """The channel of contacts or media spend, for a file or row that names none."""
    coverage: CoverageRule = "infer"
    """Under `aggregate`, `whole` keeps the periods that the log seems to cover in part or not at all."""
