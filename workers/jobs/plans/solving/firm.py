"""The firm's side of a scenario: revenue, margin and migration."""

import numpy as np
import polars as pl

from app.engines.plans.menu import MAX_PLANS
from app.engines.plans.scenario import PlansFirm, PlansMove, PlansPastSaving, PlansRange, PlansTotals
from workers.jobs.plans.solving.assessment import Assessment
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.intervals import normal_band
from workers.solvers.plans.planning import repricing

_RECENT_CYCLES = 12
_ROUNDING = 1e-6


def firm_view(found: Assessment) -> PlansFirm | None:
    known, now, best, offers = found.menus.known, found.now, found.best, found.offers
    if not known.any():
        return None

    def totals(bill: Floats, usage: Floats) -> PlansTotals:
        revenue, used = bill[known].sum(), usage[known].sum()
        return PlansTotals(revenue=revenue, margin=revenue - found.settings.unit_cost * used, usage=used)

    offered, taken = found.scores.pick(offers.plan), offers.plan >= 0
    low, high = found.own_bounds
    return PlansFirm(
        customers=np.count_nonzero(known),
        today=totals(now.bill, now.usage),
        today_best=found.today_best and totals(found.today_best.bill, found.today_best.usage),
        proposed=totals(best.bill, best.usage),
        with_offers=totals(
            np.where(taken, offered.bill - offers.discount, now.bill),
            np.where(taken, offered.usage, now.usage),
        ),
        switching=np.count_nonzero(found.switching),
        worse_off=np.count_nonzero(known & (best.cost > now.cost * (1 + _ROUNDING))),
        offers=np.count_nonzero(taken),
        saving=np.nansum(found.saving),
        saving_range=saving_range(found),
        held_back=np.count_nonzero(known & ~found.switching & (found.order[:, 0] != found.boldest[:, 0])),
        past_saving=_past_saving(found),
        choices_explained=np.mean(((low <= found.eta) & (found.eta <= high))[known]),
        migration=_migration(found),
    )


def saving_range(found: Assessment, customers: int = 1) -> PlansRange | None:
    """The total, or its share for one of so many. Customers' own swings cancel, and what they share does
    not."""
    if np.isnan(found.doubt("shared")).all():
        return None
    total = np.nansum(found.saving)
    sd = np.sqrt(np.nansum(found.doubt("own_variance")) + np.nansum(found.doubt("shared")) ** 2)
    low, high = normal_band(total / customers, sd / customers)
    return PlansRange(estimate=total / customers, low=low, high=high)


def _past_saving(found: Assessment) -> PlansPastSaving | None:
    """Cycles are lined up from each customer's last; where a history is short, its mean stands in."""
    counted = found.menus.known[found.past.owner]
    if not counted.any():
        return None
    owner, usage = found.past.owner[counted], found.past.usage[counted]
    saved = (
        repricing.bills(usage, found.menus.own_terms[owner])
        - found.past_bills[counted, found.order[owner, 0]]
    )
    usual = repricing.means(saved, owner, len(found.habits))
    mean = np.nansum(usual)
    by_cycle = mean + np.bincount(repricing.cycles_since(owner), saved - usual[owner])[:_RECENT_CYCLES]
    return PlansPastSaving(mean=mean, low=by_cycle.min(), high=by_cycle.max())


def _migration(found: Assessment) -> list[PlansMove]:
    moves = pl.DataFrame(
        {
            "from_plan": found.menus.own_names,
            "to_plan": found.recommended,
            "change": found.best.bill - found.now.bill,
        }
    ).filter(found.menus.known)
    common = (
        moves.group_by("from_plan").len().sort("len", "from_plan", descending=[True, False]).head(MAX_PLANS)
    )
    is_common = pl.col("from_plan").is_in(common["from_plan"].to_list())
    flows = (
        moves.group_by(pl.when(is_common).then("from_plan").otherwise(pl.lit("(other)")), "to_plan")
        .agg(customers=pl.len(), revenue_change=pl.col("change").sum())
        .sort("customers", "from_plan", "to_plan", descending=[True, False, False])
    )
    return [PlansMove(**flow) for flow in flows.iter_rows(named=True)]
