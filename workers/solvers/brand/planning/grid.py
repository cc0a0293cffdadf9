"""A tensor Chebyshev grid over equity, and the step from values on it to next period's expected value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from workers.solvers.brand.planning.game import Game
from workers.solvers.brand.planning.stage_kernel import edge_slopes
from workers.solvers.brand.quadrature import hermite, lattice
from workers.solvers.numerics.arrays import Floats, Ints

SHOCK_NODES = 15


@dataclass(frozen=True)
class Grid:
    """limits (brands, 2) are each brand's lowest and highest equity."""

    game: Game
    limits: Floats
    size: int

    @cached_property
    def equity(self) -> Floats:
        """(nodes, brands)"""
        return lattice([self._nodes(limits) for limits in self.limits])

    @cached_property
    def mapping(self) -> Floats:
        """Scale and shift from augmented equity to [-1, 1] across the reachable means of next equity."""
        low, high = self._reachable.T
        return np.column_stack([2 * self.game.market.carryover / (high - low), -(high + low) / (high - low)])

    def expectation(self, values: Floats) -> Floats:
        """From next period's values (nodes, brands) to the kernel's series for their discounted mean."""
        for operator in self._operators:
            values = values.reshape(self.size, -1).T @ operator
        return self.game.discount * values.take(self._own_axis_first)

    def nearest(self, equity: Floats) -> Ints:
        """The node closest to each of some states (states, brands)."""
        scaled = np.clip((equity - self.limits[:, 0]) / np.ptp(self.limits, axis=1), 0, 1)
        places = np.minimum(np.arccos(1 - 2 * scaled) / np.pi * self.size, self.size - 1).astype(np.int64)
        return np.asarray(np.ravel_multi_index(tuple(places.T), [self.size] * len(self.limits)))

    @cached_property
    def _own_axis_first(self) -> Ints:
        """Where each entry of the kernel's series lies in a tensor (brands, terms, ..., terms)."""
        count, size = self.game.n_brands, self.size
        places = np.arange(count * size**count).reshape(count, *[size] * count)
        return np.array([np.moveaxis(places[j], j, 0).reshape(size, -1) for j in range(count)])

    @cached_property
    def _reachable(self) -> Floats:
        """Where the mean of next equity can fall, within the limits. With little carryover it is narrow."""
        reach = self.game.market.carryover * (self.limits + self.game.push_limits)
        inside = np.clip(reach, self.limits[:, :1], self.limits[:, 1:])
        widened: Floats = inside + np.outer(np.ptp(self.limits, axis=1), [-1e-3, 1e-3])
        return widened

    @cached_property
    def _operators(self) -> list[Floats]:
        """For each brand's axis: values at the nodes -> coefficients of their mean over its shock."""
        fit = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(self.size), self.size - 1))
        shocks, weights = hermite(SHOCK_NODES)
        operators = []
        for (low, high), reachable in zip(self.limits, self._reachable, strict=True):
            landing = self._nodes(reachable)[:, None] + self.game.market.equity_sd * shocks
            basis = self._basis((2 * landing - low - high) / (high - low))
            operators.append((fit @ (weights @ basis) @ fit).T)
        return operators

    def _basis(self, points: Floats) -> Floats:
        """Chebyshev terms that go on as straight lines outside [-1, 1], where polynomials would explode."""
        edge = np.clip(points, -1, 1)
        basis = np.asarray(chebyshev.chebvander(edge, self.size - 1), dtype=float)
        return np.asarray(basis * (1 + np.abs(points - edge)[..., None] * edge_slopes(self.size)))

    def _nodes(self, limits: Floats) -> Floats:
        low, high = limits
        nodes: Floats = (low + high) / 2 + (high - low) / 2 * chebyshev.chebpts1(self.size)
        return nodes
