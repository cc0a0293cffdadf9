"""The `purchases` panel: one row for each brand on offer on each shopping trip."""

from collections.abc import Mapping

import polars as pl

from app.panels.cells.labels import NO, YES
from app.panels.kinds import Column, PanelKind, Skip
from app.vocabulary.errors import InvalidInputError

ODD_PRICE_FACTOR = 3

_TRIPS_NAMED = 3
_AVAILABLE = ("available", "is_available", "availability", "avail", "in_stock", "offered", "on_shelf")
_NOTHING = (
    r"^(?:none|nothing|no[ _-]?(?:purchase|choice|buy|brand)|outside(?:[ _-](?:good|option))?|opt[ _-]?out)$"
)
_NO_PRICE = r"^(?:[^0-9]*|[^0-9]*0+(?:[.,]0*)?[^0-9]*)$"


def trips_of(frame: pl.DataFrame) -> pl.DataFrame:
    """One row per trip of a sorted panel: its rows run from `start` to `end`, and `bought` are chosen."""
    is_first = pl.any_horizontal(
        pl.col(name).ne_missing(pl.col(name).shift()) for name in ("customer", "trip")
    )
    marked = frame.select(
        pl.col("^(customer|trip|date)$"),
        start=pl.int_range(pl.len()),
        before=pl.col("chosen").cast(pl.Int64).cum_sum() - pl.col("chosen"),
    )
    trips = marked.filter(is_first).with_columns(
        end=pl.col("start").shift(-1, fill_value=frame.height),
        bought=pl.col("before").shift(-1, fill_value=frame["chosen"].sum()) - pl.col("before"),
    )
    return trips.drop("before")


def name_trips(trips: pl.DataFrame) -> str:
    """The first few of some trips, for an error."""
    first = trips.head(_TRIPS_NAMED).select("customer", "trip").iter_rows()
    named = ", ".join(f"trip {trip} of customer {customer!r}" for customer, trip in first)
    more = trips.height - _TRIPS_NAMED
    return f"{named} and {more:,} more" if more > 0 else named


def odd_prices(frame: pl.DataFrame) -> str | None:
    """A warning about prices that are not positive or are far from their brand's median."""
    medians = frame.group_by("brand").agg(pl.col("price").median())
    price = pl.col("price")
    median = pl.col("brand").replace_strict(medians["brand"], medians["price"])
    is_odd = (price <= 0) | (price < median / ODD_PRICE_FACTOR) | (price > median * ODD_PRICE_FACTOR)
    odd = frame.select("brand", "price").filter(is_odd)
    if odd.is_empty():
        return None
    brand, lowest = odd.sort("price").row(0)
    return (
        f"Odd prices on {odd.height:,} of {frame.height:,} rows, such as {lowest:g} for {brand}: zero or "
        f"less, or over {ODD_PRICE_FACTOR} times below or above the brand's median. "
        "They are used as given. Correct them if they are gaps, in another unit, or net of a coupon."
    )


def _unavailable(cells: Mapping[str, pl.Series]) -> pl.Series | None:
    name = next((name for name in _AVAILABLE if name in cells), None)
    if name is None:
        return None
    absent = cells[name].is_in(NO) | cells[name].str.contains(r"^0[.,]0+$")
    bought = cells["chosen"].is_in(YES) | cells["chosen"].str.contains(r"^1[.,]0+$")
    if (absent & bought).any():
        at = (absent & bought).arg_true()[0]
        raise InvalidInputError(
            f"On trip {cells['trip'][at]} of customer {cells['customer'][at]!r}, a brand is chosen although "
            f"`{name}` says that it was not on offer. Correct one of the two, or rename that column."
        )
    return absent


def _no_purchase(cells: Mapping[str, pl.Series]) -> pl.Series | None:
    named = cells["brand"].str.contains(_NOTHING)
    return named & cells["price"].str.contains(_NO_PRICE) if named.any() else None


def _inspect(frame: pl.DataFrame) -> list[str]:
    trips = trips_of(frame)
    if (several := trips.filter(pl.col("bought") > 1)).height:
        raise InvalidInputError(
            f"More than one brand is chosen on {name_trips(several)}. "
            "Keep one chosen brand per trip, or give each purchase a trip of its own."
        )
    warnings = [odd_prices(frame)]
    if empty := (trips["bought"] == 0).sum():
        warnings.append(
            f"No brand is chosen on {empty:,} of {trips.height:,} trips. "
            "If nothing was bought on them, fit with the option `no_purchase_trips`, unless the file has "
            "rows for buying nothing."
        )
    return [warning for warning in warnings if warning]


PURCHASES = PanelKind(
    name="purchases",
    key=("customer", "trip", "brand"),
    inspect=_inspect,
    skips=(
        Skip(
            _no_purchase,
            "In {rows} the brand stands for buying nothing. That is taken as the outside option.",
            is_no_purchase=True,
        ),
        Skip(_unavailable, "In {rows} the brand is marked as not available, so it was no choice there."),
    ),
    columns=(
        Column(
            "customer",
            "id",
            "The household's id.",
            synonyms=(
                "customer id",
                "household",
                "household id",
                "hh",
                "panelist",
                "shopper",
                "client",
                "id",
            ),
        ),
        Column(
            "trip",
            "id",
            "The shopping trip: a number or label that rises with time within a household.",
            synonyms=(
                *("trip id", "trip number", "shopping trip", "occasion", "purchase occasion", "visit"),
                *("basket", "basket id", "transaction", "transaction id", "order id", "receipt"),
            ),
            may_hold_dates=True,
        ),
        Column(
            "brand",
            "id",
            "A brand or product that was on offer on the trip.",
            synonyms=("brand name", "product", "product name", "item", "sku", "alternative", "alt"),
        ),
        Column(
            "chosen",
            "flag",
            "Whether the brand was bought on the trip.",
            synonyms=("choice", "bought", "purchased", "purchase", "selected"),
        ),
        Column(
            "price",
            "number",
            "The brand's price on the trip, whether or not it was bought.",
            synonyms=("shelf price", "unit price", "retail price", "price paid"),
        ),
        Column(
            "date",
            "date",
            "The day of the trip. It orders trips where `trip` does not.",
            required=False,
            synonyms=("trip date", "purchase date"),
        ),
        Column(
            "store",
            "id",
            "Where the trip was made. With `week`, it tells instruments which rows share a shelf price.",
            required=False,
            synonyms=("store id", "shop"),
            may_be_blank=True,
        ),
        Column("week", "id", "The week of the trip.", required=False, may_be_blank=True, may_hold_dates=True),
    ),
)
