"""How large a control group and an exploration a plan needs, judged by the noise in its own panel."""

from dataclasses import dataclass
from math import sqrt

import numpy as np
import polars as pl

from app.engines.portfolio.exploration_design import margin_of
from app.experiments import looks, periods
from app.experiments.assigning import EXPLORING_ENGINE
from app.experiments.assignments import Plan
from app.experiments.designing import exploration
from app.experiments.terms import HoldoutGets, Terms
from app.panels.calendar import Calendar
from app.panels.table import Layout
from app.store import bundles, panels, publications, records, tables
from app.store.database import Database
from app.store.records import Record
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Schema
from app.vocabulary.wording import counted
from app.web.policy_answers import serving_engines

_HOLDOUTS = (0.02, 0.05, 0.1, 0.2, 0.3)
_EXPLORES = (0.02, 0.05, 0.1)
_USUAL_SHARE = 0.1
_HOLDOUT_WAIT, _EXPLORE_WAIT, _LONGEST_WAIT = 6, 3, 24
_RETURN_PERIODS = 3
_ROWS_SAMPLED = 1_000_000
_DESIGN_SAMPLE = 3_000


class HoldoutReach(Schema):
    """What one size of control group could show."""

    holdout: float
    """Its share of customers."""
    periods: int
    """The periods until it would find the predicted gain, or 6 if that takes over 24."""
    by: str
    """The last of those periods."""
    detectable: float
    """The least gain that it would then find four times in five, in profit per customer and period."""


class ExploreReach(Schema):
    """What one share of exploration could show."""

    explore: float
    """That share."""
    periods: int
    """The periods until it would tell effort that pays its way from effort that does nothing, or 6 if that
    takes over 24."""
    by: str
    """The period by which those draws have had three periods to act."""
    detectable: float
    """The least return that it would then find four times in five, in margin per unit spent."""
    cost: float
    """The profit that it gives up, in currency per period."""


class SuggestedShares(Schema):
    summary: str
    """The suggestion, in words."""
    holdout: float
    """The share to hold out."""
    holdout_gets: HoldoutGets
    """What to give them."""
    explore: float
    """The share to explore."""
    predicted: float | None = None
    """The model's gain over current practice, in profit per customer and period."""
    holdouts: list[HoldoutReach]
    """Each size considered; none where there is no panel of sales to judge the noise by."""
    explores: list[ExploreReach]
    """Likewise."""


@dataclass(frozen=True)
class _Noise:
    """The variance of one customer's profit that earlier sales leave: each period's own, and what lasts."""

    passing: float
    lasting: float

    def per_period(self, periods: int) -> float:
        return self.passing / periods + self.lasting


def suggest(database: Database, scenario_id: str) -> SuggestedShares:
    with database.read() as connection:
        scenario = records.get(connection, tables.scenarios, scenario_id)
        publications.require_result(scenario)
        records.require_whole(scenario)
        fitted_on = records.get(connection, tables.models, scenario["model"], brief=True)["panel"]
        panel = records.get(connection, tables.panels, fitted_on) if fitted_on else None
        customers = bundles.table_sizes(connection, scenario["bundle"])["decisions"]
    if scenario["engine"] not in serving_engines():
        raise InvalidInputError(
            f"`{scenario['engine']}` makes no decisions per customer, so it has no control group."
        )
    explores = scenario["engine"] == EXPLORING_ENGINE
    layout = Layout.model_validate(panel["layout"]) if panel and explores else None
    noise = (
        _noise(database, panel, periods.length_of(layout), margin_of(scenario)) if panel and layout else None
    )
    if not (noise and layout and layout.calendar and customers):
        return SuggestedShares(
            summary="Hold out 10%. With no panel of sales over several periods, what that can detect is not "
            "known "
            "yet: the first read-out will say.",
            holdout=_USUAL_SHARE,
            holdout_gets="nothing",
            explore=0,
            holdouts=[],
            explores=[],
        )
    calendar = periods.Clock.starting(layout.calendar, periods.length_of(layout), None).calendar
    claim = scenario["result"]["evidence"].get("coming_period")
    predicted = claim["estimate"] / customers if claim else None
    sought = abs(predicted or 0)
    holdouts = [_holdout_reach(share, customers, noise, sought, calendar) for share in _HOLDOUTS]
    soon = [one for one in holdouts if one.detectable <= sought and one.periods <= _HOLDOUT_WAIT]
    in_time = [one for one in holdouts if one.detectable <= sought]
    holdout = (soon or in_time[-1:] or [holdouts[_HOLDOUTS.index(_USUAL_SHARE)]])[0]
    reaches = _explore_reaches(Plan.of(database, scenario_id), scenario, holdout.holdout, noise, calendar)
    explore = next(
        (one for one in reaches if one.detectable <= 1 and one.periods <= _EXPLORE_WAIT),
        reaches[-1] if reaches else None,
    )
    return SuggestedShares(
        summary=_summary(holdout, explore, predicted),
        holdout=holdout.holdout,
        holdout_gets="current_practice",
        explore=explore.explore if explore else 0,
        predicted=predicted,
        holdouts=holdouts,
        explores=reaches,
    )


