"""The `prices` panel."""

import polars as pl

from app.panels.kinds import Column, PanelKind
from app.vocabulary.errors import InvalidInputError

LARGEST_AMOUNT = 1e12


def _inspect(frame: pl.DataFrame) -> list[str]:
    for name in ("price", "demand"):
        if (frame[name].abs() > LARGEST_AMOUNT).any():
            raise InvalidInputError(
                f"Column `{name}` holds a number beyond {LARGEST_AMOUNT:g}. Correct it, or use a larger unit."
            )
    faults = {
        "Rows with no price, whose change in demand cannot be learned from": frame["price"].null_count(),
        "Rows with a price of 0, which is taken as free (leave unknown prices blank)": (
            frame["price"] == 0
        ).sum(),
        "Rows with negative demand, which rules out the log model": (frame["demand"] < 0).sum(),
    }
    return [f"{fault}: {count:,}." for fault, count in faults.items() if count]


PRICES = PanelKind(
    name="prices",
    key=("firm", "service", "period"),
    inspect=_inspect,
    columns=(
        Column(
            "firm",
            "id",
            "Who sets the price. Without it the file is one firm's.",
            required=False,
            synonyms=("company", "brand", "seller", "competitor", "vendor", "retailer"),
        ),
        Column(
            "service",
            "id",
            "What is sold. Firms that sell a service of the same name compete.",
            required=False,
            synonyms=("product", "item", "sku", "product id", "route", "category"),
        ),
        Column(
            "period", "period", "The day, week or other period.", synonyms=("week", "day", "month", "date")
        ),
        Column(
            "price",
            "number",
            "The price of one unit in the period.",
            synonyms=("unit price", "selling price", "average price", "avg price", "fare", "rate"),
            minimum=0,
            may_be_blank=True,
        ),
        Column(
            "demand",
            "number",
            "Units sold in the period; blank where unknown.",
            synonyms=("units", "units sold", "quantity", "qty", "volume", "sales volume", "bookings"),
            may_be_blank=True,
        ),
    ),
)
