"""Solve the pricing game for every combination of who targets."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from app.engines.coupons.results import (
    CouponsHistoryValue,
    CouponsOutcome,
    CouponsScenarioResult,
    CouponsSellerOffer,
    CouponsTargetingValue,
)
from app.engines.coupons.settings import MAX_CANDIDATES
from app.vocabulary.errors import InvalidInputError
from workers.jobs.contract import Outcome
from workers.jobs.coupons.solving.checks import game_checks, price_range_check, who
from workers.jobs.coupons.solving.market import Situation
from workers.jobs.coupons.solving.offers import (
    coupon_sizes,
    decision_rows,
    money,
    scenario_outcome,
)
from workers.jobs.coupons.solving.supply import (
    recovered_margins,
    recovery_check,
    require_game,
    retailer_refusal,
)
from workers.solvers.coupons.planning.equilibrium import (
    Equilibrium,
    RetailerError,
    Rules,
    answered,
    solve,
    takings,
)
from workers.solvers.coupons.planning.game import Game
from workers.solvers.coupons.planning.market import Households
from workers.solvers.coupons.planning.targeting import Group, groups, seller_revenues, worth_to
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress, map_threads, within

_REFUSAL = "The equilibrium is refused"


@dataclass(frozen=True)
class _Study:
    """`game` has the households' full histories, on which every outcome is scored."""

    situation: Situation
    game: Game
    rules: Rules
    candidates: Group

    def solve(self, group: Group, known: Households, start: Equilibrium | None) -> Equilibrium:
        try:
            found = solve(
                replace(self.game, households=known), np.isin(self.game.owner, group), self.rules, start
            )
            return found if known is self.game.households else answered(self.game, found)
        except RetailerError as error:
            opening = f"{_REFUSAL}: when {who(self.names(group))},"
            raise retailer_refusal(self.situation, error, opening) from None

    def names(self, group: Group) -> list[str]:
        return [self.situation.owners[owner] for owner in group]

    def outcomes(
        self, known: Households, start: Equilibrium, keep: Group | None, progress: Progress, stage: str
    ) -> tuple[dict[Group, CouponsOutcome], Equilibrium]:
        """`start` is the market without targeting. Only the coupons of `keep` are held on to."""

        def work(group: Group) -> tuple[CouponsOutcome, Equilibrium]:
            found = self.solve(group, known, start) if group else start
            return self._describe(group, found), found if group == keep else start

        every = groups(self.candidates)
        solved = dict(zip(every, map_threads(work, every, progress, stage), strict=True))
        return {group: outcome for group, (outcome, _) in solved.items()}, solved[keep or ()][1]

    def _describe(self, group: Group, found: Equilibrium) -> CouponsOutcome:
        brands, owners, earned = self.situation.brands, self.situation.owners, takings(self.game, found)
        return CouponsOutcome(
            targeting=self.names(group),
            shelf_prices=_keyed(brands, found.wholesale + found.margins),
            wholesale_prices=_keyed(brands, found.wholesale),
            manufacturer_profits=_keyed(owners, earned.profits),
            retailer_profit=earned.retailer_profit,
            regret=_keyed(owners, found.regret),
            is_equilibrium=found.converged and found.stable,
            converged=found.converged,
            residual=found.residual,
            rounds=found.rounds,
            units=_keyed(brands, earned.units.sum(axis=0)),
            coupon_spend=_keyed(brands, earned.spend.sum(axis=0)),
            largest_coupons=_keyed(brands, found.coupons.max(axis=0)),
            pass_through={
                brand: _keyed(brands, row) for brand, row in zip(brands, found.pass_through, strict=True)
            },
        )


def run_equilibrium(situation: Situation, progress: Progress) -> Outcome:
    settings, audience = situation.settings, situation.audience
    candidates, published = _who_targets(situation)
    require_game(situation, _REFUSAL)
    costs, wholesale, checks = situation.costs, np.full(len(situation.brands), np.nan), []
    if (recovered := np.isnan(costs)).any():
        margins = recovered_margins(situation, _REFUSAL)
        wholesale = situation.prices - margins.retail
        costs = np.where(recovered, wholesale - margins.manufacturer, costs)
        checks.append(recovery_check(situation, recovered, costs, margins))

    game = Game(situation.tastes, audience.truth, costs, situation.owner, lambda: progress(0, ""))
    rules = Rules(settings.step, settings.cap, settings.rule == "household", settings.max_rounds)
    study = _Study(situation, game, rules, candidates)
    progress(0.05, "solving the market without targeting")
    start = study.solve((), audience.truth, None)
    outcomes, found = study.outcomes(
        audience.known, start, published, within(progress, 0.05, 0.4), "solving the game"
    )
    by_history = list(_by_history(study, start, outcomes, within(progress, 0.4, 1)))

    profits, weight = _profits(outcomes), audience.truth.weight
    result = CouponsScenarioResult(
        summary="",
        goal="equilibrium",
        brands=situation.brands_used(wholesale, costs),
        category_share=settings.category_share,
        step=settings.step,
        cap=settings.cap,
        households=weight.sum(),
        households_with_coupon=weight[found.coupons.any(axis=1)].sum(),
        coupon_sizes=coupon_sizes(situation, found.coupons),
        by_history=by_history,
        expected_redemption=sum(outcomes[published].coupon_spend.values()),
        outcomes=list(outcomes.values()),
        targeting=study.names(published),
        value_of_targeting={situation.owners[owner]: _value(owner, profits) for owner in candidates},
        seller_revenue=[
            CouponsSellerOffer(buyers=study.names(buyers), revenue=revenue)
            for buyers, revenue in seller_revenues(profits)
        ],
    )
    result.summary = _summary(result)
    paid = found.wholesale + found.margins - found.coupons.max(axis=0)
    checks = [
        *game_checks(situation, result),
        *checks,
        *price_range_check(situation, np.where(found.coupons.any(axis=0), paid, np.inf)),
    ]
    return scenario_outcome(situation, result, checks, _decisions(study, found, published), found.coupons)


