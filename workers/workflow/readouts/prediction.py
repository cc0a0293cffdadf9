"""What the published plans expected to gain over their control group, within the periods read.

Only direct effort counts, since both groups meet the same mass spend and price. Effects that the model
expects after the last period read are left out, as they are from the measurement.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from app.engines.portfolio.exploration_design import margin_of
from app.engines.portfolio.policy import Serving
from app.experiments.assignments import Plan
from app.experiments.readouts import ReadoutInterval
from app.store import records, tables
from app.store.records import Record
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.intervals import Z95
from workers.workflow.readouts.trial import Trial

_ADDED = ("added_sales", "added_sales_now")
_USUAL = ("usual", "usual_added_sales", "usual_added_sales_now")
CLAIM_COLUMNS = (*_ADDED, *_USUAL)
_MOST_CARRIED = 0.9


@dataclass(frozen=True)
class _Claim:
    """One period's decisions against the control group's, summed over all of a plan's customers."""

    cost: float
    sales: float
    sales_now: float
    doubt: float
    """Half the width of the interval of `sales`."""
    later: Floats
    """The share of the later sales that has come after 0, 1, ... periods."""
    arrived: Floats
    """The same for all the sales of a plan's effort."""
    margin: float


@dataclass(frozen=True)
class Prediction:
    """Profit per customer, from the start to each period of the window."""

    start: int
    profit: Floats
    doubt: Floats
    to_come: float
    """What the same decisions are expected to bring after the last period read."""

    def until(self, period: int) -> ReadoutInterval:
        middle, half = self.profit[period - self.start], self.doubt[period - self.start]
        return ReadoutInterval(estimate=middle, low=middle - half, high=middle + half)


def predict(trial: Trial, margin: float) -> Prediction | None:
    read, window = trial.ledger.periods, trial.ledger.window
    spells = {period: spell for period, spell in trial.spells.items() if period in read}
    if read[0] not in spells:
        return None
    against_usual = trial.publications[-1]["holdout_gets"] == "current_practice"
    names = {spell.publication["scenario"] for spell in spells.values()}
    claims = {name: _claim(trial.plans[name], against_usual, len(window)) for name in names}
    profit, doubt, in_the_end = np.zeros(len(window)), np.zeros(len(window)), 0.0
    for period, spell in spells.items():
        if (claim := claims[spell.publication["scenario"]]) is None:
            return None
        since, ages = slice(period - window.start, None), slice(window.stop - period)
        sales = claim.sales_now + (claim.sales - claim.sales_now) * claim.later[ages]
        profit[since] += (margin * sales - claim.cost) / trial.ledger.size
        doubt[since] += margin * claim.doubt * claim.arrived[ages] / trial.ledger.size
        in_the_end += (margin * claim.sales - claim.cost) / trial.ledger.size
        if exploring := spell.publication["exploration"]:
            spent = exploring["spend_change"] / trial.sizes[1]
            earned = margin / claim.margin * (spent - exploring["cost"] / trial.sizes[1])
            profit[since] += earned * claim.arrived[ages] - spent
            in_the_end += earned - spent
    return Prediction(window.start, profit, doubt, float(in_the_end - profit[read[-1] - window.start]))


def _claim(plan: Plan, against_usual: bool, periods: int) -> _Claim | None:
    if not isinstance(serving := plan.serving, Serving):
        return None
    needed = [*_ADDED, *(_USUAL if against_usual else ()), *plan.channels]
    rows = pl.concat(plan.decisions(["customer", *needed]))
    if any(name not in rows.columns or rows[name].null_count() == rows.height for name in needed):
        return None
    with plan.database.read() as connection:
        scenario = records.get(connection, tables.scenarios, plan.id)
        fitted = records.get(connection, tables.models, scenario["model"])
    persistence = (fitted["parameters"] or {}).get("persistence")
    model = fitted["result"] | ({} if persistence is None else {"persistence": persistence})
    if (margin := margin_of(scenario)) <= 0:
        return None
    cost = sum(one.cost_scale * float((rows[one.name] ** one.cost_power).sum()) for one in serving.channels)
    sales, now = (float(rows[name].sum()) for name in _ADDED)
    at_once = now / sales if sales else 1.0
    later = _later_share(model, at_once, periods)
    arrived = np.abs(at_once + (1 - at_once) * later)
    doubt = abs(sales) * _relative_doubt(model)
    if against_usual:
        first = serving.channels[0]
        alone = len(serving.channels) == 1
        cost -= (
            first.cost_scale * float((rows["usual"] ** first.cost_power).sum())
            if alone
            else float(rows["usual"].sum())
        )
        sales, now = (
            sales - float(rows["usual_added_sales"].sum()),
            now - float(rows["usual_added_sales_now"].sum()),
        )
        stated = scenario["result"]["evidence"].get("coming_period")
        doubt = (
            (stated["high"] - stated["low"]) / 2 / margin if stated else abs(sales) * _relative_doubt(model)
        )
    return _Claim(cost, sales, now, doubt, later, arrived, margin)


def _direct_returns(model: Record) -> list[Record]:
    return [one for one in model.get("channels") or () if one["kind"] == "direct" and one["return"]]


def _later_share(model: Record, at_once: float, periods: int) -> Floats:
    """By the model's own lags where it has them, and else at a steady rate."""
    later = np.zeros(periods)
    whole = 0.0
    for channel in _direct_returns(model):
        sales = channel["spend"] * np.cumsum([0, *channel["lags"][1:]])
        later, whole = later + sales[np.minimum(np.arange(periods), len(sales) - 1)], whole + sales[-1]
    if whole:
        # Lags of both signs can nearly cancel, and a share of their sum then means little.
        return np.clip(later / whole, -1, 2)
    persistence = (model.get("coefficients") or {}).get("persistence")
    carried = persistence["estimate"] if persistence else model.get("persistence", 1 - at_once)
    return np.asarray(1 - np.clip(carried, 0, _MOST_CARRIED) ** np.arange(periods))


def _relative_doubt(model: Record) -> float:
    """Half the width of the interval of effort's return, as a share of it; 0 for a supplied model."""
    channels = _direct_returns(model)
    if size := sum(one["spend"] * abs(one["return"]["estimate"]) for one in channels):
        return float(
            sum(one["spend"] * (one["return"]["high"] - one["return"]["low"]) for one in channels) / 2 / size
        )
    effort = (model.get("coefficients") or {}).get("effort") or {}
    return (
        float(Z95 * (effort.get("std_error") or 0) / abs(effort["estimate"]))
        if effort.get("estimate")
        else 0.0
    )
