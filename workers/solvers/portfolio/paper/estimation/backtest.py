"""Refit without the last periods, and predict each of them from the one before.

A very large panel is tested on blocks of customers spread evenly through it.
"""

from dataclasses import replace

import numpy as np

from workers.solvers.numerics.threads import Progress, silent, within
from workers.solvers.portfolio.backtest import Backtest, pooled
from workers.solvers.portfolio.paper.estimation import gmm
from workers.solvers.portfolio.paper.estimation.customers import (
    correct_for_floor,
    expected_value,
    fit_customers,
)
from workers.solvers.portfolio.paper.estimation.design import Design
from workers.solvers.portfolio.paper.estimation.rows import RECENT_PERIODS, Block

_ENOUGH_ROWS = 1_000_000


def backtest(
    design: Design,
    steps: int,
    held_out: int,
    last_value: int,
    floor: float | None,
    progress: Progress = silent,
) -> Backtest | None:
    """`last_value` is that regressor's index. Gives None if no customer spans the cut, or the refit
    overflows."""
    cut = int(design.rows.periods[-held_out - 1])
    training = replace(design, last_period=cut, stride=max(len(design.rows.period) // _ENOUGH_ROWS, 1))
    solution = gmm.solve(training, steps, within(progress, 0, 0.5))
    if floor is None:
        fit = fit_customers(training, solution.estimates, None, within(progress, 0.5, 0.8))
    else:
        fit = correct_for_floor(training, solution, floor, within(progress, 0.5, 0.8))
    dummies = fit.estimates[training.regressor_slices[-1]]
    period_effect = np.append(0, dummies)[-RECENT_PERIODS:].mean()
    customer_mean = design.rows.customer_means(design.outcome, last=cut)

    def score(block: Block) -> Backtest:
        centre = (
            fit.estimates @ block.regressors + period_effect + block.spread(fit.intercept[block.customers])
        )
        predicted = expected_value(centre, block.spread(fit.noise_sd[block.customers]), floor)
        forecasts = np.array(
            [predicted, block.regressors[last_value], block.spread(customer_mean[block.customers])]
        )
        known = block.spread(fit.counts[block.customers]) > 0
        later = design.rows.periods[-held_out:]
        return Backtest.of(later, block.period[known], block.outcome[known], forecasts[:, known])

    scores = training.scan(score, within(progress, 0.8, 1), "backtesting", instruments=False, held_out=True)
    return pooled(scores)
