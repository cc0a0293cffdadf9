"""Draw cycles of daily usage from the model (eq. 18). It shares no arithmetic with the kernels."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import expit, log_ndtr, logit, ndtri_exp

from workers.solvers.numerics.arrays import Floats
from workers.solvers.plans.cycles import History, single_plan_history
from workers.solvers.plans.day import E0, KAPPA, LARGEST_QUOTA, M0, ZERO, B, E, G, M
from workers.solvers.plans.planning.cycle_totals import (
    DAYS,
    FEE,
    PACK,
    PACK_BELOW,
    PACK_CHANCE,
    PACK_DAYS,
    PRICE,
    QUOTA,
    TERMS_WIDTH,
)
from workers.solvers.plans.planning.scoring import plan_terms

PAPER_HABIT = np.array([0.036, 0.0025, 0.001, 0.3332, 0.0007, 0.05, 0.018, 0.00125, 0.0005, 0.1666, np.inf])
"""The parameters of the paper's section 4.1."""

PAPER_REFERENCE = np.append(PAPER_HABIT[M0 : E0 + 1], PAPER_HABIT[ZERO])

MENU = {"small": (15.0, 300.0, 0.55), "medium": (25.0, 600.0, 0.55), "large": (35.0, 1000.0, 0.3)}
"""Fee, quota and overage price."""


@dataclass(frozen=True)
class Paths:
    """(cycles, days)"""

    usage: Floats
    remaining: Floats
    """At the start of the day, after any top-up."""
    top_up: Floats


def _log_between(low: Floats, high: Floats) -> Floats:
    """log(Phi(high) - Phi(low)), worked in whichever tail keeps its digits."""
    flip = low > 0
    near, far = log_ndtr(np.where(flip, -low, high)), log_ndtr(np.where(flip, -high, low))
    return np.asarray(near + np.log(-np.expm1(np.minimum(far - near, 0))))


def _pieces(
    sums: Floats, remaining: Floats, left: int, price: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The centres of the two Gaussian pieces of J in standard units, and their log masses."""
    root, priced = np.sqrt(sums[:, B]), np.isfinite(price) & np.isfinite(remaining)
    x, c = remaining * root, (sums[:, M] + sums[:, G] * left) / root
    toll = sums[:, E] * np.where(priced, price, 0) / root
    lower = c**2 / 2 + _log_between(-c, x - c)
    upper = (c - toll) ** 2 / 2 + toll * np.where(priced, x, 0) + log_ndtr(c - toll - x)
    return c, c - toll, lower - np.log(root), np.where(priced, upper, -np.inf) - np.log(root)


def _one_day(habits: Floats, remaining: Floats, left: int, price: Floats, rng: np.random.Generator) -> Floats:
    inside, beyond, lower, upper = _pieces(habits, remaining, left, price)
    log_mass = np.logaddexp(lower, upper)
    log_reference = np.logaddexp(*_pieces(habits[:, M0 : E0 + 1], remaining, left, price)[2:])
    idle_reward = np.where(
        habits[:, KAPPA] == 0, 0, habits[:, KAPPA] * np.minimum(remaining, habits[:, LARGEST_QUOTA])
    )
    chance_of_none = expit(logit(habits[:, ZERO]) + idle_reward - log_mass + log_reference)
    idle, piece, place = rng.random((3, len(habits)))
    root, passes = np.sqrt(habits[:, B]), piece < np.exp(upper - log_mass)
    centre, x = np.where(passes, beyond, inside), remaining * root
    low, high = np.where(passes, x, 0) - centre, np.where(passes, np.inf, x) - centre
    flip = low > 0
    log_place = np.logaddexp(log_ndtr(np.where(flip, -high, low)), np.log1p(-place) + _log_between(low, high))
    drawn = np.clip(np.where(flip, -1, 1) * ndtri_exp(np.minimum(log_place, -1e-16)), low, high)
    usage = np.clip((centre + drawn) / root, 0, np.where(passes, np.inf, remaining))
    return np.where((idle < chance_of_none) | np.isinf(log_mass), 0.0, usage)


def simulate(habits: Floats, terms: Floats, rng: np.random.Generator) -> Paths:
    """One cycle for each row of `habits`. `terms` is one row for all, or one each of equal days."""
    terms = np.broadcast_to(terms, (len(habits), TERMS_WIDTH))
    days, remaining = int(terms[0, DAYS]), terms[:, QUOTA]
    usage, at_start, top_up = np.zeros((3, len(habits), days))
    for day, left in enumerate(range(days, 0, -1)):
        may_buy = (remaining <= terms[:, PACK_BELOW]) & (left >= terms[:, PACK_DAYS])
        top_up[:, day] = terms[:, PACK] * (may_buy & (rng.random(len(habits)) < terms[:, PACK_CHANCE]))
        at_start[:, day] = remaining = remaining + top_up[:, day]
        # A piece with no mass has a log of minus infinity, and its draws are not used.
        with np.errstate(divide="ignore", invalid="ignore"):
            usage[:, day] = _one_day(habits, remaining, left, terms[:, PRICE], rng)
        remaining = np.maximum(remaining - usage[:, day], 0)
    return Paths(usage, at_start, top_up)


def simulate_history(
    habits: Floats, cycles: int, rng: np.random.Generator, quota: float = 600.0, price: float = 0.55
) -> History:
    """Cycles of 30 days for each row of `habits`, by default on the paper's plan."""
    usage = simulate(habits.repeat(cycles, axis=0), plan_terms(0, quota, price, 30), rng).usage
    return single_plan_history(usage.reshape(len(habits), cycles, -1), quota, price)


def varied_habits(customers: int, spread: float, rng: np.random.Generator) -> Floats:
    """The paper's customer, with each sum scaled by its own log-normal factor of this standard deviation."""
    habits = np.tile(PAPER_HABIT, (customers, 1))
    habits[:, : E + 1] *= np.exp(spread * rng.standard_normal((customers, 4)))
    habits[:, M0 : E0 + 1] = habits[:, : E + 1] / 2
    return habits


def simulate_panel(
    habits: Floats,
    months: int,
    rng: np.random.Generator,
    menu: dict[str, tuple[float, float, float]] = MENU,
    first_id: int = 1,
) -> pl.DataFrame:
    """A `usage` panel of calendar months from January 2025, with each customer on a random plan of `menu`."""
    customers, choice = len(habits), rng.integers(len(menu), size=len(habits))
    terms = np.zeros((customers, TERMS_WIDTH))
    terms[:, [FEE, QUOTA, PRICE]] = np.array(list(menu.values()))[choice]
    openings = (np.datetime64("2025-01") + np.arange(months + 1)).astype("M8[D]")
    cycles = []
    for length in np.diff(openings).astype(int):
        terms[:, DAYS] = length
        cycles.append(simulate(habits, terms, rng).usage)
    dates = np.arange(openings[0], openings[-1])
    who = np.arange(customers).repeat(len(dates))
    return pl.DataFrame(
        {
            "customer": pl.Series(np.arange(first_id, first_id + customers)).cast(pl.String).gather(who),
            "date": np.tile(dates, customers),
            "usage": np.hstack(cycles).ravel(),
            "quota": terms[who, QUOTA],
            "overage_price": terms[who, PRICE],
            "plan": pl.Series(list(menu)).gather(choice[who]),
            "fee": terms[who, FEE],
        }
    ).with_columns(pl.col("quota", "overage_price").replace(np.inf, None))
