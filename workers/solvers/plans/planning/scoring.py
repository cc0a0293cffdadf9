"""What each plan is worth to each customer, how to rank plans, and what to offer."""

from dataclasses import dataclass, fields

import numpy as np

from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats, Ints
from workers.solvers.numerics.threads import Progress, blocks, map_threads, silent
from workers.solvers.plans.day import E0, KAPPA, LARGEST_QUOTA, B, E, G, M
from workers.solvers.plans.planning import cycle_totals
from workers.solvers.plans.planning.cycle_totals import DAYS, FEE, PACK_PRICE, PRICE, QUOTA

_ROWS_AT_ONCE = 128
_FAINT_TOLL = 1e-7  # below this, disutility over E is rounding error
HARMLESS_LOSS = 1e-3  # of usage
_FURTHEST_MODE = 1e5  # standard deviations from 0
_GRID_ERROR = 1e-5
_TIE = 1e-7  # of the amounts compared


def plan_terms(fee: float, quota: float | None, price: float | None, days: int) -> Floats:
    """A row of terms with no top-up. None is an unlimited quota, or a hard cap."""
    terms = np.zeros(cycle_totals.TERMS_WIDTH)
    terms[[FEE, DAYS]] = fee, days
    terms[[QUOTA, PRICE]] = (np.inf, 0.0) if quota is None else (quota, np.inf if price is None else price)
    return terms


@dataclass(frozen=True)
class Scores:
    """Expectations per cycle, in arrays of one shape."""

    cost: Floats
    """Infinite where a hard cap cuts usage and there is no price sensitivity to value the loss."""
    utility: Floats
    usage: Floats
    bill: Floats
    overage: Floats
    lost: Floats
    packs: Floats

    def arrays(self) -> list[Floats]:
        return [getattr(self, field.name) for field in fields(self)]

    def columns(self, which: slice) -> "Scores":
        return Scores(*(array[:, which] for array in self.arrays()))

    def rows(self, which: slice) -> "Scores":
        return Scores(*(array[which] for array in self.arrays()))

    def pick(self, columns: Ints) -> "Scores":
        """One column of each customer's row."""
        return Scores(*(array[np.arange(len(columns)), columns] for array in self.arrays()))


def with_largest_quota(habits: Floats, quotas: Floats) -> Floats:
    """Give habits that have none the largest of `quotas` on which the kappa term stays within 1."""
    quotas = quotas[np.isfinite(quotas)]
    trusted = np.where(np.abs(habits[:, [KAPPA]]) * quotas <= 1, quotas, 0).max(axis=1, initial=0)
    filled = habits.copy()
    filled[:, LARGEST_QUOTA] = np.where(np.isnan(habits[:, LARGEST_QUOTA]), trusted, habits[:, LARGEST_QUOTA])
    return filled


