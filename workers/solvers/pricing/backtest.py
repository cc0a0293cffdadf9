"""Fit on the earlier periods, forecast the latest from their prices, and compare with simple baselines."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Literal

import numpy as np

from workers.solvers.pricing.forecasters import forecasters, log_model, stand_in
from workers.solvers.pricing.history import History
from workers.solvers.pricing.learners import learn, obstacle
from workers.solvers.pricing.learning import Sampling

EQUATIONS = ("additive", "log")
CLEARLY_BETTER = 0.9
"""Where both equations beat the baselines, the log one must cut errors to this share to be preferred: only
the additive one follows a moving sensitivity, and its plans can be proved best."""


@dataclass(frozen=True)
class Score:
    """Sums over held-out periods, so that series pool by adding."""

    count: float
    demand: float
    absolute: float
    squared: float
    absolute_whole: float

    @property
    def wape(self) -> float:
        return self.absolute / (self.demand or 1.0)

    @property
    def wape_whole(self) -> float:
        return self.absolute_whole / (self.demand or 1.0)

    @property
    def rmse(self) -> float:
        return float(np.sqrt(self.squared / self.count))


Scores = dict[str, Score]
"""By forecaster; empty where the history is too short to hold any of it out."""


def backtest(history: History, share: float, method: str, sampling: Sampling) -> Scores:
    split = len(history) - int(share * len(history))
    past, later = history[:split], history[split:]
    scored = ~np.isnan(later.demand + later.gap)
    if not scored.any() or obstacle(past.gap, past.change):
        return {}
    learned, actual = learn(past.gap, past.change, method, sampling), later.demand[scored]
    scores = {}
    for name, forecaster in forecasters(past, learned, log_model(past)).items():
        near, far = forecaster.one_step(later)[scored] - actual, forecaster.band(later)[0][scored] - actual
        sums = np.abs(actual).sum(), np.abs(near).sum(), near @ near, np.abs(far).sum()
        scores[name] = Score(len(actual), *map(float, sums))
    return scores


def pooled(series: Sequence[Scores]) -> Scores:
    """Best first. Every forecaster is scored on the same periods of the same series."""
    tested = [scores for scores in series if scores]
    totals = {
        name: Score(*np.sum([astuple(scores[stand_in(name, scores)]) for scores in tested], axis=0).tolist())
        for name in dict.fromkeys(name for scores in tested for name in scores)
    }
    return dict(sorted(totals.items(), key=lambda pair: pair[1].absolute))


def best_baseline(scores: Scores) -> str:
    return min((name for name in scores if name not in EQUATIONS), key=lambda name: scores[name].absolute)


def verdict(scores: Scores, equation: str) -> Literal["won", "lost", "untested"]:
    if equation not in scores:
        return "untested"
    return "won" if scores[equation].wape <= scores[best_baseline(scores)].wape + 1e-9 else "lost"


def better_equation(scores: Scores) -> Literal["additive", "log"]:
    if "log" not in scores:
        return "additive"
    needed = CLEARLY_BETTER if verdict(scores, "additive") == "won" else 1.0
    return "log" if scores["log"].wape < needed * scores["additive"].wape - 1e-9 else "additive"
