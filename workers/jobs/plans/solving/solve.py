"""Score a menu for every customer, and store the recommendations."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from app.engines.plans.policy import CUSTOMER_FIELDS, DECIDED_FIELDS, OPTION_FIELDS
from app.engines.plans.scenario import (
    DEFAULT_PATH_CUSTOMERS,
    PlansScenarioResult,
    PlansSettings,
    PlansSummary,
)
from workers.jobs.contract import JobContext, Model, Outcome
from workers.jobs.plans.solving.assessment import Assessment, assess
from workers.jobs.plans.solving.checks import scenario_checks, summary
from workers.jobs.plans.solving.firm import firm_view, saving_range
from workers.jobs.plans.stored import frame_of
from workers.jobs.policies import policy_batches
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress, within
from workers.solvers.plans.planning.cycle_totals import FEE
from workers.solvers.plans.simulate import simulate

_CHART_PATHS = 400


def solve(model: Model, settings: PlansSettings, context: JobContext) -> Outcome:
    found = assess(model, settings, within(context.progress, 0, 0.9))
    context.progress(0.9, "re-pricing past cycles")
    ranked = {name: np.take_along_axis(values, found.order, axis=1) for name, values in found.options.items()}
    own = _own_figures(found)
    tables = {
        "decisions": _decisions(found, own, ranked),
        "options": _options(found, ranked),
        "repriced": _repriced(found),
        "paths": _paths(found, within(context.progress, 0.93, 0.98)),
    }
    plans, firm = [_plan_summary(found, at) for at in range(len(found.terms))], firm_view(found)
    result = PlansScenarioResult(
        summary=summary(plans, firm),
        customers=len(found.habits),
        rank_by=settings.rank_by,
        forecast=found.method,
        horizon=found.horizon,
        saving_range=firm and saving_range(found, firm.customers),
        plans=plans,
        firm=firm,
    )
    return Outcome(
        result,
        scenario_checks(found),
        tables=tables,
        serving={"plans": found.plan_names.to_list(), "customer_fields": len(CUSTOMER_FIELDS)},
        policies=_policies(found, own, ranked),
    )


def _own_figures(found: Assessment) -> dict[str, Floats]:
    """`CUSTOMER_FIELDS`, with NaN for null and the offer as its position in the menu."""
    offers = found.offers
    made = np.where(offers.plan >= 0, 1.0, np.nan)
    return {
        "saving": found.saving,
        "offer": offers.plan * made,
        "offer_fee": (found.terms[offers.plan, FEE] - offers.discount) * made,
        "offer_gain": offers.gain * made,
        "saving_low": found.saving + found.doubt("below"),
        "saving_high": found.saving + found.doubt("above"),
        "saving_chance": np.where(found.switching, found.doubt("chance"), np.nan),
    }


def _decisions(found: Assessment, own: dict[str, Floats], ranked: dict[str, Floats]) -> pl.DataFrame:
    known = np.where(found.menus.known, 1.0, np.nan)
    figures = frame_of(
        {name: ranked[name][:, 0] for name in DECIDED_FIELDS}
        | {"current_cost": found.now.cost * known, "current_bill": found.now.bill * known}
        | own
        | {"eta": found.eta, "eta_lower": found.own_bounds[0], "eta_upper": found.own_bounds[1]}
    )
    labels = pl.DataFrame(
        {"customer": found.names, "plan": found.recommended, "current_plan": found.menus.own_names}
    )
    return labels.hstack(figures).with_columns(offer=found.plan_names.gather(figures["offer"].cast(pl.Int64)))


def _options(found: Assessment, ranked: dict[str, Floats]) -> pl.DataFrame:
    customer, place = np.divmod(np.arange(found.order.size), len(found.terms))
    labels = {"customer": found.names.gather(customer), "rank": place + 1}
    return pl.DataFrame({**labels, "plan": found.plan_names.gather(found.order.ravel())}).hstack(
        frame_of(ranked)
    )


def _repriced(found: Assessment) -> pl.DataFrame:
    cycle, plan = np.divmod(np.arange(found.past_bills.size), len(found.terms))
    return found.past.cycles[cycle].with_columns(
        plan=found.plan_names.gather(plan), bill=found.past_bills.ravel()
    )


def _paths(found: Assessment, progress: Progress) -> pl.DataFrame:
    settings, asked = found.settings, found.settings.simulation.customers
    first_few = np.arange(min(DEFAULT_PATH_CUSTOMERS, len(found.names)))
    chosen = np.flatnonzero(found.names.is_in(asked)) if asked else first_few
    rng, paths, frames = np.random.default_rng(settings.seed), settings.simulation.paths, []
    who = chosen.repeat(paths)
    cycle, day = np.divmod(np.arange(len(who) * settings.cycle_days), settings.cycle_days)
    for at, terms in enumerate(found.terms):
        progress(at / len(found.terms), "simulating paths")
        drawn = simulate(found.habits[who], terms, rng)
        labels = {
            "customer": found.names.gather(who[cycle]),
            "plan": found.plan_names.gather(np.full_like(day, at)),
        }
        amounts = frame_of({"remaining_quota": drawn.remaining, "top_up": drawn.top_up, "usage": drawn.usage})
        frames.append(pl.DataFrame({**labels, "path": cycle % paths + 1, "day": day + 1}).hstack(amounts))
    return pl.concat(frames)


def _mean(values: Floats) -> float | None:
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if len(finite) else None


def _plan_summary(found: Assessment, at: int) -> PlansSummary:
    plan, first = found.menus.proposed[at], found.order[:, 0] == at
    means = (
        "expected_cost",
        "expected_utility",
        "expected_usage",
        "expected_bill",
        "overage_probability",
        "past_bill",
    )
    median = np.argsort(found.scores.usage[:, 0], kind="stable")[len(first) // 2]
    rng = np.random.default_rng(found.settings.seed)
    drawn = simulate(np.tile(found.habits[median], (_CHART_PATHS, 1)), found.terms[at], rng)
    return PlansSummary(
        name=plan.name,
        fee=plan.fee,
        quota=plan.quota,
        overage_price=plan.overage_price,
        customers=np.count_nonzero(first),
        revenue=found.scores.bill[first, at].sum(),
        margin=found.options["expected_margin"][first, at].sum(),
        usage_path=np.quantile(drawn.usage.cumsum(axis=1), [0.1, 0.5, 0.9], axis=0).T.tolist(),
        **{name: _mean(found.options[name][:, at]) for name in means},
    )


def _policies(found: Assessment, own: dict[str, Floats], ranked: dict[str, Floats]) -> Iterator[pl.DataFrame]:
    def encode(block: slice) -> list[bytes]:
        options = np.stack([found.order[block], *(ranked[name][block] for name in OPTION_FIELDS)], axis=2)
        numbers = np.column_stack(
            [*(own[name][block] for name in CUSTOMER_FIELDS), options.reshape(len(options), -1)]
        )
        numbers = np.where(np.isfinite(numbers), numbers, np.nan).astype("<f8")
        current = found.menus.own_names[block].fill_null("")
        return [row.tobytes() + name.encode() for row, name in zip(numbers, current, strict=True)]

    return policy_batches(found.names, encode)
