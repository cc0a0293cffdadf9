"""How well the learned dynamics predict periods and customers that they were not fitted on."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import map_threads
from workers.solvers.portfolio.backtest import Backtest, pooled
from workers.solvers.portfolio.learned.books import Singles
from workers.solvers.portfolio.learned.estimation import level as levels
from workers.solvers.portfolio.learned.estimation.estimate import Study, examples_of
from workers.solvers.portfolio.learned.estimation.evidence import evidence_of
from workers.solvers.portfolio.learned.estimation.moments import gather
from workers.solvers.portfolio.learned.estimation.posterior import believe
from workers.solvers.portfolio.learned.estimation.prehistory_bias import KEPT_A_LAG
from workers.solvers.portfolio.learned.estimation.walk import Dynamics, Walk


def backtest(
    study: Study, dynamics: Dynamics, walks: list[Walk], held_out: int, index_after: Callable[[int], Floats]
) -> Backtest | None:
    """The level is refitted without the last periods. `index_after(end)` forecasts their index."""
    end = study.periods - held_out
    if end < 3 or sum(each.predictable[:end].sum() for each in walks) < 30:
        return None
    level = levels.refit(dynamics.level, examples_of(walks, dynamics.index, end))
    index, later, scores = index_after(end)[:, None], np.arange(end, study.periods), []
    for walked in walks:
        sales, traits = walked.books.sales, walked.books.traits_in(slice(end, study.periods))
        mean = np.nansum(sales[:end], axis=0) / np.maximum((~np.isnan(sales[:end])).sum(axis=0), 1)
        mean[np.isnan(sales[:end]).all(axis=0)] = np.nan
        own = (
            level.expected(walked.past[:, end:-1], walked.newcomer, traits) * index
            + walked.caused[end : study.periods]
        )
        table = np.array([sales[end:], own, sales[end - 1 : -1], np.broadcast_to(mean, own.shape)], float)
        period, customer = np.nonzero(~np.isnan(table).any(axis=0))
        rows = table[:, period, customer]
        scores.append(Backtest.of(later, later[period], rows[0], rows[1:]))
    return pooled(scores)


def contest(study: Study, dynamics: Dynamics, walks: list[Walk], rival: list[Singles]) -> tuple[float, float]:
    """How much worse another model's effects predict the response of held-out customers to unexplained effort
    than these do, and how much worse no effect at all does; both as twice a log likelihood.

    `rival` is what that model says that effort caused in each block. Ours is refitted on each half of the
    customers and scored on the other.
    """
    found = map_threads(
        lambda pair: gather(pair[0], dynamics, study.design, pair[1])[0], list(zip(walks, rival, strict=True))
    )
    whole = reduce(add, found)
    half = replace(whole, slopes=whole.slopes / 2, spread=whole.spread / 2)
    folds = [evidence_of(half, dynamics, left - whole.bias / 2) for left in whole.left]
    current, excess, nothing = np.hstack([each.effects for each in dynamics.responses]), 0.0, 0.0
    for fold, other, rival_left in zip(folds, folds[::-1], whole.rival_left, strict=True):
        ours = np.hstack([each.effects for each in believe([other], dynamics, study.traits)[1]])
        # A firm that aims by a lasting trait misleads these moments at every lag alike.
        flat = KEPT_A_LAG ** np.arange(dynamics.lags, dtype=np.float64)
        judge, theirs = (
            fold.apart_from(flat),
            evidence_of(half, dynamics, rival_left - whole.bias / 2).apart_from(flat),
        )
        excess += theirs.misfit(current) - judge.misfit(ours)
        nothing += judge.misfit(0 * ours) - judge.misfit(ours)
    return excess, nothing
