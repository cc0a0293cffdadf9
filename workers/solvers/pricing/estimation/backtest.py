"""Fit on the earlier periods, forecast the latest from their prices, and compare with simple baselines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.misses import Misses
from workers.solvers.pricing.demand import exp_demand
from workers.solvers.pricing.estimation.elasticity.estimate import Fit
from workers.solvers.pricing.estimation.forecasters import baselines, forecasters, log_model, stand_in
from workers.solvers.pricing.estimation.history import History
from workers.solvers.pricing.estimation.learners import learn, obstacle
from workers.solvers.pricing.estimation.sensitivity import Sampling

EQUATIONS = ("additive", "log", "elasticity")
CLEARLY_BETTER = 0.9
"""Where both of the paper's equations beat the baselines, the log one must cut errors to this share to be
preferred: only the additive one follows a moving sensitivity, and its plans can be proved best."""
DECISIVELY_BETTER = 0.8
"""An equation that cannot see the price level must cut the elasticity equation's errors to this share."""
TIED, FAR_BEHIND = 1.05, 1.4
"""Errors over a horizon, as multiples of the best baseline's. The elasticity equation contains the log-log
baselines, so where one of those is the truth it trails by chance."""
MOST_ORIGINS = 40
MOST_LEADS = 365


@dataclass(frozen=True)
class Score:
    """Sums over held-out periods, so that series pool by adding."""

    near: Misses
    """One period ahead."""
    demand: float
    absolute_whole: float
    by_lead: Floats
    """(2, leads) absolute errors and demand, 1, 2 and more periods on from each of many starts."""

    def __add__(self, other: "Score") -> "Score":
        by_lead = np.zeros((2, max(self.by_lead.shape[1], other.by_lead.shape[1])))
        for one in (self, other):
            by_lead[:, : one.by_lead.shape[1]] += one.by_lead
        return Score(
            self.near + other.near,
            self.demand + other.demand,
            self.absolute_whole + other.absolute_whole,
            by_lead,
        )

    @property
    def wape(self) -> float:
        return self.near.absolute / (self.demand or 1.0)

    @property
    def wape_whole(self) -> float:
        return self.absolute_whole / (self.demand or 1.0)

    @property
    def wapes(self) -> list[float]:
        """Over horizons of 1, 2 and more periods."""
        errors, demand = self.by_lead.cumsum(axis=1)
        return list((errors / np.where(demand > 0, demand, 1.0)).tolist())


Scores = dict[str, Score]
"""By forecaster; empty where the history is too short to hold any of it out."""


def fitted_periods(history: History, share: float) -> int:
    return len(history) - int(share * len(history))


def backtest(history: History, share: float, method: str, sampling: Sampling, elastic: Fit | None) -> Scores:
    """`elastic` is the elasticity equation's fit to the earlier periods."""
    split = fitted_periods(history, share)
    past, later = history[:split], history[split:]
    actual, learnable = (
        np.where(np.isnan(later.gap), np.nan, later.demand),
        not obstacle(past.gap, past.change),
    )
    if np.isnan(actual).all() or not (learnable or elastic):
        return {}
    if learnable:
        tried = forecasters(past, learn(past.gap, past.change, method, sampling), log_model(past))
    else:
        tried = baselines(past)
    starts = np.arange(0, len(later), -(-len(later) // MOST_ORIGINS))[:, None]
    targets = starts + np.arange(min(len(later), MOST_LEADS))
    rolled = np.where(targets < len(later), actual[targets.clip(max=len(later) - 1)], np.nan)
    targets = targets.clip(max=len(later) - 1)

    def score(near: Floats, far: Floats, rolling: Floats) -> Score:
        near, far = (np.abs(forecast - actual)[~np.isnan(actual)] for forecast in (near, far))
        by_lead = np.nansum(np.abs([rolling - rolled, rolled]), axis=1)
        return Score(Misses.of(near), float(np.nansum(np.abs(actual))), float(far.sum()), by_lead)

    scores = {
        name: score(one.one_step(later), one.band(later)[0], one.rolling(later, targets))
        for name, one in tried.items()
    }
    if elastic:
        levels, noise = elastic.held_out()
        kept = elastic.posterior.persistence ** np.arange(len(later))
        rolling = levels[targets] + noise[starts] * kept[: targets.shape[1]]
        scores["elasticity"] = score(*map(exp_demand, (levels + noise, levels + noise[0] * kept, rolling)))
    return scores


def pooled(series: Sequence[Scores]) -> Scores:
    """Best first. Every forecaster is scored on the same periods of the same series."""
    tested, totals = [scores for scores in series if scores], {}
    for name in dict.fromkeys(name for scores in tested for name in scores):
        first, *rest = (scores[stand_in(name, scores)] for scores in tested)
        totals[name] = sum(rest, first)
    return dict(sorted(totals.items(), key=lambda pair: pair[1].near.absolute))


def best_baseline(scores: Scores) -> str:
    return min(
        (name for name in scores if name not in EQUATIONS), key=lambda name: scores[name].near.absolute
    )


@dataclass(frozen=True)
class Contest:
    """Errors over a horizon, by forecaster."""

    periods: int
    """The horizon, or as much of it as was held out."""
    errors: dict[str, float]

    @staticmethod
    def of(wapes: Mapping[str, Sequence[float]], horizon: int) -> "Contest":
        periods = min([horizon, *map(len, wapes.values())])
        return Contest(periods, {name: errors[periods - 1] for name, errors in wapes.items()})

    @property
    def baseline(self) -> str:
        return min((name for name in self.errors if name not in EQUATIONS), key=self.errors.__getitem__)

    def within(self, name: str, multiple: float, other: str | None = None) -> bool:
        """Its errors are at most that multiple of the other's, by default the best baseline's."""
        return self.errors[name] <= multiple * self.errors[other or self.baseline] + 1e-4 * (multiple > 1)


def wapes(scores: Scores) -> dict[str, list[float]]:
    return {name: score.wapes for name, score in scores.items()}


def verdict(scores: Scores, equation: str, horizon: int) -> Literal["won", "lost", "untested"]:
    """The paper's equations are judged one period ahead, and the elasticity equation over the horizon."""
    if equation not in scores:
        return "untested"
    if equation == "elasticity":
        return "won" if Contest.of(wapes(scores), horizon).within(equation, TIED) else "lost"
    return "won" if scores[equation].wape <= scores[best_baseline(scores)].wape + 1e-9 else "lost"


def better_paper_equation(scores: Scores) -> Literal["additive", "log"]:
    if "log" not in scores:
        return "additive"
    needed = CLEARLY_BETTER if verdict(scores, "additive", 1) == "won" else 1.0
    return "log" if scores["log"].wape < needed * scores["additive"].wape - 1e-9 else "additive"


def beats_elasticity(errors: Mapping[str, Sequence[float]], equation: str, horizon: int) -> bool:
    """Decisively, both one period ahead and over the horizon."""
    return {equation, "elasticity"} <= errors.keys() and all(
        Contest.of(errors, periods).within(equation, DECISIVELY_BETTER, "elasticity")
        for periods in (1, horizon)
    )
