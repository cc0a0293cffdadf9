"""How shoppers differ, as a vector `theta` of order 1, and the share inversion for any such vector.

`theta` holds the Cholesky entries of the taste covariance, then the sds of the price and promotion
coefficients, each times a typical size of its variable. Its signs are free.
"""

from dataclasses import dataclass

import numpy as np

from workers.solvers.brand.estimation.inversion_kernel import invert
from workers.solvers.brand.estimation.sales import Sales, Specification
from workers.solvers.brand.quadrature import hermite, product_rule
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import blocks, map_threads

DEFAULT_NODES = {1: 21, 2: 9, 3: 7, 4: 5}
MAX_SHOPPERS = 20_000
WORK_PER_BLOCK = 1_000_000
JITTER = 1e-8


@dataclass(frozen=True)
class Inverted:
    means: Floats
    """(stores, brands, periods)"""
    log_determinants: Floats
    """Of d shares / d means, (stores, periods); not finite where the inversion failed."""
    d_means: Floats
    """(stores, brands, periods, theta)"""
    d_log_determinant: Floats
    """Of their sum, (theta,)."""

    @property
    def failed(self) -> bool:
        return not (np.isfinite(self.log_determinants).all() and np.isfinite(self.d_means).all())


class Heterogeneity:
    def __init__(self, sales: Sales, specification: Specification) -> None:
        self.sales = sales
        varying = {*specification.random, *(name.removesuffix("_sd") for name in specification.fixed)}
        size = sales.n_brands if "taste" in varying else 0
        self.entries = np.tril_indices(size)
        self.levels, self.scales = {}, {}
        for name, values in (("price", sales.price), ("promotion", sales.promotion)):
            if name in varying and np.ptp(values[sales.seen]) > 0:
                self.scales[name] = float(np.sqrt(np.mean(values[sales.seen] ** 2)))
                self.levels[name] = _by_market(values * sales.seen) / self.scales[name]
        self.n_tastes, self.n_factors = len(self.entries[0]), size + len(self.levels)
        self.names = ["taste"] * self.n_tastes + [f"{name}_sd" for name in self.levels]
        self.n_dimensions = max(1, min(self.n_factors, sales.n_brands))
        if self.n_dimensions not in DEFAULT_NODES:
            raise SolverError(
                f"Random tastes can be fitted for at most {max(DEFAULT_NODES)} brands, and the panel has "
                f"{sales.n_brands}. Take `taste` out of `random`, or merge the smaller brands."
            )
        self.nodes = (specification.nodes or DEFAULT_NODES[self.n_dimensions]) if self.names else 1
        if self.nodes**self.n_dimensions > MAX_SHOPPERS:
            most = int(MAX_SHOPPERS ** (1 / self.n_dimensions))
            raise SolverError(
                f"The share integral has {self.n_dimensions} dimensions: use at most {most} `nodes`."
            )
        self.shares = _by_market(sales.shares)
        outside = 1 - self.shares.sum(axis=1, keepdims=True)
        self.logit = np.log(np.where(self.shares > 0, self.shares / outside, 1))
        markets = int(np.count_nonzero(self.shares.sum(axis=1)))
        self.restriction = (
            (len(sales.shares) - 1) / markets if specification.store_effects == "store" else 0.0
        )
        self._guess = self.logit
        self._last: tuple[bytes, Inverted] | None = None

    def taste_factor(self, theta: Floats) -> Floats:
        factor = np.zeros((self.sales.n_brands, self.sales.n_brands))
        factor[self.entries] = theta[: self.n_tastes]
        return factor

    def sd(self, theta: Floats, name: str) -> float:
        if name not in self.scales:
            return 0.0
        return abs(float(theta[self.names.index(f"{name}_sd")])) / self.scales[name]

    def invert(self, theta: Floats) -> Inverted:
        """Begins from the last answer, which a search has left close by."""
        if self._last is None or self._last[0] != theta.tobytes():
            inverted = self.invert_on(theta, self.nodes)
            if inverted.failed and self._guess is not self.logit:
                self._guess = self.logit
                inverted = self.invert_on(theta, self.nodes)
            if not inverted.failed:
                self._guess = _by_market(inverted.means)
            self._last = theta.tobytes(), inverted
        return self._last[1]

    def invert_on(self, theta: Floats, nodes: int) -> Inverted:
        points, weights = product_rule([nodes] * self.n_dimensions)
        weighted = np.ascontiguousarray(np.vstack([points.T * weights, weights]))
        means = self._guess.copy()

        def work(rows: slice) -> tuple[Floats, Floats, Floats]:
            return invert(
                self.shares[rows],
                means[rows],
                *self._loadings(theta, rows),
                hermite(nodes)[0],
                weighted,
                self.restriction,
            )

        parts = map_threads(work, self._blocks(len(weights)))
        logs, d_means, d_logs = (np.concatenate(part) for part in zip(*parts, strict=True))
        stores, brands, periods = self.sales.shares.shape
        return Inverted(
            means.reshape(stores, periods, brands).swapaxes(1, 2),
            logs.reshape(stores, periods),
            d_means.reshape(stores, periods, brands, len(theta)).swapaxes(1, 2),
            d_logs.sum(axis=0),
        )

    def mean_price_elasticity(self, theta: Floats, price_coefficient: float) -> float:
        means, prices = _by_market(self.invert(theta).means), _by_market(self.sales.price * self.sales.seen)
        points, weights = product_rule([self.nodes] * self.n_dimensions)
        total = 0.0
        for rows in self._blocks(len(weights)):
            loadings, shares = self._loadings(theta, rows)[0], self.shares[rows]
            odds = np.exp(means[rows, :, None] + loadings @ points.T) * (shares > 0)[..., None]
            chances = odds / (1 + odds.sum(axis=1, keepdims=True))
            # A node's expected price coefficient, by regression on the normal vector that it stands for.
            tilt = self.sd(theta, "price") ** 2 * (np.linalg.pinv(loadings) @ prices[rows, :, None])[..., 0]
            coefficients = price_coefficient + tilt @ points.T
            slopes = (coefficients[:, None] * chances * (1 - chances)) @ weights
            total += float((slopes * prices[rows] / np.where(shares > 0, shares, 1)).sum())
        return total / self.sales.rows

    def _blocks(self, shoppers: int) -> list[slice]:
        per_market = self.sales.n_brands * (shoppers + self.n_dimensions * len(self.names))
        return blocks(len(self.shares), max(1, WORK_PER_BLOCK // per_market))

    def _loadings(self, theta: Floats, rows: slice) -> tuple[Floats, Floats]:
        """Utility's loadings on independent normals, and their derivatives in theta."""
        count, brands = self.shares[rows].shape
        directions = np.zeros((count, len(theta), brands, max(1, self.n_factors)))
        directions[:, np.arange(self.n_tastes), self.entries[0], self.entries[1]] = 1
        for offset, levels in enumerate(self.levels.values(), -len(self.levels)):
            directions[:, offset, :, offset] = levels[rows]
        loadings = np.einsum("p,mpjf->mjf", theta, directions, order="C")
        if self.n_factors <= brands:
            return loadings, directions
        # More sources of variation than brands add up to one normal per brand: use its Cholesky factor.
        factor = np.linalg.cholesky(loadings @ loadings.mT + JITTER * np.eye(brands))
        inverse = np.linalg.inv(factor)
        half = (inverse[:, None] @ directions) @ (inverse @ loadings).mT[:, None]
        lower = np.tri(brands) - np.eye(brands) / 2
        return factor, factor[:, None] @ ((half + half.mT) * lower)


def _by_market(values: Floats) -> Floats:
    """(stores, brands, periods) to (markets, brands)."""
    return np.ascontiguousarray(values.swapaxes(1, 2)).reshape(-1, values.shape[1])
