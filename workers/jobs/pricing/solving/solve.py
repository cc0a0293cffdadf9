"""Plan prices, and report what they earn."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import polars as pl

from app.engines.pricing.bounds import PricingRange
from app.engines.pricing.scenario import (
    PricingBreach,
    PricingFirmPlan,
    PricingScenarioResult,
    PricingServicePlan,
)
from app.engines.pricing.settings import PricingSettings
from app.panels.calendar import Calendar
from workers.jobs.contract import JobContext, Model, Outcome
from workers.jobs.pricing import stored
from workers.jobs.pricing.solving import caution
from workers.jobs.pricing.solving.checks import scenario_checks
from workers.jobs.pricing.solving.markets import Brief, brief
from workers.jobs.pricing.wording import listed
from workers.jobs.wording import amount
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.intervals import band
from workers.solvers.numerics.threads import within
from workers.solvers.pricing.planning.game import Plan, plan_prices
from workers.solvers.pricing.planning.market import AnyCurve, Group
from workers.solvers.pricing.planning.problem import Clock
from workers.solvers.pricing.planning.risk import Earnings, earnings, fresh_prices

TOLERANCE = 1e-5
"""A gap or a bound within this share of revenue counts as closed."""
NOTABLE_OVERSHOOT = 0.05
BREACHES_SHOWN = 100


@dataclass(frozen=True)
class _Appraisal:
    plan: PricingFirmPlan
    settled: bool
    breach_chance: float


def solve(model: Model, settings: PricingSettings, context: JobContext) -> Outcome:
    context.progress(0, "preparing")
    equation = settings.equation or model.result.equation
    if not settings.equation and settings.method != "best_response":
        equation = model.data.get("paper_equation", equation)
    covariates = model.options.covariates if model.options else []
    asked = brief(stored.load(model), settings, equation, model.data.get("unnamed", []), covariates)
    cautious = settings.cautious
    if cautious is None:
        cautious = model.options is not None and model.options.equation != "paper"
    clock = Clock.of(settings.time_limit, within(context.progress, 0, 0.9))
    plan, appraisals = _plan(asked, settings, clock.share(0.7, clock.stage) if cautious else clock, context)
    boldest = [one.plan for one in appraisals]
    for step in caution.STEPS if cautious else ():
        if not (narrower := caution.narrowed(asked, plan, [one.plan for one in appraisals], step)):
            break
        attempt = _plan(narrower, settings, clock.share(0.7, clock.stage), context)
        if len(attempt[0].breaches) > len(plan.breaches):
            break
        asked, (plan, appraisals) = narrower, attempt
    market = asked.market

    dynamic = [one for one in appraisals if one.plan.strategy == "dynamic"]
    feasible = not any(market.offers[breach.offers[0]].strategy == "dynamic" for breach in plan.breaches)
    result = PricingScenarioResult(
        summary="",
        equation=equation,
        periods=_labels(model, settings.horizon),
        feasible=feasible,
        converged=feasible and all(one.settled for one in dynamic),
        iterations=plan.iterations,
        nodes=sum(reply.nodes for reply in plan.replies.values() if reply),
        diagnosis=_diagnosis(asked, plan),
        firms=[one.plan for one in appraisals],
    )
    chances = {one.plan.name: one.breach_chance for one in dynamic}
    checks = scenario_checks(model, settings, asked, result, chances, boldest)
    failed = next((check.message for check in checks if check.status == "fail"), None)
    result.summary = failed or _summary(result)
    return Outcome(result, checks, {"decisions": _decisions(result)})


def _plan(
    asked: Brief, settings: PricingSettings, clock: Clock, context: JobContext
) -> tuple[Plan, list[_Appraisal]]:
    market = asked.market
    plan = plan_prices(market, settings.method, clock, settings.max_iterations, settings.step, settings.seed)
    groups: dict[str, list[Group]] = defaultdict(list)
    for group in market.groups:
        groups[market.offers[group.offers[0]].firm].append(group)
    appraiser = _Appraiser(asked, plan, settings, context)
    return plan, [appraiser.firm(owned) for owned in groups.values()]


@dataclass(frozen=True)
class _Appraiser:
    asked: Brief
    plan: Plan
    settings: PricingSettings
    context: JobContext

    def _drawn(self, row: int) -> AnyCurve:
        rng = np.random.default_rng([self.settings.seed, row])
        equation = self.asked.series[row].equations[self.asked.equation]
        return equation.draws(self.settings.horizon, self.settings.draws, rng)

    def _earnings(self, groups: list[Group], uncertain: bool) -> Earnings:
        market, prices = self.asked.market, self.plan.prices
        curve = self._drawn if uncertain else market.curves.__getitem__
        paths = fresh_prices(market, prices, self.settings.draws, self.settings.seed) if uncertain else None
        total = Earnings(np.zeros(1), np.zeros(1), np.zeros(1))
        for group in groups:
            self.context.progress(0.9, "measuring the range of revenue")
            total += earnings(market, group, curve, paths or prices.__getitem__)
        return total

    def _service(self, row: int) -> PricingServicePlan:
        offer = self.asked.market.offers[row]
        return PricingServicePlan(
            name=self.asked.names[row],
            prices=self.plan.prices[row].tolist(),
            demand=self.asked.market.demand(row, self.plan.prices).tolist(),
            last_price=offer.last_price,
            price_min=offer.price_min,
            price_max=offer.price_max,
        )

    def firm(self, groups: list[Group]) -> _Appraisal:
        rows = sorted(row for group in groups for row in group.offers)
        offer, services = self.asked.market.offers[rows[0]], [self._service(row) for row in rows]
        expected, drawn = self._earnings(groups, False), self._earnings(groups, True)
        revenue = float(expected.planned[0])
        replies = [reply for group in groups if (reply := self.plan.replies[group])]
        able = len(replies) == len(groups)
        best, bound = sum(one.revenue for one in replies), sum(one.upper_bound for one in replies)
        slack = TOLERANCE * sum(one.stake for one in replies)
        market, uncertain = self.asked.market, len(drawn.planned) > 1
        plan = PricingFirmPlan(
            name=offer.firm,
            strategy=offer.strategy,
            revenue=revenue,
            after_effects=float(
                sum(market.after_effects(row, market.curves[row], self.plan.prices[row]) for row in rows)
            ),
            held_back=offer.firm in self.asked.held_back,
            upper_bound=max(bound, revenue if offer.strategy == "dynamic" else bound) if able else None,
            best_response_gap=max(0.0, best - revenue) if able else None,
            certified=able and bound - best <= slack,
            revenue_holding_prices=float(expected.holding[0]),
            revenue_range=_range(drawn.planned) if uncertain else None,
            gain_range=_range(drawn.planned - drawn.holding) if uncertain else None,
            services=services,
        )
        settled = able and best - revenue <= slack and all(one.finished for one in replies)
        return _Appraisal(plan, settled, float(np.mean(drawn.overshoot > NOTABLE_OVERSHOOT)))


def _range(draws: Floats) -> PricingRange:
    low, high = band(draws)
    return PricingRange(mean=float(draws.mean()), low=low, high=high)


def _labels(model: Model, horizon: int) -> list[str]:
    calendar = Calendar.model_validate(model.data.get("calendar", {"unit": "index", "origin": 1}))
    return [calendar.label(model.data.get("next_period", 0) + period) for period in range(horizon)]


def _diagnosis(asked: Brief, plan: Plan) -> list[PricingBreach]:
    """Dynamic firms' breaches come first, as they are what makes a plan infeasible."""
    offers = asked.market.offers
    breaches = sorted(
        plan.breaches, key=lambda one: (offers[one.offers[0]].strategy != "dynamic", one.period)
    )
    return [
        PricingBreach(
            firm=offers[one.offers[0]].firm,
            services=[asked.names[row] for row in one.offers],
            limit="capacity" if one.resource else "demand",
            resource=one.resource,
            period=one.period,
            amount=one.amount,
        )
        for one in breaches[:BREACHES_SHOWN]
    ]


