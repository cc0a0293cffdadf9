"""Verdicts on a campaign, and on the outcomes of the pricing game."""

from collections.abc import Iterator, Sequence

import numpy as np

from app.engines.coupons.results import CouponsOutcome, CouponsScenarioResult
from app.engines.coupons.settings import PLACEHOLDER_COST, PLACEHOLDER_WHOLESALE, CouponsSettings
from app.vocabulary.schema import Check
from workers.jobs.coupons.fitting.checks import REMEDIES
from workers.jobs.coupons.solving.market import Situation
from workers.jobs.coupons.solving.offers import money
from workers.jobs.gains import gain_check
from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.numerics.intervals import Band

_NOTABLE_REGRET, _NOTABLE_GAP = 1e-3, 0.01


def who(targeting: Sequence[str]) -> str:
    return f"{' and '.join(targeting) or 'nobody'} {'target' if len(targeting) > 1 else 'targets'}"


def game_checks(situation: Situation, result: CouponsScenarioResult) -> Iterator[Check]:
    yield (convergence := _convergence(result.outcomes))
    yield _regret(result.outcomes, situation.settings)
    if convergence.status == "pass":
        message = (
            "In every outcome the retailer is at a maximum, and no far-off margins that were tried pay it "
            "more."
        )
        yield Check(name="retailer", status="pass", message=message)
    listed = [brand.name for brand in situation.settings.brands]
    if unlisted := situation.named(~np.isin(situation.brands, listed)):
        message = f"Each of {unlisted} is taken to be its own manufacturer. Name shared owners in `brands`."
        yield Check(name="ownership", status="warn", message=message)
    valued = [row.trips for row in result.by_history]
    if missing := [
        str("all" if trips is None else trips)
        for trips in situation.audience.lengths()
        if trips not in valued
    ]:
        message = (
            f"No equilibrium was found with a history of length {', '.join(missing)}, so `by_history` "
            "omits it."
        )
        yield Check(name="history", status="warn", message=message)


def _convergence(outcomes: Sequence[CouponsOutcome]) -> Check:
    if unsettled := [outcome for outcome in outcomes if not outcome.converged]:
        worst = max(unsettled, key=lambda outcome: outcome.residual)
        message = (
            f"When {who(worst.targeting)}, prices still move by {worst.residual:.2g} after {worst.rounds:,} "
            "rounds. Raise `max_rounds`, or set a `cap`; an equilibrium need not exist."
        )
        return Check(name="convergence", status="fail", message=message)
    return Check(
        name="convergence", status="pass", message=f"Prices settled in all {len(outcomes)} outcomes."
    )


def _regret(outcomes: Sequence[CouponsOutcome], settings: CouponsSettings) -> Check:
    if all(outcome.is_equilibrium for outcome in outcomes):
        return Check(
            name="regret", status="pass", message="No manufacturer was found to gain by repricing alone."
        )
    share, owner, targeting = max(
        (regret / max(abs(outcome.manufacturer_profits[owner]), regret, 1e-300), owner, outcome.targeting)
        for outcome in outcomes
        for owner, regret in outcome.regret.items()
    )
    found = f"When {who(targeting)}, {owner} would add {100 * share:.2g}% to its profit by repricing alone."
    notable = share > _NOTABLE_REGRET
    if settings.rule == "household":
        message = f"{found} The household rule is not an equilibrium: use the rule `exact` for decisions."
        return Check(name="regret", status="warn", message=message)
    if settings.step:
        message = f"{found} That counts coupons of any amount: a finer `step` narrows it."
        return Check(name="regret", status="warn" if notable else "pass", message=message)
    if notable:
        return Check(
            name="regret", status="fail", message=f"{found} These prices are not an equilibrium. {REMEDIES}"
        )
    return Check(
        name="regret", status="warn", message=f"{found} These prices are only nearly an equilibrium."
    )


def placeholder_check(situation: Situation, assumed: Bools) -> Check:
    message = (
        f"The margin on {situation.named(assumed)} is a placeholder, not from your data: a unit cost of "
        f"{PLACEHOLDER_COST:.0%} of the shelf price and, unless given, a wholesale price of "
        f"{PLACEHOLDER_WHOLESALE:.0%}. The coupons and the gain depend on it. Before sending any, give "
        "`unit_cost` and `wholesale_price` in `brands`."
    )
    if not situation.result.mean_prices:
        message += " The model holds no prices, so check each brand's `price` too."
    return Check(name="assumed_costs", status="warn", message=message)


def optimality_check(gap: float, gain: float, shortened: bool) -> Check:
    found = f"No other assignment of these coupons earns {f'over {money(gap)} ' if gap else ''}more"
    return Check(
        name="optimality",
        status="warn" if gap > _NOTABLE_GAP * abs(gain) else "pass",
        message=f"{found}, judged on the shorter history." if shortened else f"{found}.",
    )


def doubts(result: CouponsScenarioResult, boldest: Band | None) -> Iterator[Check]:
    if (
        boldest is None
        or result.gain_range is None
        or not (result.households_with_coupon or result.held_back)
    ):
        return
    advice = (
        "It was cut back to the coupons that earn most for their cost. Publish with a control group, or set "
        "`cautious` to false."
        if result.held_back
        else "Publish with a control group."
    )
    firm, risk = str(result.manufacturer), "The full campaign may lose money"
    yield from filter(None, [gain_check({firm: boldest}, {firm: result.gain_range}, risk, advice)])


def price_range_check(situation: Situation, paid: Floats) -> Iterator[Check]:
    """`paid` is each brand's lowest price after a coupon, and infinite for a brand with none."""
    if situation.facts is None:
        return
    if brands := situation.named(paid < np.array(situation.facts.lowest_prices)):
        message = (
            f"Coupons take {brands} below 99% of the prices in the panel, where the response is "
            "extrapolated. Lower `cap`, or try them on a few households first."
        )
        yield Check(name="price_range", status="warn", message=message)
    else:
        yield Check(
            name="price_range", status="pass", message="No coupon takes a price below those in the panel."
        )
