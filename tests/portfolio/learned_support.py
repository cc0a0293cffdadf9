"""What the tests of the learned dynamics share: a simulated shop, fitted and solved without the service."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import polars as pl

from app.engines.portfolio.options import PortfolioOptions
from app.engines.portfolio.settings import PortfolioSettings
from app.vocabulary.schema import ASIDE
from benchmarks.portfolio_cases import LocalContext, as_panel, fit_simulated
from workers.jobs.contract import Model
from workers.jobs.portfolio import JOBS
from workers.jobs.portfolio.demo import shop_panel
from workers.solvers.portfolio.learned.simulate import Shop, Trading, trade

MARGIN = 0.3


@dataclass(frozen=True)
class Fitted:
    shop: Shop
    trading: Trading
    frame: pl.DataFrame
    model: Model

    def channel(self, name="effort"):
        return next(each for each in self.model.result.channels if each.name == name)

    def solve(self, **settings):
        return solve(self.model, **settings)

    def true_profit(self, effort, place=0):
        """Of one period's effort, over all its lags."""
        caused = self.trading.prospects[place] * self.shop.contacts[place].curve(np.asarray(effort))
        return float(np.sum(MARGIN * caused - effort))


def fit(frame, monthly=True, **options):
    return fit_simulated(
        as_panel(frame, monthly=monthly), PortfolioOptions(**{"dynamics": "learned", **options})
    )


def solve(model, **settings):
    return JOBS.solve(
        model, PortfolioSettings(**{"discount": 0.9999, "margin": MARGIN, **settings}), LocalContext()
    )


@cache
def fitted(shop=Shop(), seed=0):  # noqa: B008
    trading = trade(shop, seed)
    frame = shop_panel(shop, trading)
    return Fitted(shop, trading, frame, fit(frame, segments=["tier"]))


def contact(**changes):
    """A shop whose one direct channel differs so."""
    return Shop(contacts=(replace(Shop().contacts[0], **changes),))


def holds(interval, truth, narrower_than):
    assert interval.low <= truth <= interval.high, (interval, truth)
    assert interval.high - interval.low < narrower_than, interval


def warned(outcome):
    flagged = [check for check in outcome.checks if check.status != "pass"]
    return {check.name: check.message for check in flagged if not check.message.startswith(ASIDE)}
