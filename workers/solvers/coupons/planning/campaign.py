"""A manufacturer's coupons at fixed prices: each household gets none, or one coupon on one own brand.

An option's gain is over all the firm's brands and net of every redemption, so it counts the sales taken
from its other brands and the coupons used by people who would have bought anyway.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from workers.solvers.coupons.planning.knapsack import Assignment, Knapsack
from workers.solvers.coupons.planning.market import Households, Tastes
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats, Ints

MAX_OPTIONS = 5000

_TIGHTENINGS = 30


def whole_steps(amount: float, step: float) -> int:
    """How many steps fit, forgiving the rounding by which 0.3 / 0.05 falls short of 6."""
    return math.floor(amount / step + 1e-9)


def face_values(steps: Floats | Ints, step: float) -> Floats:
    """Multiples of the step as people write them: 0.15, not 0.15000000000000002."""
    values: Floats = np.round(steps * step, 9 - math.floor(math.log10(step)))
    return values


@dataclass(frozen=True)
class Menu:
    """The options; the first is no coupon. `margins` is (brands,), and 0 for rivals' brands."""

    prices: Floats
    margins: Floats
    brand: Ints
    coupon: Floats

    @classmethod
    def build(cls, prices: Floats, margins: Floats, own: Ints, step: float, cap: float | None) -> Self:
        """Coupons stop at the price, and at the margin, beyond which every sale would lose money."""
        largest = np.minimum(np.minimum(margins[own], prices[own]), math.inf if cap is None else cap)
        counts = [max(whole_steps(amount, step), 0) for amount in largest]
        if sum(counts) > MAX_OPTIONS:
            raise SolverError(
                f"A step of {step:g} makes {sum(counts):,} different coupons, and the limit is "
                f"{MAX_OPTIONS:,}. Raise `step` or lower `cap`."
            )
        steps = np.concatenate([[0], *(np.arange(1, count + 1) for count in counts)])
        return cls(prices, margins, np.concatenate([own[:1], own.repeat(counts)]), face_values(steps, step))

    def only(self, options: Ints) -> Self:
        return replace(self, brand=self.brand[options], coupon=self.coupon[options])

    def effects(self, tastes: Tastes) -> "Effects":
        options = np.arange(len(self.brand))
        cuts = np.zeros((len(options), len(self.prices)))
        cuts[options, self.brand] = self.coupon
        before, after = tastes.shares(self.prices), tastes.shares(self.prices - cuts)
        sold_before, sold = before[:, self.brand], after[options, :, self.brand].T
        spend = sold * self.coupon
        change = ((after - before) @ self.margins).T
        gain = change - spend
        gain[np.abs(gain) < 1e-13 * np.abs(self.margins).max()] = 0
        return Effects(
            before @ self.margins,
            gain,
            spend,
            np.minimum(sold_before, sold) * self.coupon,
            (sold - sold_before) * self.margins[self.brand] - change,
        )


@dataclass(frozen=True)
class Effects:
    """Per trip. `baseline` is the profit without coupons, (segments,); the rest are (segments, options)."""

    baseline: Floats
    gain: Floats
    spend: Floats
    spend_on_existing_buyers: Floats
    cannibalised: Floats


def plan(known: Knapsack, truth: Knapsack, budget: float | None) -> Assignment:
    """Choose by what is `known` of the households, while keeping to the budget under the `truth` too."""
    first = assignment = known.solve(budget)
    if budget is None or known is truth:
        return first
    allowed = budget
    for attempt in range(_TIGHTENINGS):
        if (spent := truth.spends(assignment.choice).sum()) <= budget:
            break
        planned = min(allowed, known.spends(assignment.choice).sum())
        allowed = max(planned * (budget / spent - 1e-6 * 4**attempt), 0.0)
        assignment = known.solve(allowed)
    forgone = known.gains(first.choice).sum() - known.gains(assignment.choice).sum()
    return replace(assignment, gap=max(first.gap + forgone, 0.0))


def best_blanket(truth: Knapsack, budget: float | None) -> int:
    """The best option to give everyone."""
    gain, spend = truth.for_everyone()
    return int(np.where(spend <= (math.inf if budget is None else budget), gain, -np.inf).argmax())


def mass_by_option(households: Households, choice: Ints, options: int) -> Floats:
    """(segments, options): times any of the `Effects`, and summed, it gives the campaign's total."""
    return np.array([np.bincount(choice, column, options) for column in households.mass.T], dtype=np.float64)
