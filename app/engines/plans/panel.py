"""The `usage` panel: one row per customer and day."""

import polars as pl

from app.panels.kinds import Column, PanelKind
from app.vocabulary.errors import InvalidInputError

MAX_AMOUNT = 1e18
_AMOUNTS = ("usage", "quota", "overage_price", "fee", "top_up")
_RESTLESS_QUOTA_SHARE = 0.2


def start_days(frame: pl.DataFrame) -> pl.DataFrame:
    """`customer` and `start_day`, the day of the month on which their cycles begin, where it is given."""
    given = frame.lazy().select("customer", "cycle_start").drop_nulls().unique(maintain_order=True)
    text = pl.col("cycle_start").str.strip_chars()
    date = text.str.head(10).str.to_date("%Y-%m-%d", strict=False)
    read = given.with_columns(
        day=pl.coalesce(text.cast(pl.Float64, strict=False), date.dt.day()),
        month_end=(date == date.dt.month_end()).fill_null(False),
    ).collect()
    day = pl.col("day")
    for customer, cell, *_ in read.filter(
        day.is_null() | ~day.is_between(1, 31) | (day % 1 != 0)
    ).iter_rows():
        raise InvalidInputError(
            f"Column `cycle_start` holds {cell!r} for customer {customer!r}. "
            "Give a day of the month from 1 to 31, or a date as YYYY-MM-DD."
        )
    # A cycle that starts on the 31st starts earlier in a short month.
    for customer, *_ in read.filter((day != day.max().over("customer")) & ~pl.col("month_end")).iter_rows():
        raise InvalidInputError(
            f"Column `cycle_start` gives customer {customer!r} more than one day of the month. Cycles must "
            "be monthly with one start day per customer: keep only the rows since the last change."
        )
    return read.group_by("customer").agg(start_day=day.max().cast(pl.Int64))


def _inspect(frame: pl.DataFrame) -> list[str]:
    for name in _AMOUNTS:
        if name in frame.columns and not frame[name].is_between(0, MAX_AMOUNT).all():
            row = frame.filter(~pl.col(name).is_between(0, MAX_AMOUNT)).row(0, named=True)
            raise InvalidInputError(
                f"Column `{name}` holds {row[name]:g} for customer {row['customer']!r} on {row['date']}. "
                f"It must lie between 0 and {MAX_AMOUNT:g}."
            )
    if "cycle_start" in frame.columns:
        start_days(frame)
    continues = pl.col("customer") == pl.col("customer").shift()
    missing, restless, capped = frame.select(
        missing=(pl.col("date").diff().dt.total_days() - 1).filter(continues).sum()
        + pl.col("usage").null_count(),
        restless=(continues & (pl.col("quota").diff() < 0)).sum(),
        capped=(pl.col("overage_price").is_null() & pl.col("quota").is_not_null()).sum(),
    ).row(0)
    warnings = []
    if missing:
        warnings.append(
            f"{missing:,} days between customers' first and last rows have no usage. They count as unknown; "
            'if the file leaves out days without use, fit with `missing_days: "zero"`.'
        )
    if restless > _RESTLESS_QUOTA_SHARE * frame.height:
        warnings.append("`quota` falls from day to day. It must be the plan's whole quota, not what is left.")
    if unlimited := frame["quota"].null_count():
        warnings.append(f"{unlimited:,} rows have no `quota` and are read as an unlimited plan.")
    if capped:
        warnings.append(f"{capped:,} rows have no `overage_price` and are read as a hard cap.")
    return warnings


USAGE = PanelKind(
    name="usage",
    key=("customer", "date"),
    inspect=_inspect,
    columns=(
        Column(
            "customer",
            "id",
            "The customer's id.",
            synonyms=(
                *("customer_id", "client", "client_id", "subscriber", "subscriber_id", "account"),
                *("account_id", "user", "user_id", "household", "household_id", "meter_id", "msisdn"),
            ),
        ),
        Column("date", "date", "The day.", synonyms=("day", "usage_date", "reading_date", "timestamp")),
        Column(
            "usage",
            "number",
            "What was used that day, in any one unit. Blank: not known.",
            synonyms=("daily_usage", "consumption", "used", "volume", "data_used", "kwh", "gb", "mb"),
            minimum=0,
            may_be_blank=True,
            additive=True,
        ),
        Column(
            "quota",
            "number",
            "The usage that the plan includes per cycle, not what is left of it. Blank: unlimited.",
            synonyms=("allowance", "monthly_quota", "monthly_allowance", "included", "included_usage"),
            minimum=0,
            may_be_blank=True,
        ),
        Column(
            "overage_price",
            "number",
            "Money per unit beyond the quota. Blank: a hard cap.",
            synonyms=("overage_rate", "excess_price", "excess_rate", "overage_unit_price"),
            minimum=0,
            may_be_blank=True,
        ),
        Column(
            "plan",
            "text",
            "The plan's name.",
            required=False,
            synonyms=("plan_name", "plan_id", "tariff", "rate_plan", "package"),
            may_be_blank=True,
        ),
        Column(
            "fee",
            "number",
            "The plan's fixed price per cycle.",
            required=False,
            synonyms=("monthly_fee", "plan_fee", "plan_price", "subscription_fee", "monthly_charge"),
            minimum=0,
            may_be_blank=True,
        ),
        Column(
            "cycle_start",
            "text",
            "The day of the month (1 to 31) on which the customer's cycles start, or a date on which "
            "one did. By default 1.",
            required=False,
            synonyms=(
                "cycle_start_day",
                "cycle_start_date",
                "billing_day",
                "bill_day",
                "billing_cycle_start",
            ),
            may_hold_dates=True,
            may_be_blank=True,
        ),
        Column(
            "segment",
            "text",
            "The customer's group, for a fit per segment. Their last row counts.",
            required=False,
            synonyms=("customer_segment", "group", "cohort"),
            may_be_blank=True,
        ),
        Column(
            "top_up",
            "number",
            "Extra quota bought at the start of that day, in units of usage.",
            required=False,
            synonyms=("topup", "extra_quota"),
            minimum=0,
            may_be_blank=True,
            additive=True,
        ),
    ),
)
