"""Choose among an export's headers where one choice depends on another. The rest are not read."""

import re
from collections.abc import Sequence
from dataclasses import replace

from app.panels.headers import Field, missing_columns, snake_case, spelled_as
from app.panels.kinds import Column, PanelKind
from app.panels.logs.kinds import CONTACTS, ORDERS, PEOPLE, STARTS
from app.vocabulary.errors import InvalidInputError

CHARGED = Column("charged", "number", "The amount in the currency of the refund.", False, may_be_blank=True)
CAMPAIGN = Column("campaign", "text", "Blank in a platform's row of totals.", False, may_be_blank=True)

_NOT_SPEND = re.compile(
    r"(?:^|_)(?:campaign|total|sum|year|week|month|quarter|day|id|no|impr|impressions|clicks?|reach|views|sessions|ctr|cpc|"
    r"cpm|cpa|roas|grps?|conversions?|conv|results|purchases|orders|sales|revenue|frequency|budget|rate)(?:_|$)"
)


class _Choice:
    def __init__(self, kind: PanelKind, fields: Sequence[Field], asked: Sequence[str]) -> None:
        self.kind, self.every = kind, list(fields)
        self.chosen = {field.name: field for field in fields if field.declared}
        self._asked = {snake_case(mapping.partition(":")[0]) for mapping in asked}

    @property
    def spare(self) -> list[Field]:
        taken = {field.position for field in self.chosen.values()}
        return [field for field in self.every if field.position not in taken]

    def take(self, column: Column | None, *spellings: str) -> bool:
        """Unless the user has said which header it is."""
        found = spelled_as(self.spare, spellings)
        if not column or not found or column.name in self._asked:
            return False
        self.chosen[column.name] = replace(found[0], name=column.name, matched_by="synonym", declared=column)
        return True

    def drop(self, *names: str) -> None:
        for name in names:
            if name in self.chosen and name not in self._asked:
                del self.chosen[name]

    def refusal(self, name: str, remedy: str) -> InvalidInputError:
        columns = [column for column in self.kind.columns if column.name == name]
        headers = [field.header for field in sorted(self.every, key=lambda field: field.position)]
        return missing_columns(columns, headers, [field.header for field in self.spare], remedy)


def choose(kind: PanelKind, fields: Sequence[Field], asked: Sequence[str]) -> list[Field]:
    choice = _Choice(kind, fields, asked)
    if kind is ORDERS:
        _orders(choice)
    elif kind is not CONTACTS:
        return _media(choice)
    return list(choice.chosen.values())


def other_ids(fields: Sequence[Field]) -> list[str]:
    spare = [field for field in fields if not field.declared]
    return [field.header for field in spelled_as(spare, ("customer id", "customer", *PEOPLE))]


def _orders(choice: _Choice) -> None:
    chosen = choice.chosen
    asks_for_product = any(chosen[name].matched_by == "parameter" for name in {"unit_price"} & chosen.keys())
    if asks_for_product and "quantity" in chosen:
        choice.drop("value")
    if "value" in chosen:
        chosen.pop("quantity", None)
        chosen.pop("unit_price", None)
    elif "unit_price" not in chosen:
        raise choice.refusal("value", "Or give both `quantity` and `unit_price`.")
    # Shopify calls an order's number its name, and gives its `Id` on the first line only.
    if any(snake_case(field.header).startswith(("lineitem_", "financial_status")) for field in choice.every):
        choice.take(ORDERS.column("order"), "name")
    amount = snake_case(chosen["value"].header) if "value" in chosen else ""
    if amount.startswith("net_"):
        choice.drop("refund")
    if amount.startswith("converted"):
        choice.drop("currency")
        choice.take(ORDERS.column("currency"), "converted currency")
        if not choice.take(ORDERS.column("refund"), "converted amount refunded") and "refund" in chosen:
            choice.take(CHARGED, "amount")


def _media(choice: _Choice) -> list[Field]:
    """Without `spend`, the other columns are kept as extras: those that hold numbers are the channels."""
    chosen = choice.chosen
    # Beside a day, Meta's `Reporting ends` may be that of the whole report.
    if "end" in chosen and spelled_as(choice.spare, STARTS):
        choice.drop("end")
    if "spend" in chosen:
        choice.take(CAMPAIGN, "campaign name", "campaign", "ad set name", "ad name")
        return list(chosen.values())
    choice.drop("channel")
    channels = [field for field in choice.spare if not field.declared and not _NOT_SPEND.search(field.name)]
    if not channels and not choice.take(
        choice.kind.column("spend"), "total spend", "total spent", "total cost"
    ):
        raise choice.refusal("spend", "Or give a column of spend for each channel.")
    return [*chosen.values(), *channels]
