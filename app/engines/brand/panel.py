"""The `stores` panel."""

import polars as pl

from app.panels.kinds import Column, PanelKind
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Check

MARKET = ("store", "period")


def _inspect(frame: pl.DataFrame) -> list[str]:
    _require_quarters(frame)
    _require_outside_good(frame)
    warnings = []
    if unsold := (frame["units"] == 0).sum():
        warnings.append(f"{unsold:,} rows have no sales: a fit treats the brand as not on sale there.")
    if too_deep := ((frame["promotion"] >= frame["price"]) & (frame["promotion"] > 0)).sum():
        warnings.append(
            f"In {too_deep:,} rows `promotion` is no less than `price`. It must be the price cut per unit, "
            "not a flag, a percentage or a total."
        )
    return warnings


def _doubts(frame: pl.DataFrame) -> list[Check]:
    if set(frame["promotion"].unique().head(3)) != {0.0, 1.0}:
        return []
    message = (
        "`promotion` is only ever 0 or 1, like a flag, and is read as a price cut of exactly 1 per unit. "
        "If it is a flag, the effect and cost of promotion are wrong: give the regular price minus the "
        "price paid."
    )
    return [Check(name="promotion_flag", status="warn", message=message)]


def _require_quarters(frame: pl.DataFrame) -> None:
    if "quarter" not in frame.columns:
        return
    quarters = frame["quarter"].drop_nulls().cast(pl.Float64)
    if len(wrong := quarters.filter(~quarters.is_in([1.0, 2.0, 3.0, 4.0]))):
        raise InvalidInputError(
            f"Column `quarter` must hold the quarter of the year, 1 to 4, but has {wrong[0]:g}. "
            "A running count of quarters belongs in `period`."
        )


def _require_outside_good(frame: pl.DataFrame) -> None:
    markets = frame.group_by(MARKET, maintain_order=True).agg(
        pl.col("units").sum(), pl.col("market_size").min()
    )
    full = markets.filter(pl.col("units") >= pl.col("market_size"), pl.col("units") > 0)
    if len(full):
        raise InvalidInputError(
            f"The brands' `units` add up to `market_size` or more in {len(full):,} store-periods, which "
            f"leaves no outside good: first at store {full['store'][0]!r}, in period {full['period'][0] + 1} "
            "counting from the panel's first. `market_size` is what all shoppers could buy, counting those "
            "who buy none of these brands: raise it, for example to store traffic times use per shopper."
        )


STORES = PanelKind(
    name="stores",
    key=("store", "period", "brand"),
    inspect=_inspect,
    doubts=_doubts,
    columns=(
        Column(
            "store",
            "id",
            "The store, region or other market.",
            synonyms=("store id", "store number", "shop", "outlet", "location", "region", "market"),
        ),
        Column("period", "period", "The quarter, month or other period.", synonyms=("week", "month", "date")),
        Column("brand", "id", "The brand's name.", synonyms=("brand name", "brand id", "product")),
        Column(
            "units",
            "number",
            "Units of the brand sold in the store and period.",
            synonyms=("units sold", "unit sales", "quantity", "qty", "volume", "sales volume"),
            minimum=0,
        ),
        Column(
            "market_size",
            "number",
            "Units that all the store's shoppers could buy in the period, counting those who buy none.",
            synonyms=("market potential", "potential market", "potential"),
            minimum=0,
            shared_by=MARKET,
        ),
        Column(
            "price",
            "number",
            "The regular retail price per unit, before any promotion.",
            synonyms=("regular price", "base price", "list price", "retail price", "unit price"),
            minimum=0,
        ),
        Column(
            "promotion",
            "number",
            "The average price cut per unit: regular price minus price paid.",
            synonyms=("promo", "discount", "price cut", "markdown", "promotion depth"),
            minimum=0,
        ),
        Column(
            "advertising",
            "number",
            "The brand's advertising spend in the period: the store's own, or one figure for all stores.",
            synonyms=("ad spend", "advertising spend", "ads", "media spend"),
            minimum=0,
        ),
        Column(
            "quarter",
            "number",
            "The quarter of the year, 1 to 4.",
            required=False,
            synonyms=("qtr", "season"),
            shared_by=("period",),
        ),
        Column(
            "wholesale_price",
            "number",
            "What the retailer pays per unit. It sets the margin and is the default instrument for price.",
            required=False,
            synonyms=("wholesale", "trade price"),
            minimum=0,
        ),
        Column(
            "unit_cost",
            "number",
            "The manufacturer's cost per unit.",
            required=False,
            synonyms=("marginal cost", "cost per unit"),
            minimum=0,
        ),
    ),
)
