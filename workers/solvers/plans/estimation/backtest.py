"""Refit without each customer's last cycles, and forecast those in four ways."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import stdtrit

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.misses import Misses
from workers.solvers.numerics.threads import Progress, silent, within
from workers.solvers.plans.cycles import POSITIVE, History
from workers.solvers.plans.estimation import trend
from workers.solvers.plans.estimation.estimate import Method, estimate
from workers.solvers.plans.estimation.groups import Groups, evenly
from workers.solvers.plans.planning import repricing
from workers.solvers.plans.planning.cycle_totals import DAYS, PRICE, QUOTA, TERMS_WIDTH
from workers.solvers.plans.planning.scoring import score

MAX_CUSTOMERS = 1_000
MAX_HELD_OUT = 6
RECENT_CYCLES = 3
_LEAST_GAIN = 0.04  # of the mean squared error
_NO_ERROR = 1e-3  # of the mean squared error: under it, which is smaller means little

Better = Literal["model", "past_cycles", "tie"]


@dataclass(frozen=True)
class Errors:
    usage_mae: float
    usage_rmse: float
    bill_mae: float
    bill_rmse: float
    chosen_bill: float | None


@dataclass(frozen=True)
class Backtest:
    customers: int
    cycles: int
    better: Better
    """Of the daily model and all past cycles."""
    winner: str
    """The name of one of the four that follow."""
    model: Errors
    trend: Errors
    recent_cycles: Errors
    past_cycles: Errors
    range_coverage: float


class _Forecast(NamedTuple):
    usage: Floats
    bill: Floats
    """For each held-out cycle, on its own terms."""
    menu: Floats | None
    """(customers, plans) expected bills."""


def supported_horizon(whole: Ints) -> int:
    """From each customer's count of whole cycles. The backtest forecasts a third of them from the other two,
    so a forecast is tested to half the length of its history. Beyond a year, the plan can be chosen again."""
    return int(np.clip(np.median(whole) // 2, 1, 12))


def _split(history: History) -> tuple[Ints, Ints, Ints]:
    """The tested customers; their last third of whole cycles; and all their cycles before those."""
    whole = np.flatnonzero(history.whole)
    owner = history.customer[whole]
    count = np.bincount(owner, minlength=history.customers)
    tested = evenly(np.flatnonzero(count >= 2), MAX_CUSTOMERS)
    is_late = repricing.cycles_since(owner) < np.clip(count // 3, 1, MAX_HELD_OUT)[owner]
    held_out = whole[is_late & np.isin(owner, tested)]
    cutoff = np.zeros(history.customers, np.int64)
    cutoff[tested] = held_out[np.searchsorted(history.customer[held_out], tested)]
    return tested, held_out, np.flatnonzero(np.arange(len(history.customer)) < cutoff[history.customer])


def backtest(
    history: History,
    fit_of_customer: Ints,
    method: Method,
    menu: Floats | None,
    independent: bool = True,
    hindsight: trend.Dynamics | None = None,
    progress: Progress = silent,
) -> Backtest | None:
    """`menu` holds the terms of the plans to choose among. None if there is nothing to hold out or to fit.

    `independent` says that days look independent, as the daily model assumes. `hindsight` is fitted to all
    cycles. What all customers did together is one observation, however many they are, so a forecast that
    beats the trend only by luck in that, as in a season too young to learn, does not displace it.
    """
    tested, held_out, training = _split(history)
    if not history.tallies[training, POSITIVE].any():
        return None
    fit_of = np.zeros(history.customers, np.int64)
    fit_of[tested] = np.unique(fit_of_customer[tested], return_inverse=True)[1]
    habits = estimate(Groups.of(history, training, fit_of), method, within(progress, 0, 0.3)).habits[
        fit_of[tested]
    ]

    owner, actual = np.searchsorted(tested, history.customer[held_out]), history.total[held_out]
    terms = np.zeros((len(held_out), TERMS_WIDTH))
    terms[:, QUOTA], terms[:, DAYS] = history.quota[held_out], history.length[held_out]
    terms[:, PRICE] = history.price[held_out]
    forecast = score(habits[owner], terms[:, None], within(progress, 0.3, 0.7))

    past = training[history.whole[training]]
    cycles = trend.cycles_of(history, past, np.searchsorted(tested, history.customer[past]), len(tested))
    recent = repricing.cycles_since(cycles.owner) < RECENT_CYCLES
    months = history.opened[held_out].astype("M8[D]").astype("M8[M]").astype(np.int64)
    dynamics = trend.fit_dynamics(cycles)
    expected = {
        "model": _Forecast(forecast.usage[:, 0], forecast.bill[:, 0], None),
        "trend": _trend_forecast(cycles, dynamics, owner, months, terms, menu),
        "recent_cycles": _past_forecast(cycles.daily[recent], cycles.owner[recent], owner, terms, menu),
        "past_cycles": _past_forecast(cycles.daily, cycles.owner, owner, terms, menu),
    }
    if menu is not None:
        expected["model"] = expected["model"]._replace(
            menu=score(habits, menu, within(progress, 0.7, 1)).bill
        )
    bill, per_day = repricing.bills(actual, terms), actual / terms[:, DAYS]
    errors = {name: (one.usage - actual, one.bill - bill) for name, one in expected.items()}
    told = _trend_forecast(cycles, dynamics.told(hindsight or dynamics), owner, months, terms, None)
    errors["told"] = told.usage - actual, told.bill - bill
    clusters = owner if len(tested) > 1 else np.arange(len(owner))

    def leads(first: str, second: str) -> list[int]:
        return [
            _lead(ours, theirs, clusters) for ours, theirs in zip(errors[first], errors[second], strict=True)
        ]

    def lead(first: str, second: str) -> int:
        return min(sum(leads(first, other)) for other in [second, *["told"] * (second == "trend")])

    def summary(name: str) -> Errors:
        by = expected[name].menu
        chosen = (
            None if menu is None or by is None else repricing.bills(actual, menu[by.argmin(axis=1)[owner]])
        )
        used, billed = map(Misses.of, errors[name])
        chosen_bill = None if chosen is None else float(chosen.mean())
        return Errors(used.mae, used.rmse, billed.mae, billed.rmse, chosen_bill)

    winner = "trend"
    for simpler in ("recent_cycles", "past_cycles"):
        winner = simpler if lead(simpler, winner) > 0 else winner
    # On a tie the daily model wins only where its premise holds, as its chance of overage rests on that.
    winner = "model" if lead("model", winner) > -independent else winner
    paper, (low, high) = (
        leads("model", "past_cycles"),
        repricing.ranges(cycles.daily, cycles.owner, len(tested)),
    )
    return Backtest(
        customers=len(tested),
        cycles=len(held_out),
        better="model" if min(paper) > 0 else "past_cycles" if sum(paper) < 0 else "tie",
        winner=winner,
        range_coverage=float(np.mean((low[owner] <= per_day) & (per_day <= high[owner]))),
        **{name: summary(name) for name in expected},
    )


def _trend_forecast(
    cycles: trend.Cycles,
    dynamics: trend.Dynamics,
    owner: Ints,
    months: Ints,
    terms: Floats,
    menu: Floats | None,
) -> _Forecast:
    first = months[np.searchsorted(owner, np.arange(cycles.customers))]
    steps = np.minimum(months - first[owner], MAX_HELD_OUT - 1)
    outlook = trend.Outlook(cycles, dynamics)
    paths = outlook.paths(np.arange(cycles.customers), first, int(steps.max()) + 1)
    usage = paths[owner, :, steps] * terms[:, [DAYS]]
    usage = np.where(np.isinf(terms[:, [PRICE]]), np.minimum(usage, terms[:, [QUOTA]]), usage)
    bills = [
        repricing.bills(paths * plan[DAYS], plan).mean(axis=(1, 2)) for plan in (() if menu is None else menu)
    ]
    own = repricing.bills(usage, terms[:, None]).mean(axis=1)
    return _Forecast(usage.mean(axis=1), own, np.column_stack(bills) if bills else None)


def _past_forecast(
    daily: Floats, past_owner: Ints, owner: Ints, terms: Floats, menu: Floats | None
) -> _Forecast:
    bills = [
        repricing.means(repricing.bills(daily * plan[DAYS], plan), past_owner, int(past_owner[-1]) + 1)
        for plan in (() if menu is None else menu)
    ]
    return _Forecast(
        *_repriced_forecast(daily, past_owner, owner, terms), np.column_stack(bills) if bills else None
    )


def _repriced_forecast(daily: Floats, past_owner: Ints, owner: Ints, terms: Floats) -> tuple[Floats, Floats]:
    """For each held-out cycle, the mean usage and bill of its owner's past cycles at its length and terms."""
    first, count = np.searchsorted(past_owner, owner), np.bincount(past_owner)[owner]
    case = np.arange(len(owner)).repeat(count)
    usage = daily[first[case] + repricing.cycles_since(case)] * terms[case, DAYS]
    usage = np.where(np.isinf(terms[case, PRICE]), np.minimum(usage, terms[case, QUOTA]), usage)
    return repricing.means(usage, case, len(owner)), repricing.means(
        repricing.bills(usage, terms[case]), case, len(owner)
    )


def _lead(model: Floats, past: Floats, clusters: Ints) -> int:
    """1 or -1 if the model's squared error is clearly lower or higher, else 0.

    It must be so in total, and by a paired t-test at 5% on the gains or, as one large customer can swamp
    those, on the relative gains.
    """
    ours, theirs = (repricing.means(errors**2, clusters, int(clusters[-1]) + 1) for errors in (model, past))
    total = float(theirs.sum() - ours.sum())
    if len(ours) < 2 or abs(total) <= _LEAST_GAIN * theirs.sum():
        return 0
    gain = np.sign(total) * (theirs - ours)
    relative = gain / np.maximum(theirs + ours, _NO_ERROR * (theirs + ours).mean())
    critical = stdtrit(len(gain) - 1, 0.975) / np.sqrt(len(gain))
    return int(np.sign(total)) if any(by.mean() > critical * by.std(ddof=1) for by in (gain, relative)) else 0
