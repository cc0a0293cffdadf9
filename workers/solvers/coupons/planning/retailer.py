"""The retailer's best margins, given every household's net wholesale prices.

It maximises m . S, so F = S + D m = 0 summed over households, and H = dF/dm = 2 D + T m must be
negative definite. Profit need not be concave, so `better_margins` looks elsewhere too.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from workers.solvers.coupons.planning.game_kernels import market_sums
from workers.solvers.coupons.planning.market import Tastes
from workers.solvers.numerics.arrays import Floats

TINY = 1e-250
"""Stands in for a share that has underflowed, where it would be a divisor."""

_ITERATIONS = 200
_SETTLED = 1e-11
_CLEARLY_BETTER = 1e-7


class UnsettledError(Exception):
    """The retailer has no best margins that can be reached from where it started."""


@dataclass(frozen=True)
class Shelf:
    """The market at some margins; vectors and matrices are by brand, and summed over households."""

    margins: Floats
    shares: Floats
    """(households, segments, brands)"""
    units: Floats
    scale: Floats
    slopes: Floats
    hessian: Floats

    @property
    def profit(self) -> float:
        return float(self.margins @ self.units)

    @property
    def gradient(self) -> Floats:
        return self.units + self.slopes @ self.margins

    @property
    def is_concave(self) -> bool:
        root = np.sqrt(self.scale)
        return bool(np.linalg.eigvalsh(self.hessian / root / root[:, None])[-1] < 0)

    def divide(self, right: Floats) -> Floats:
        """H^-1 right, for (brands, columns); rows are scaled first, as brands' sales differ vastly."""
        scale = self.scale[:, None]
        return np.asarray(np.linalg.solve(self.hessian / scale, right / scale), dtype=np.float64)

    def pass_through(self) -> Floats:
        """[j, l] is the change in shelf price j per unit of wholesale price l."""
        return self.divide(self.slopes)


@dataclass(frozen=True)
class Retailer:
    """`mass` is (households, segments) and `net` (households, brands). Sensitivities must be positive."""

    tastes: Tastes
    mass: Floats
    net: Floats
    tick: Callable[[], None] = lambda: None

    def at(self, margins: Floats) -> Shelf:
        self.tick()
        tastes, brands = self.tastes, len(margins)
        shares, sums, halves = (
            np.empty((*self.mass.shape, brands)),
            np.zeros((2, brands)),
            np.zeros((2, brands, brands)),
        )
        market_sums(
            tastes.intercepts,
            tastes.sensitivity,
            self.mass,
            self.net,
            margins,
            shares,
            sums,
            halves[0],
            halves[1],
        )
        if not np.isfinite(halves).all():
            raise UnsettledError
        slopes, bends = halves + halves.transpose(0, 2, 1) * (1 - np.eye(brands))
        slopes -= TINY * np.eye(brands)
        return Shelf(margins, shares, sums[0], sums[1] + TINY, slopes, 2 * slopes + bends)

    def respond(self, margins: Floats) -> Shelf:
        """Climb to a maximum: by Newton where profit is concave, else by the markup equation."""
        shelf = self.at(margins)
        for _ in range(_ITERATIONS):
            step, concave = shelf.gradient / shelf.scale, shelf.is_concave
            if concave and np.abs(step).max() <= _SETTLED * np.abs(shelf.margins).max():
                return shelf
            shelf = (self._newton(shelf) if concave else None) or self._markup(shelf, step)
        raise UnsettledError

    def better_margins(self, shelf: Shelf) -> Shelf | None:
        """The best of the maxima reached from far-off margins, if it pays clearly more than `shelf`."""
        best = shelf
        for start in self._far_margins(shelf.margins):
            try:
                found = self.respond(start)
            except UnsettledError:
                continue
            if found.profit > best.profit + _CLEARLY_BETTER * abs(best.profit):
                best = found
        return None if best is shelf else best

    def _newton(self, shelf: Shelf) -> Shelf | None:
        step = -shelf.divide(shelf.gradient[:, None])[:, 0]
        reach = np.abs(shelf.margins).max() + 1 / self.tastes.sensitivity.max()
        trial = self.at(shelf.margins + step * min(1, reach / np.abs(step).max()))
        return trial if trial.profit >= shelf.profit - 1e-12 * abs(shelf.profit) else None

    def _markup(self, shelf: Shelf, step: Floats) -> Shelf:
        for halvings in range(10):
            trial = self.at(shelf.margins + step / 2**halvings)
            if trial.profit >= shelf.profit:
                break
        return trial

    def _far_margins(self, margins: Floats) -> Iterator[Floats]:
        """Margins that suit each segment alone, very high ones, and each brand priced out in turn."""
        sensitivity = self.tastes.sensitivity
        highest = 3 * max(1 / sensitivity.min(), margins.max())
        for level in (*(1.5 / sensitivity), highest):
            yield np.full(len(margins), level)
        for brand in range(len(margins)):
            yield np.where(np.arange(len(margins)) == brand, highest, margins)