def _who_targets(situation: Situation) -> tuple[Group, Group]:
    """The owners who might target, and those who do in the published outcome."""
    settings, owners = situation.settings, situation.owners
    candidates = settings.candidates or owners
    if len(candidates) > MAX_CANDIDATES:
        raise InvalidInputError(
            f"There are {len(candidates)} owners, and every combination of who targets is solved for at most "
            f"{MAX_CANDIDATES}. Name those who might target in `candidates`."
        )
    published = settings.targeting
    if published is None:
        published = [settings.manufacturer] if settings.manufacturer else candidates
    if outside := [name for name in published if name not in candidates]:
        raise InvalidInputError(f"{outside[0]!r} is to target, so add it to `candidates`.")
    return tuple(sorted(map(owners.index, candidates))), tuple(sorted(map(owners.index, published)))


def _keyed(names: Sequence[str], values: Floats) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))


def _profits(outcomes: Mapping[Group, CouponsOutcome]) -> dict[Group, Floats]:
    return {
        group: np.array(list(outcome.manufacturer_profits.values())) for group, outcome in outcomes.items()
    }


def _value(owner: int, profits: Mapping[Group, Floats]) -> CouponsTargetingValue:
    alone, with_rivals, exclusive = worth_to(owner, profits)
    return CouponsTargetingValue(
        rival_does_not_target=alone, rival_targets=with_rivals, exclusive_or_rival_gets_it=exclusive
    )


def _by_history(
    study: _Study, start: Equilibrium, own: dict[Group, CouponsOutcome], progress: Progress
) -> Iterator[CouponsHistoryValue]:
    """A length at which the game is refused or does not settle is left out, and a check says so."""
    audience, owners, lengths = (
        study.situation.audience,
        study.situation.owners,
        study.situation.audience.lengths(),
    )
    for done, trips in enumerate(lengths):
        outcomes, known = own, audience.knowing(trips)
        if trips != study.situation.settings.history_trips and known is not audience.known:
            share = within(progress, done / len(lengths), (done + 1) / len(lengths))
            try:
                outcomes, _ = study.outcomes(known, start, None, share, "valuing lengths of history")
            except SolverError:
                continue
        if not all(outcome.converged for outcome in outcomes.values()):
            continue
        profits = _profits(outcomes)
        gains = {owner: worth_to(owner, profits)[0] for owner in study.candidates}
        yield CouponsHistoryValue(
            trips=trips,
            gain={owners[owner]: gain for owner, gain in gains.items()},
            gain_share={
                owners[owner]: gain / profits[()][owner] if profits[()][owner] > 0 else None
                for owner, gain in gains.items()
            },
            seller_revenue=seller_revenues(profits)[0][1],
        )


def _decisions(study: _Study, found: Equilibrium, published: Group) -> pl.DataFrame:
    """A row for each household and each brand whose owner targets; one row each if nobody does."""
    spend = takings(study.game, found).spend
    brands = np.flatnonzero(np.isin(study.game.owner, published)).tolist() or [0]
    rows = pl.concat(
        decision_rows(
            study.situation,
            offer,
            np.full(len(spend), j),
            found.coupons[:, j],
            expected_redemption=spend[:, j],
        )
        for offer, j in enumerate(brands, 1)
    )
    return rows[np.arange(rows.height).reshape(len(brands), -1).T.ravel()]


def _summary(result: CouponsScenarioResult) -> str:
    alone = ", ".join(
        f"{money(value.rival_does_not_target)} to {owner}"
        for owner, value in result.value_of_targeting.items()
    )
    best = result.seller_revenue[0]
    return (
        f"Being the only one to target is worth {alone} per period, once all prices have adjusted. A data "
        f"seller does best with {' and '.join(best.buyers)}{' alone' if len(best.buyers) == 1 else ''}, for "
        f"{money(best.revenue)}. The coupons are those when {who(result.targeting or [])}: they go with "
        "that outcome's shelf and wholesale prices, not with today's."
    )