def score(habits: Floats, terms: Floats, progress: Progress = silent) -> Scores:
    """Score `terms` of shape (customers, plans, width), or (plans, width) if all face the same ones."""
    terms = np.broadcast_to(terms, (len(habits), *terms.shape[-2:]))
    plans = terms.shape[1]

    def run(block: slice) -> Floats:
        # Each distinct case is worked once: a current plan is often on the menu, and pooled habits are equal.
        cases = np.hstack(
            [habits[block].repeat(plans, axis=0), terms[block].reshape(-1, cycle_totals.TERMS_WIDTH)]
        )
        cases[:, habits.shape[1] + FEE] = 0
        _, firsts, case_of = np.unique(cases.view(f"V{cases[0].nbytes}")[:, 0], True, True)
        distinct = np.hsplit(cases[firsts], [habits.shape[1]])
        return cycle_totals.cycle_totals(distinct[0].copy(), distinct[1].copy())[case_of]

    parts = map_threads(run, blocks(len(habits), max(1, _ROWS_AT_ONCE // plans)), progress, "scoring plans")
    totals = np.concatenate(parts).reshape(len(habits), plans, -1)
    slope = np.abs(habits[:, M]) + np.abs(habits[:, G]) * terms[:, 0, DAYS]
    sound = np.isfinite(totals[..., [cycle_totals.REWARD, cycle_totals.USAGE]]).all(axis=(1, 2))
    if broken := np.count_nonzero(~sound | (slope > _FURTHEST_MODE * np.sqrt(habits[:, B]))):
        raise SolverError(
            f"The plans cannot be scored for {broken:,} customers: their usage hardly varies from day to "
            "day, or runs away over the cycle. Check `beta` and `gamma`, their units, and `cycle_days`."
        )
    return _in_money(habits, terms, totals)


def _in_money(habits: Floats, terms: Floats, totals: Floats) -> Scores:
    sensitivity, capped = habits[:, [E]], np.isinf(terms[..., PRICE])
    price = np.where(capped, 0.0, terms[..., PRICE])
    usage, excess, lost, packs = (
        np.maximum(totals[..., column], 0)
        for column in (cycle_totals.USAGE, cycle_totals.EXCESS, cycle_totals.LOST, cycle_totals.PACKS)
    )
    fixed = terms[..., FEE] + packs * terms[..., PACK_PRICE]
    bill = fixed + price * excess
    valued = np.where(capped, sensitivity > 0, sensitivity * price > _FAINT_TOLL * np.sqrt(habits[:, [B]]))
    with np.errstate(over="ignore"):
        cost = np.maximum(
            fixed + totals[..., cycle_totals.DISUTILITY] / np.where(valued, sensitivity, 1), bill
        )
    unvalued = np.where(capped & (lost > HARMLESS_LOSS * usage), np.inf, bill)
    return Scores(
        cost=np.where(valued, cost, unvalued),
        utility=totals[..., cycle_totals.REWARD] - (sensitivity - habits[:, [E0]]) * fixed,
        usage=usage,
        bill=bill,
        overage=np.clip(totals[..., cycle_totals.PASSED], 0, 1),
        lost=np.where(lost > _TIE * usage, lost, 0),
        packs=packs,
    )


def rank(scores: Scores, by: str, eta: Floats, held: Bools) -> Ints:
    """(customers, plans) Positions from the best. `held` marks a customer's current plan, which wins ties.

    Utility ignores money where `eta` is not positive, so those customers are ranked by cost.
    """
    if by == "expected_bill":
        key = scores.bill
    else:
        key = np.where((by == "expected_utility") & (eta[:, None] > 0), -scores.utility, scores.cost)
    unranked = np.isinf(key)
    key = np.where(held & ~unranked, key - _TIE * np.abs(np.where(unranked, 0, key)), key)
    return np.lexsort((scores.bill, ~held, np.where(unranked, scores.lost, 0), key))


def eta_bounds(
    utility: Floats, fee: Floats, rivals: Floats, fees: Floats, eta: Floats
) -> tuple[Floats, Floats]:
    """Eq. 26: the least and greatest eta at which a plan beats its rivals; infinite where there is none.

    `utility`, `fee` and `eta` are (customers,), `rivals` their utilities and `fees` theirs. Dividing by the
    difference in fees flips the inequality for a cheaper rival, and one of equal fee sets no bound.
    """
    dearer_by = fees - fee[:, None]
    lead = rivals - utility[:, None]
    lead[np.abs(lead) < _GRID_ERROR * (1 + np.abs(rivals))] = 0
    bound = eta[:, None] + lead / np.where(dearer_by == 0, 1, dearer_by)
    return np.where(dearer_by > 0, bound, -np.inf).max(axis=1), np.where(dearer_by < 0, bound, np.inf).min(
        axis=1
    )


@dataclass(frozen=True)
class Offers:
    """By customer. `plan` is -1 and the rest are 0 where staying is best for the firm."""

    plan: Ints
    discount: Floats
    gain: Floats


def best_offers(menu: Scores, now: Scores, unit_cost: float, most_off: Floats) -> Offers:
    """The plan of greatest margin that costs no more than today's once up to `most_off` is off its fee.

    Where today's cost has no money value, an offer must raise neither the bill nor the usage lost.
    """
    valued = np.isfinite(now.cost)[:, None]
    extra = np.where(valued, menu.cost, menu.bill) - np.where(valued, now.cost[:, None], now.bill[:, None])
    discount = np.clip(extra, 0, most_off)
    harmless = (extra <= most_off) & (valued | (menu.lost <= now.lost[:, None]))
    gain = menu.bill - discount - now.bill[:, None] - unit_cost * (menu.usage - now.usage[:, None])
    gain = np.where(harmless & (gain > _TIE * now.bill[:, None]), gain, 0)
    best, rows = gain.argmax(axis=1), np.arange(len(gain))
    made = gain[rows, best] > 0
    return Offers(np.where(made, best, -1), np.where(made, discount[rows, best], 0), gain[rows, best])
