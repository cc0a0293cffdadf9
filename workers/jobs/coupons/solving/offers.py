"""From a table of coupons to what is served and shown."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from app.engines.coupons.results import CouponsScenarioResult, CouponsSize
from app.vocabulary.schema import Check
from workers.jobs.contract import Outcome
from workers.jobs.coupons.solving.market import Situation
from workers.jobs.coupons.stored import membership_table
from workers.jobs.policies import policy_batches
from workers.solvers.numerics.arrays import Floats, Ints

_BARS = 12


def scenario_outcome(
    situation: Situation,
    result: CouponsScenarioResult,
    checks: Sequence[Check],
    decisions: pl.DataFrame,
    coupons: Floats,
) -> Outcome:
    """`coupons` is (households, brands)."""
    audience, served = situation.audience, np.flatnonzero(coupons.any(axis=0))
    records = np.column_stack([audience.known.membership, coupons[:, served]]).astype("<f8", copy=False)
    return Outcome(
        result,
        [*checks, *situation.assumption_checks()],
        tables={"decisions": decisions, "membership": membership_table(audience.customers, audience.known)},
        serving={"segments": len(situation.result.segments), "brands": [situation.brands[j] for j in served]},
        policies=policy_batches(audience.customers, lambda block: [row.tobytes() for row in records[block]]),
    )


def decision_rows(
    situation: Situation, offer: int, brand: Ints, coupon: Floats, **amounts: Floats
) -> pl.DataFrame:
    """One row per household. `brand` is null where there is no coupon."""
    rows = pl.DataFrame(
        {
            "customer": situation.audience.customers,
            "offer": np.full(len(coupon), offer),
            "brand": pl.Series(situation.brands).gather(brand),
            "coupon": coupon,
            **amounts,
            "likeliest_segment": situation.audience.known.membership.argmax(axis=1) + 1,
        }
    )
    return rows.with_columns(brand=pl.when(pl.col("coupon") > 0).then("brand"))


def coupon_sizes(situation: Situation, coupons: Floats) -> list[CouponsSize]:
    """Each face value's households; where there are many values, bands that all brands share."""
    faces = np.unique(coupons[coupons > 0])
    if len(faces) > _BARS:
        width = faces[-1] / _BARS
        coupons = np.where(coupons > 0, (np.minimum(coupons // width, _BARS - 1) + 0.5) * width, 0)
    weight = situation.audience.truth.weight
    return [
        CouponsSize(brand=brand, coupon=face, households=weight[column == face].sum())
        for brand, column in zip(situation.brands, coupons.T, strict=True)
        for face in np.unique(column[column > 0])
    ]


def money(amount: float) -> str:
    return f"{amount:,.2f}" if abs(amount) >= 0.1 or amount == 0 else f"{amount:.2g}"
