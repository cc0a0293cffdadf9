"""Where an equilibrium leads: simulated paths, and how a gain moves with the estimates."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from workers.solvers.brand.estimation.shapes import Shape, halved
from workers.solvers.brand.planning.equilibrium import Equilibrium
from workers.solvers.brand.planning.game import Game
from workers.solvers.brand.planning.stage import Stage
from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.threads import Progress, silent

MAX_HORIZON = 300
NEGLIGIBLE_WEIGHT = 0.002


@dataclass(frozen=True)
class Paths:
    """Every array begins (periods, paths)."""

    quarters: Ints
    """Or periods of the calendar, for a game that has one."""
    equity: Floats
    actions: Floats
    shares: Floats


@dataclass(frozen=True)
class Draws:
    """Estimates drawn from their sampling distribution, (draws, brands); carryover is (draws, 1)."""

    carryover: Floats
    advertising_effect: Floats
    promotion_now: Floats
    """On this period's utility, directly and through equity."""
    promotion_next: Floats
    """On next period's equity."""
    shape: Floats = field(default_factory=lambda: np.array([Shape()]))
    """(draws, 3) the fields of each draw's `Shape`, its unit being a multiple of the market's."""

    def advertised(self, spend: Floats, today: Floats) -> Iterator[Floats]:
        """Period by period, the utility that `spend` (periods, brands) adds to `today`'s, both in units."""
        unit, in_stock, delayed = self.shape.T[..., None]
        kept = np.where(delayed, halved(self.carryover), self.carryover)
        first = second = np.where(in_stock, today / unit, np.log1p(today / unit))
        for spent in spend:
            first = kept * first + (1 - kept) * np.where(in_stock, spent / unit, np.log1p(spent / unit))
            second = np.where(delayed, kept * second + (1 - kept) * first, first)
            change = np.where(in_stock, np.log1p(second), second) - np.log1p(today / unit)
            yield self.advertising_effect / (1 - self.carryover) * change


def follow(
    equilibrium: Equilibrium, equity: Floats, quarters: Ints, shocks: Floats, progress: Progress = silent
) -> Paths:
    """Play from states (paths, brands) through standard normal shocks (periods, paths, brands)."""
    game = equilibrium.game
    steps = []
    for period, shock in enumerate(shocks):
        progress(period / len(shocks), "simulating paths")
        now = game.season_after(quarters, period)
        found = equilibrium.decide(equity, now, equilibrium.globally)
        steps.append((now, equity, found.actions, found.shares))
        equity = game.following(equity, found.actions) + game.market.equity_sd * shock
    return Paths(*(np.array(part) for part in zip(*steps, strict=True)))


def gain_deviations(
    equilibrium: Equilibrium, equity: Floats, quarter: int, today: Floats, draws: Draws, progress: Progress
) -> Floats:
    """How far the gain over keeping `today`'s actions moves under each draw, (draws, brands).

    The planned spend stays as it is, and so do sales at today's spend, which the data pin down.
    """
    game, market = equilibrium.game, equilibrium.game.market
    horizon = min(MAX_HORIZON, int(np.log(NEGLIGIBLE_WEIGHT) / np.log(max(game.discount, 1e-9))) + 1)
    plan = follow(equilibrium, equity[None], np.array([quarter]), np.zeros((horizon, 1, 1)), progress)
    on_advertising, on_promotion = game.push(np.eye(2)[:, None, :])
    promotion_now = market.promotion_coefficient + on_promotion
    drawn_stock, stock = np.zeros_like(draws.promotion_now), np.zeros(game.n_brands)
    total = np.zeros_like(drawn_stock)
    advertised = draws.advertised(np.expm1(plan.actions[:, 0, :, 0]), np.expm1(today[:, 0]))
    for period, lift in enumerate(advertised):
        progress(period / horizon, "measuring uncertainty")
        x, promotion = (plan.actions[period, 0] - today).T
        error = drawn_stock - stock + lift - on_advertising * x
        error += (draws.promotion_now - promotion_now) * promotion
        states = plan.equity[period] + np.vstack([error, np.zeros(game.n_brands)])
        profits = _profits(game, int(plan.quarters[period, 0]), states, plan.actions[period, 0])
        total += game.discount**period * (profits[:-1] - profits[-1])
        drawn_stock = draws.carryover * drawn_stock + draws.promotion_next * promotion
        stock = market.carryover * (stock + on_advertising * x + on_promotion * promotion)
    return total


def _profits(game: Game, quarter: int, equity: Floats, actions: Floats) -> Floats:
    stage = Stage.last(game, quarter % len(game.season_effects))
    return stage.evaluate(equity, np.broadcast_to(actions, (len(equity), *actions.shape))).values
