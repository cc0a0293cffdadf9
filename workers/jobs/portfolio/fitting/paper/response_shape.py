"""Test the form of the response to effort, by fitting again with its square as well.

A plan spends until a little more effort no longer pays, so it depends on the curve's slope more than on
its height, and no other test of the fit looks at that.
"""

from dataclasses import dataclass, replace

import numpy as np

from app.engines.portfolio.options import PortfolioOptions
from workers.jobs.portfolio.fitting.paper.effects import Effects
from workers.jobs.portfolio.fitting.paper.terms import transform
from workers.jobs.portfolio.history import History
from workers.solvers.errors import SolverError
from workers.solvers.numerics.threads import Progress
from workers.solvers.portfolio.paper.estimation import gmm
from workers.solvers.portfolio.paper.estimation.shocks import allow_for_common_shocks

_MOST_CUSTOMERS = 20_000


@dataclass(frozen=True)
class Shape:
    p: float
    """Of the square's coefficient being 0."""
    effort: float
    """The quartile of the efforts above 0 at which the two fits' slopes differ more."""
    slope_ratio: float
    """The freer fit's slope there, over the model's."""


def examine_shape(
    history: History, options: PortfolioOptions, linear: Effects, progress: Progress
) -> Shape | None:
    """None where the panel cannot tell, as when effort takes two values or has no clear effect."""
    modelled = linear.average("effort")
    if modelled is None or not modelled.excludes_zero:
        return None
    design, rows = linear.terms.design, history.rows.first(_MOST_CUSTOMERS)
    efforts = history.column("effort")(slice(0, len(rows.period)))
    if not (spent := efforts[efforts > 0]).size:
        return None
    lever = linear.terms.effort
    square = replace(lever, read=lambda some: lever.read(some) ** 2, contrasted=False)
    freer = replace(design, rows=rows, variables=(*design.variables, square))
    try:
        fitted = gmm.estimate(freer, options.steps, progress)
    except SolverError:
        return None
    beliefs = allow_for_common_shocks(freer, fitted)
    place = design.regressor_slices[-1].start
    bend, level = np.eye(freer.regressor_count)[place], np.zeros(freer.regressor_count)
    level[:place] = linear.average_loading("effort")[:place]
    if not (beliefs.identifies(bend) and beliefs.identifies(level)):
        return None
    quartiles = np.quantile(spent, [0.25, 0.75])
    slopes = beliefs.estimates @ level + 2 * beliefs.estimates[place] * transform(
        options, "effort", quartiles
    )
    ratios = slopes / modelled.estimate
    worse = np.abs(ratios - 1).argmax()
    return Shape(beliefs.interval(bend).p, float(quartiles[worse]), float(ratios[worse]))
