"""The learned dynamics as they are stored: all that a plan needs, apart from the customers' own standing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from workers.solvers.numerics.arrays import Bools, Floats, Ints
from workers.solvers.portfolio.learned.books import Singles
from workers.solvers.portfolio.learned.estimation.estimate import Estimate
from workers.solvers.portfolio.learned.estimation.media import Draws
from workers.solvers.portfolio.learned.estimation.survey import Standing, Usage
from workers.solvers.portfolio.learned.estimation.targeting import kinds_of
from workers.solvers.portfolio.learned.estimation.totals import Fading
from workers.solvers.portfolio.learned.response import FATIGUE, Response

DRAWS = 240
"""Of the fit's uncertainty. Every figure of a model and its scenarios uses the same ones."""
FUTURE = 600
"""Periods forecast."""


@dataclass(frozen=True)
class Support:
    """What history can speak to, for each direct channel."""

    known: Bools
    """(channels,) its effect can be estimated."""
    untried: Bools
    """(channels, kinds) kinds of customer whose effort never varied."""
    apart: Bools
    """(channels, channels) never given to one customer at once."""
    ranges: Floats
    """(channels, 2) the least and most seen."""
    sizes: list[Floats]
    """The only amounts above 0 that it has had, where they are too few to show a curve."""


@dataclass(frozen=True)
class Market:
    """What all customers share in the periods to come, under current practice."""

    index: Floats
    """(FUTURE,); so are `arrivals`."""
    arrivals: Floats
    first_sales: float
    """Of a new customer."""
    shock: float
    """The standard deviation of the log of a period's index."""
    past: Floats
    """(media, periods) mass spend."""
    usual: Floats
    """(media, FUTURE)"""
    held: Bools
    draws: Draws


@dataclass(frozen=True)
class Learned:
    estimate: Estimate
    unit: float
    """The money that the books count as 1."""
    delay: int
    """Periods before effort can first act."""
    year: int
    """Periods in one, as nearly as is known."""
    fading: Fading
    practice: Usage
    support: Support
    market: Market

    @property
    def responses(self) -> list[Response]:
        return self.estimate.dynamics.responses

    @property
    def lags(self) -> Ints:
        return np.arange(self.estimate.dynamics.lags) + self.delay

    @property
    def follows_sales(self) -> bool:
        """A single campaign cannot show what a later period's sales say of a customer."""
        return len(self.estimate.dynamics.index) > 2

    def size(self, standing: Standing) -> Singles:
        return self.estimate.dynamics.level.size(standing.expected)

    def prospects(self, channel: int, standing: Standing) -> tuple[Singles, Floats]:
        """The terms (terms, customers), and the money (customers,) that they and the effects multiply."""
        size, response = self.size(standing), self.responses[channel]
        terms = response.terms(size, standing.idle, standing.fresh, standing.stocks[channel], standing.traits)
        return terms, self.unit * size.astype(np.float64) ** response.power

    def untried(self, standing: Standing) -> Bools:
        """(channels, customers): history cannot say what a change would do."""
        untried = np.tile(~self.support.known[:, None], len(standing))
        if self.support.untried.any():
            kinds = kinds_of(self.size(standing), standing.idle, standing.traits)
            untried |= np.array([kinds[row].any(axis=0) for row in self.support.untried])
        return untried

    def curves(self, channel: int) -> Floats:
        """(1 + doubts, KNOTS)"""
        return np.vstack([self.responses[channel].curve, self.estimate.doubts[channel]])

    def caused(self, channel: int, pushes: Floats, lag_weights: Floats) -> Floats:
        """(DRAWS, ...): the sales that `pushes` (..., curves, terms) cause, summed over lags with weights."""
        coefficients, curve_weights = self._draws
        terms = len(self.responses[0].centre)
        loadings = self.estimate.beliefs.loadings(lag_weights, terms * len(self.responses))
        effects = coefficients @ loadings[channel * terms : (channel + 1) * terms].T
        caused: Floats = np.einsum(
            "dc,...ck,dk->d...", curve_weights[channel], pushes, effects, optimize=True
        )
        return np.asarray(caused * self.support.known[channel])

    def tires(self, channel: int) -> bool:
        pushes = np.zeros((len(self.curves(channel)), len(self.responses[channel].centre)))
        pushes[0, FATIGUE] = 1
        slopes = self.caused(channel, pushes, np.ones(len(self.lags)))
        return bool(abs(slopes.mean()) > 1.5 * slopes.std())

    def pushes(self, channel: int, amounts: Floats, terms: Singles, scale: Floats) -> Floats:
        """(curves, terms), summed over customers."""
        given = np.flatnonzero(amounts)
        curves = self.responses[channel].amounts.read(self.curves(channel), amounts[given])
        return (curves * scale[given]) @ terms[:, given].T

    def usual_pushes(self, channel: int, scale: float) -> Floats:
        """Current practice's, on customers whose scales sum to `scale`.

        Each past amount is priced on the customer as they were then, so the firm's timing keeps its credit.
        """
        return np.asarray(
            self.curves(channel)
            @ self.practice.pushes[channel]
            * scale
            / max(self.practice.scale[channel], 1e-300)
        )

    @cached_property
    def _draws(self) -> tuple[Floats, Floats]:
        """Their mean and covariance are exact, as far as their number allows."""
        beliefs, doubts = self.estimate.beliefs, self.estimate.doubts.shape[:2]
        scale = np.sqrt(np.diag(beliefs.covariance).clip(1e-300))
        strengths, axes = np.linalg.eigh(beliefs.covariance / np.outer(scale, scale))
        normals = np.random.default_rng(0).standard_normal((DRAWS // 2, len(scale) + int(np.prod(doubts))))
        left, _, right = np.linalg.svd(normals, full_matrices=False)
        normals = left @ right * np.sqrt(max(normals.shape))
        normals = np.vstack([normals, -normals])
        root = scale[:, None] * (axes * np.sqrt(strengths.clip(0))) @ axes.T
        curves = np.moveaxis(normals[:, len(scale) :].reshape(DRAWS, *doubts), 1, 0)
        weights = np.concatenate([np.ones((doubts[0], DRAWS, 1)), curves], axis=2)
        return beliefs.mean + normals[:, : len(scale)] @ root.T, weights

    def base_sales(self, expected: Singles, mean: float, weights: Floats) -> Floats:
        """Each customer's sales with no effort, summed over the coming periods with `weights`."""
        ahead = np.arange(len(weights), dtype=np.float64)
        total, gap = self.fading.total(ahead) @ weights, self.fading.gap(ahead) @ weights
        sales: Floats = (
            self.unit * self.fading.anchor * (total * mean + gap * (expected.astype(np.float64) - mean))
        )
        return sales
