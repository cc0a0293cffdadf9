"""Standard errors from each row's influence on the estimates, clustered by period and by store.

A chain sets advertising and prices for all its stores at once, so a panel holds about as many independent
observations as it has periods. With so few clusters the plain sandwich is too small; period sums are
therefore corrected for leverage (Bell and McCaffrey's CR2).
"""

from dataclasses import dataclass

import numpy as np

from workers.solvers.brand.estimation.sales import Sales
from workers.solvers.numerics.arrays import Floats


@dataclass(frozen=True)
class Influence:
    """How much each cell, and each period as a whole, moves each of some estimates."""

    cells: Floats
    """(cells, estimates)"""
    periods: Floats
    """(periods, estimates)"""

    @classmethod
    def of_scores(cls, cells: Floats, sales: Sales) -> "Influence":
        count = int(sales.seen.any(axis=(0, 1)).sum())
        sums = cells.reshape(*sales.shares.shape, cells.shape[1]).sum(axis=(0, 1))
        return cls(cells, sums * np.sqrt(count / max(count - 1, 1)))

    @classmethod
    def of_regression(cls, columns: Floats, residuals: Floats, sales: Sales) -> "Influence":
        count, periods = columns.shape[1], sales.shares.shape[2]
        scale = 1 / np.sqrt(np.maximum((columns**2).sum(axis=0), 1e-300))
        sizes, axes = np.linalg.eigh(columns.T @ columns * np.outer(scale, scale))
        root = scale[:, None] * axes / np.sqrt(np.maximum(sizes, 1e-14))
        basis = columns @ root
        scores = basis * residuals[:, None]
        sums = scores.reshape(-1, periods, count).sum(axis=0)
        for period, block in enumerate(basis.reshape(-1, periods, count).swapaxes(0, 1)):
            leverage, axes = np.linalg.eigh(block.T @ block)
            sums[period] = axes @ (sums[period] @ axes / np.sqrt(np.maximum(1 - leverage, 0.01)))
        return cls(scores @ root.T, sums @ root.T)

    def __add__(self, other: "Influence") -> "Influence":
        return Influence(self.cells + other.cells, self.periods + other.periods)

    def through(self, jacobian: Floats) -> "Influence":
        """The influence on functions of the estimates; jacobian is (functions, estimates)."""
        return Influence(self.cells @ jacobian.T, self.periods @ jacobian.T)

    def variances(self, sales: Sales, clustered: bool) -> Floats:
        """Two-way clustering can give less than either way alone, or less than 0: take the largest."""
        by_cell: Floats = (self.cells**2).sum(axis=0)
        if not clustered:
            return by_cell
        stores = len(sales.shares)
        by_period = (self.periods**2).sum(axis=0)
        by_store = (self.cells.reshape(stores, -1, len(by_cell)).sum(axis=1) ** 2).sum(axis=0)
        return np.asarray(np.maximum(by_period + np.maximum(by_store - by_cell, 0), by_store))

    def correlation(self, clustered: bool) -> Floats:
        sums = self.periods if clustered else self.cells
        scaled = sums / np.sqrt(np.maximum((sums**2).sum(axis=0), 1e-300))
        correlation: Floats = scaled.T @ scaled
        return correlation