def _noise(database: Database, panel: Record, length: int, margin: float) -> _Noise | None:
    """From how well the panel's earlier sales predict its last period, and its last several."""
    if length < 2:
        return None
    span, every = min(_HOLDOUT_WAIT, length // 2), -(-panel["rows"] // _ROWS_SAMPLED)
    pieces = bundles.read_chunks(
        database, panel["bundle"], panels.ROWS, columns=["customer", "period", "value"]
    )
    rows = pl.concat(
        piece.filter(pl.col("customer").hash() % every == 0) if every > 1 else piece for piece in pieces
    )
    value, age = pl.col("value"), length - pl.col("period")
    sums = rows.group_by("customer").agg(
        value.filter(age <= span).sum().alias("test"),
        value.filter(age == span).sum().alias("first"),
        value.filter(age > span).sum().alias("earlier"),
        value.filter(age.is_between(span + 1, span + 3)).sum().alias("recent"),
    )
    known = np.column_stack([np.ones(sums.height), sums.select("earlier", "recent").to_numpy()])
    outcomes = margin * sums.select("first", "test").to_numpy()
    if sums.height <= known.shape[1]:
        return None
    one, whole = (outcomes - known @ np.linalg.lstsq(known, outcomes)[0]).var(axis=0, ddof=known.shape[1])
    lasting = max(whole - span * one, 0) / (span**2 - span) if span > 1 else 0.0
    passing = max(whole / span - span * lasting, 0)
    return _Noise(float(passing), float(lasting)) if passing + lasting > 0 else None


def _wait(detectable: list[float], sought: float) -> int:
    return next((count for count, least in enumerate(detectable, 1) if least <= sought), _HOLDOUT_WAIT)


def _holdout_reach(
    share: float, customers: int, noise: _Noise, sought: float, calendar: Calendar
) -> HoldoutReach:
    detectable = [
        looks.errors_to_detect(count) * sqrt(noise.per_period(count) / (customers * share * (1 - share)))
        for count in range(1, _LONGEST_WAIT + 1)
    ]
    wait = _wait(detectable, sought)
    return HoldoutReach(
        holdout=share, periods=wait, by=calendar.label(wait - 1), detectable=detectable[wait - 1]
    )


def _explore_reaches(
    plan: Plan, scenario: Record, holdout: float, noise: _Noise, calendar: Calendar
) -> list[ExploreReach]:
    found = []
    for share in _EXPLORES:
        design = exploration(plan, scenario, Terms(holdout=holdout, explore=share), _DESIGN_SAMPLE)
        if design.spend_variance > 0:
            # A draw's return is summed over several periods' sales, and takes in the noise of them all.
            variance = _RETURN_PERIODS**2 * noise.per_period(_RETURN_PERIODS) / design.spend_variance
            detectable = [
                looks.errors_to_detect(count) * sqrt(variance / count)
                for count in range(1, _LONGEST_WAIT + 1)
            ]
            wait = _wait(detectable, 1)
            by = calendar.label(wait + _RETURN_PERIODS - 2)
            found.append(
                ExploreReach(
                    explore=share, periods=wait, by=by, detectable=detectable[wait - 1], cost=design.cost
                )
            )
    return found


def _summary(holdout: HoldoutReach, explore: ExploreReach | None, predicted: float | None) -> str:
    said = (
        f"Hold out {holdout.holdout:.0%}, left to current practice: after "
        f"{counted(holdout.periods, 'period')}, with the sales of {holdout.by}, that can detect a gain of "
        f"{_rough(holdout.detectable)} per customer and period."
    )
    if predicted is not None:
        too_small = ", too little to show by then" if abs(predicted) < holdout.detectable else ""
        said += f" The model predicts {_rough(predicted)}{too_small}."
    if not explore:
        return f"{said} The limits leave no room to explore."
    return (
        f"{said} Explore {explore.explore:.0%}, at a cost of about {_rough(explore.cost)} a period: after "
        f"{counted(explore.periods, 'period')}, with the sales of {explore.by}, that can detect a return of "
        f"{_rough(explore.detectable)} in margin per unit spent."
    )


def _rough(number: float) -> str:
    return f"{number:,.0f}" if abs(number) >= 10 else f"{number:z.2g}"
