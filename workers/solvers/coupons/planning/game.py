"""Manufacturers set wholesale prices and household coupons, foreseeing the retailer's margins m.

Only the net price W_ij = w_j - coupon_ij matters. With S, D and T a household's shares and their first and
second derivatives in price, mixed over segments, and mu = W - cost:

    B_i = D_i + T_i m        H = sum_i n_i (B_i + D_i)
    y_fi = D_i mu_i over the brands of f        lambda_f = H^-1 sum_i n_i y_fi
    g_ij = S_ij + y_fi[j] - (B_i lambda_f)[j]   for the owner f of j

n_i g_ij is the derivative of the owner's profit in W_ij, the retailer's response included. A round moves W
by a fraction of g / L, with L_ij the household's sum of sensitivity times share, and then to the nearest
prices that the owner may set. So a resting point meets the exact first-order conditions, under a cap too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from workers.solvers.coupons.planning.game_kernels import band_top, direct_effects, subtract_retailer_response
from workers.solvers.coupons.planning.market import Households, Tastes
from workers.solvers.coupons.planning.retailer import TINY, Retailer, Shelf
from workers.solvers.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Position:
    """Net prices, the retailer's answer, and each owner's profit. Tables are (households, brands)."""

    net: Floats
    shelf: Shelf
    profits: Floats
    gradient: Floats
    """n g"""
    scale: Floats
    """n L"""


@dataclass(frozen=True)
class Freedom:
    """What owners may set: coupons within `widths`, by brand, on top of `fixed` ones.

    A width is 0 for an owner who does not target, the cap for one who does, and infinite with no cap.
    """

    widths: Floats
    fixed: Floats | None = None

    def nearest(self, wanted: Floats, scale: Floats) -> Floats:
        """The allowed net prices that are nearest to those wanted, in squares weighted by `scale`."""
        fixed = 0.0 if self.fixed is None else self.fixed
        listed = wanted + fixed
        for brand, width in enumerate(self.widths):
            column, weight = listed[:, brand], scale[:, brand]
            if width == 0:
                column[:] = column @ weight / weight.sum()
            elif width < math.inf and np.ptp(column) > width:
                top = band_top(column.copy(), weight.copy(), width, column.min(), column.max())
                column[:] = column.clip(top - width, top)
        return listed - fixed


@dataclass(frozen=True)
class Game:
    """`owner` is by brand, counted from 0. `tick` is called all the time, so that work can be stopped."""

    tastes: Tastes
    households: Households
    costs: Floats
    owner: Ints
    tick: Callable[[], None] = lambda: None

    @cached_property
    def mass(self) -> Floats:
        return self.households.mass

    @cached_property
    def markup(self) -> float:
        """A typical markup, which gives tolerances and steps their size in currency."""
        return float(self.mass.sum() / (self.mass @ self.tastes.sensitivity).sum())

    @property
    def owners(self) -> int:
        return int(self.owner.max()) + 1

    def retailer(self, net: Floats) -> Retailer:
        return Retailer(self.tastes, self.mass, net, self.tick)

    def play(self, net: Floats, margins: Floats) -> Position:
        """Let the retailer answer these net prices, starting from `margins`."""
        return self.position(net, self.retailer(net).respond(margins))

    def position(self, net: Floats, shelf: Shelf) -> Position:
        sensitivity = self.tastes.sensitivity
        gradient, scale = np.zeros_like(net), np.zeros_like(net)
        exposure, profits = np.zeros((self.owners, len(self.owner))), np.zeros(self.owners)
        direct_effects(
            sensitivity,
            self.mass,
            shelf.shares,
            net,
            self.costs,
            self.owner,
            gradient,
            scale,
            exposure,
            profits,
        )
        multipliers = np.ascontiguousarray(shelf.divide(exposure.T).T)
        subtract_retailer_response(
            sensitivity, self.mass, shelf.shares, shelf.margins, self.owner, multipliers, gradient
        )
        return Position(net, shelf, profits, gradient, scale + TINY)

    def change(self, position: Position, gradient: Floats, freedom: Freedom) -> Floats:
        """The allowed change of net prices that a gradient asks for."""
        change = freedom.nearest(position.net + gradient / position.scale, position.scale) - position.net
        # Shortened only now: clipping households who share a price would move the point of rest.
        lengths = np.where(freedom.widths == math.inf, np.abs(change), np.abs(change).max(axis=0))
        shortened: Floats = change / np.maximum(lengths * self.tastes.sensitivity.min() / 2, 1)
        return shortened

    def household_rule(self, position: Position) -> Floats:
        """n g as if the retailer served each household alone: S + y P with P = (B_i + D_i)^-1 D_i."""
        shares, margins, alpha = position.shelf.shares, position.shelf.margins, self.tastes.sensitivity
        pull, eye = (self.mass * alpha)[:, :, None] * shares, np.eye(len(margins))
        bent = alpha[:, None] * pull * (margins - (shares @ margins)[:, :, None])
        slopes = pull.transpose(0, 2, 1) @ shares - position.scale[:, :, None] * eye
        cross = bent.transpose(0, 2, 1) @ shares
        bends = bent.sum(axis=1)[:, :, None] * eye - cross - cross.transpose(0, 2, 1)
        rows = position.scale[:, :, None]
        response = slopes @ np.linalg.solve((2 * slopes + bends) / rows, slopes / rows)
        same_owner = self.owner[:, None] == self.owner
        gradient: Floats = np.einsum("ik,ikj->ij", self.mass, shares) + np.einsum(
            "il,ilj,lj->ij", position.net - self.costs, response, same_owner
        )
        return gradient
