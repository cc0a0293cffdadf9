"""Plans as the solver's terms, and which plan each customer is on today."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from app.engines.plans.menu import MAX_PLANS, PlansPlan
from app.engines.plans.scenario import PlansSettings
from app.vocabulary.schema import MAX_NAME_LENGTH
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.plans.planning.cycle_totals import (
    PACK,
    PACK_BELOW,
    PACK_CHANCE,
    PACK_DAYS,
    PACK_PRICE,
    TERMS_WIDTH,
)
from workers.solvers.plans.planning.scoring import plan_terms

MAX_IMPLIED_PLANS = 10
"""A panel with more distinct plans than this is not taken to show a menu that everybody could choose from."""

_TOP_UP_NEAR_CAP = 0.05
_SUFFIX_ROOM = 12
_HELD = ["plan", "fee", "quota", "overage_price"]

Held = tuple[str | None, float | None, float | None, float | None]


def terms_of(plans: Sequence[PlansPlan], days: int) -> Floats:
    terms = np.empty((len(plans), TERMS_WIDTH))
    for row, plan in zip(terms, plans, strict=True):
        row[:] = plan_terms(plan.fee, plan.quota, plan.overage_price, days)
        if pack := plan.top_up:
            usual = _TOP_UP_NEAR_CAP * pack.quota if plan.overage_price is None else 0
            row[PACK_BELOW] = usual if pack.below is None else pack.below
            row[[PACK, PACK_PRICE, PACK_CHANCE, PACK_DAYS]] = (
                pack.quota,
                pack.price,
                pack.probability,
                pack.min_days_left,
            )
    return terms


def _panel_plans(customers: pl.DataFrame) -> dict[Held, PlansPlan]:
    """The distinct plans with a fee, cheapest first. Where names clash, the most common keeps its own."""
    held = customers.drop_nulls("fee").group_by(_HELD).len().sort(-pl.col("len").cast(pl.Int64), *_HELD)
    plans: dict[Held, PlansPlan] = {}
    times_used: dict[str, int] = {}
    for label, fee, quota, price, _ in held.iter_rows():
        stem = (
            re.sub(r"[\x00-\x1f\x7f]", " ", label or "")
            or f"{'unlimited' if quota is None else f'{quota:g}'} for {fee:g}"
        )
        name = stem = stem[: MAX_NAME_LENGTH - _SUFFIX_ROOM]
        while name in times_used:
            times_used[stem] += 1
            name = f"{stem} ({times_used[stem]})"
        times_used[name] = 1
        plans[label, fee, quota, price] = PlansPlan.model_construct(
            name=name, fee=fee, quota=quota, overage_price=price
        )
    return dict(sorted(plans.items(), key=lambda item: item[1].fee))


def panel_menu(customers: pl.DataFrame) -> list[PlansPlan]:
    return list(_panel_plans(customers).values())


@dataclass(frozen=True)
class Menus:
    proposed: list[PlansPlan]
    today: list[PlansPlan]
    """Empty where it is not known."""
    own_names: pl.Series
    """By customer, as are the rest."""
    own_terms: Floats
    known: Bools


def resolve_menus(customers: pl.DataFrame, settings: PlansSettings, fitted: bool) -> Menus:
    in_panel = _panel_plans(customers)
    proposed = settings.plans or settings.current_plans or list(in_panel.values())
    if not proposed:
        raise SolverError("The panel has no `fee` column, so it shows no menu to choose from. Give `plans`.")
    if len(proposed) > MAX_PLANS:
        raise SolverError(
            f"The panel has {len(proposed):,} distinct plans. Give up to {MAX_PLANS} as `plans`."
        )
    implied = list(in_panel.values()) if len(in_panel) <= MAX_IMPLIED_PLANS or not settings.plans else []
    current = {plan.name: plan for plan in settings.current_plans or ()}

    def own_plan(held: Held) -> PlansPlan | None:
        label, fee, quota, price = held
        if label in current:
            return current[label]
        if label is not None and fee is not None:
            return in_panel[held]
        # A listed plan fills in a missing name or fee if it agrees with all that is known.
        alike = [
            plan
            for plan in (*current.values(), *proposed)
            if label in (None, plan.name)
            and fee in (None, plan.fee)
            and (_agrees(plan, quota, price) if fitted else label is not None)
        ]
        return alike[0] if len({plan.fee for plan in alike}) == 1 else in_panel.get(held)

    distinct = customers.select(_HELD).unique().with_row_index()
    own = [own_plan(held) for held in distinct.select(_HELD).iter_rows()]
    index = customers.join(distinct, on=_HELD, how="left", nulls_equal=True, maintain_order="left")["index"]
    names = pl.Series([plan and plan.name for plan in own], dtype=pl.String).gather(index)
    terms = terms_of([plan or proposed[0] for plan in own], settings.cycle_days)[index.to_numpy()]
    today = settings.current_plans or implied
    return Menus(proposed, today, names.fill_null(customers["plan"]), terms, names.is_not_null().to_numpy())


def _agrees(plan: PlansPlan, quota: float | None, price: float | None) -> bool:
    return plan.quota == quota and (quota is None or plan.overage_price == price)
