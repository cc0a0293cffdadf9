"""A simulated shop's exports, for the tutorial: `python -m workers.sample_shop FOLDER`.

Most customers buy in few months, and leave without notice. A postcard raises a customer's rate of buying by
a share for three weeks, so it pays only for those who buy enough. Search advertising brings new customers.
"""

import sys
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import numpy.typing as npt
import polars as pl

Ints = npt.NDArray[np.int64]

FIRST, LAST = date(2024, 1, 1), date(2026, 1, 9)
POSTCARD_LIFT, POSTCARD_DAYS = 0.6, 21

_OLD_CUSTOMERS, _NEW_A_WEEK, _MAILED_ON = 5_000, 30, 3


@dataclass(frozen=True)
class Shop:
    orders: pl.DataFrame
    contacts: pl.DataFrame
    media: pl.DataFrame


def simulate(seed: int = 0) -> Shop:
    rng, dates = np.random.default_rng(seed), pl.date_range(FIRST, LAST, eager=True)
    weeks = -(-len(dates) // 7)
    search = (900 * np.exp(rng.normal(0, 0.35, weeks // 4 + 1)).repeat(4)[:weeks]).round(2)
    arrivals = np.repeat(7 * np.arange(weeks), rng.poisson(_NEW_A_WEEK * np.sqrt(search / 900)))
    joins = np.append(np.full(_OLD_CUSTOMERS, -1), arrivals + rng.integers(7, size=len(arrivals)))
    count = len(joins)
    rates, baskets = rng.gamma(0.9, 0.0065, count), rng.lognormal(4, 0.35, count)
    leaves = joins + rng.exponential(1500, count)
    ordered, mailed = np.full(count, -9999), np.full(count, -9999)
    sales, cards = [], []
    for day, when in enumerate(dates):
        if when.day == _MAILED_ON:
            chance = np.where(ordered < 0, 0, np.where(day - ordered < 180, 0.45, 0.25))
            sent = np.flatnonzero(rng.random(count) < chance)
            mailed[sent] = day
            cards.append(np.column_stack([sent, np.full(len(sent), day)]))
        lift = 1 + POSTCARD_LIFT * ((day > mailed) & (day <= mailed + POSTCARD_DAYS))
        rate = rates * lift * (1.3 if when.month >= 11 else 1) * ((joins < day) & (day < leaves))
        buyers = np.flatnonzero((rng.random(count) < rate) | (joins == day))
        ordered[buyers] = day
        sales.append(np.column_stack([buyers, np.full(len(buyers), day)]))
    who, days = np.concatenate(sales).T
    totals = (baskets[who] * rng.lognormal(0, 0.4, len(who))).round(2)
    carded, card_days = np.concatenate(cards).T
    return Shop(
        _as_shop_export(who, dates.gather(days), totals, rng),
        pl.DataFrame({"Email": _emails(carded), "Sent at": dates.gather(card_days), "Channel": "Postcard"}),
        pl.DataFrame({"Week": dates.gather_every(7), "Search": search}),
    )


def _emails(customers: Ints) -> pl.Series:
    return "customer" + pl.Series(customers + 1).cast(pl.String) + "@example.com"


def _as_shop_export(
    who: Ints, dates: pl.Series, totals: npt.NDArray[np.float64], rng: np.random.Generator
) -> pl.DataFrame:
    """With guests, refunds, capitals in emails, and a line for each item, the first with the total."""
    count = len(who)
    statuses = rng.choice(["paid", "refunded", "voided"], count, p=[0.965, 0.025, 0.01])
    email = pl.col("Email")
    orders = pl.DataFrame(
        {
            "Name": "#" + pl.Series(np.arange(count) + 1001).cast(pl.String),
            "Email": _emails(who),
            "Financial Status": statuses,
            "Currency": "USD",
            "Total": totals,
            "Refunded Amount": totals * (statuses == "refunded"),
            "Created at": dates.cast(pl.String)
            + pl.Series(rng.integers(10, 23, count)).cast(pl.String).str.pad_start(3)
            + ":15:00 -0500",
            "Lineitem quantity": 1,
            "Lineitem price": totals,
        }
    ).with_columns(
        pl.when(pl.Series(rng.random(count) < 0.03))
        .then(None)
        .when(pl.Series(rng.random(count) < 0.1))
        .then(email.str.replace("c", "C"))
        .otherwise(email)
        .alias("Email")
    )
    has_two = pl.Series(rng.random(count) < 0.3)
    half = (pl.col("Total") / 2).round(2)
    firsts = orders.with_columns(pl.when(has_two).then(half).otherwise("Total").alias("Lineitem price"))
    seconds = orders.filter(has_two).select(
        "Name",
        "Email",
        "Created at",
        "Lineitem quantity",
        (pl.col("Total") - half).round(2).alias("Lineitem price"),
    )
    return pl.concat([firsts, seconds], how="diagonal").sort("Created at", "Name", maintain_order=True)


if __name__ == "__main__":
    for name, table in vars(simulate()).items():
        table.write_csv(Path(sys.argv[1], f"{name}.csv"))