def _summary(result: PricingScenarioResult) -> str:
    firms = [firm for firm in result.firms if firm.strategy == "dynamic"] or result.firms
    firm, periods = firms[0], len(result.periods)
    opening = listed(
        [f"{one.name} at {amount(one.prices[0])} (now {amount(one.last_price)})" for one in firm.services]
    )
    likely = firm.revenue_range
    spread = f" (90% range {amount(likely.low)} to {amount(likely.high)})" if likely else ""
    others = listed([f"{other.name} {amount(other.revenue)}" for other in result.firms if other is not firm])
    return (
        f"Next period, {firm.name} prices {opening}. Over {periods} period{'s' * (periods > 1)} it earns "
        f"{amount(firm.revenue)}{spread}, against {amount(firm.revenue_holding_prices)} by holding its "
        f"prices.{caution.remark(firm)}"
    ) + f" Other firms earn: {others}." * bool(others)


def _decisions(result: PricingScenarioResult) -> pl.DataFrame:
    periods = {"period": list(range(1, len(result.periods) + 1)), "label": result.periods}
    rows = [
        {
            "firm": firm.name,
            "service": one.name,
            "strategy": firm.strategy,
            **periods,
            "price": one.prices,
            "demand": one.demand,
        }
        for firm in result.firms
        for one in firm.services
    ]
    return pl.DataFrame(rows).explode("period", "label", "price", "demand")
