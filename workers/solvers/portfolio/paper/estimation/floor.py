"""Find the lowest value that customers can have, and the effects on the latent value behind it."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from workers.solvers.errors import SolverError
from workers.solvers.numerics.threads import Progress, blocks, map_threads, silent
from workers.solvers.portfolio.paper.estimation.beliefs import Beliefs
from workers.solvers.portfolio.paper.estimation.customers import CustomerFit, correct_for_floor
from workers.solvers.portfolio.paper.estimation.design import Design
from workers.solvers.portfolio.paper.estimation.gmm import Solution, total
from workers.solvers.portfolio.paper.estimation.rows import ROWS_AT_ONCE

LEAST_SHARE, GREATEST_SHARE = 0.01, 0.5

_FEWEST_ROWS = 10
_DOUBTED_SHARE = 0.05
"""Of the correction, counted as a further standard error: intercepts from short histories leave a bias."""


@dataclass(frozen=True)
class Floor:
    level: float | None = None
    share: float = 0
    """Of the rows, those at the level, or at the lowest value if that was too common to serve as one."""
    stated: bool = False
    settled: bool = True

    @property
    def binding(self) -> float | None:
        return self.level if self.share else None

    @property
    def above(self) -> float:
        return 1 if self.level is None else 1 - self.share


def find_floor(design: Design, asked: float | Literal["auto"] | None) -> Floor:
    if asked is None:
        return Floor()
    read, cuts = design.outcome, blocks(len(design.rows.period), ROWS_AT_ONCE)
    level = asked
    if level == "auto":
        level = float(np.fmin.reduce(map_threads(lambda rows: np.fmin.reduce(read(rows)), cuts)))

    def count(rows: slice) -> tuple[int, int]:
        values = read(rows)
        return int(np.count_nonzero(values <= level)), int(np.count_nonzero(~np.isnan(values)))

    low, seen = total(map_threads(count, cuts))
    if asked != "auto":
        if low == seen:
            raise SolverError(f"No value lies above the `floor` of {level:g}. Lower it, or set it to null.")
        return Floor(level, low / seen, stated=True)
    if low < max(LEAST_SHARE * seen, _FEWEST_ROWS):
        return Floor()
    return Floor(level if low <= GREATEST_SHARE * seen else None, low / seen)


def latent_beliefs(
    design: Design, solution: Solution, linear: Beliefs, floor: Floor, progress: Progress = silent
) -> tuple[Floor, Beliefs, CustomerFit | None]:
    """A floor that was only found is given up if its correction does not settle."""
    if floor.binding is None:
        return floor, linear, None
    fit = correct_for_floor(design, solution, floor.binding, progress)
    if not fit.settled and not floor.stated:
        return replace(floor, level=None, settled=False), linear, None
    doubt = _DOUBTED_SHARE * (fit.estimates - linear.estimates)
    beliefs = replace(
        linear,
        estimates=fit.estimates,
        covariance=linear.covariance / floor.above + np.outer(doubt, doubt),
        by_period=linear.by_period / floor.above,
    )
    return replace(floor, settled=fit.settled), beliefs, fit
