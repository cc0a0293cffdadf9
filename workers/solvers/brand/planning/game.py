"""The game that a scenario poses: who moves, within what limits, and against which pooled rivals."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.optimize import brentq

from workers.solvers.brand.market import Market, choices, choices_at
from workers.solvers.brand.quadrature import hermite, node_counts, principal_axes, product_weights
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats, Ints

QUARTERS = 4
MAX_UTILITY_SD = 8
MAX_SHARE_NODES = 30_000
UTILITY, MARGIN, ADVERTISING_EFFECT, PROMOTION_EFFECT, PROMOTION = range(5)


@dataclass(frozen=True)
class Game:
    """The tracked brands come first among the options; one more option may pool all other brands.

    options     (options, 5), by the column names above
    covariance  (options, options), of utility before any promotion
    bounds      (brands, 2, 2), each action's lowest and highest; they are equal for a brand that is held
    """

    market: Market
    options: Floats
    covariance: Floats
    bounds: Floats
    discount: float
    fineness: float = 1
    calendar: Floats | None = None
    """(periods, options): the market's, for these options. Each period is then a season."""

    @property
    def n_brands(self) -> int:
        return len(self.bounds)

    @cached_property
    def moves(self) -> Bools:
        return np.asarray((self.bounds[..., 0] < self.bounds[..., 1]).any(axis=1))

    @cached_property
    def season_effects(self) -> Floats:
        """A single season stands for four that are alike."""
        if self.calendar is not None:
            return np.asarray(self.calendar[:, : self.n_brands].mean(axis=1))
        effects = self.market.season_effects
        return effects if np.ptp(effects) > 0 else effects[:1]

    @cached_property
    def season_options(self) -> list[Floats]:
        on_utility = np.arange(self.options.shape[1]) == UTILITY
        effects = self.season_effects[:, None] if self.calendar is None else self.calendar
        return [self.options + effect[:, None] * on_utility for effect in effects]

    def season_after(self, seasons: Ints, periods: int) -> Ints:
        if self.calendar is not None:
            return (seasons + periods) % len(self.calendar)
        return (seasons + int(periods * QUARTERS / self.market.periods_per_year + 1e-9)) % QUARTERS

    @cached_property
    def season_transition(self) -> Floats:
        """Without a calendar, periods shorter than a quarter end it at random, at the rate that makes four a
        year."""
        count = len(self.season_effects)
        whole, chance = divmod(QUARTERS / self.market.periods_per_year if self.calendar is None else 1, 1)
        landing = np.eye(count)[(np.arange(count) + int(whole) + np.array([[0], [1]])) % count]
        transition: Floats = (1 - chance) * landing[0] + chance * landing[1]
        return transition

    @cached_property
    def scalars(self) -> Floats:
        market = self.market
        demand = [market.promotion_coefficient, market.promotion_sd, market.market_size]
        return np.array([*demand, market.pass_through, market.advertising_unit], dtype=float)

    @cached_property
    def quadrature(self) -> tuple[Floats, Floats, Floats, Ints, Floats]:
        """Covariance, rotation, nodes, counts and weights, as the kernel takes them."""
        # Sized for promotions half as deep as allowed, in any mix.
        typical = self.options[:, PROMOTION].copy()
        typical[: self.n_brands] = self.bounds[:, 1].mean(axis=1)
        promoted = self.market.promotion_sd**2 * (np.outer(typical, typical) + np.diag(typical**2)) / 2
        rotation, sds = principal_axes(self.covariance + promoted)
        if np.abs(rotation * sds).max() > MAX_UTILITY_SD:
            raise SolverError(
                f"Utility varies over shoppers with a standard deviation of {sds[0]:.3g}, too much to "
                "integrate. Check that `price_sd`, `promotion_sd` and the prices are in the same units."
            )
        counts = node_counts(rotation * sds, self.fineness)
        excess = max(np.prod(counts) / (MAX_SHARE_NODES * self.fineness**2), 1) ** (1 / len(counts))
        counts = [int(np.ceil(count / excess)) for count in counts]
        nodes = np.zeros((len(counts), max(counts)))
        for row, count in zip(nodes, counts, strict=True):
            row[:count] = hermite(count)[0]
        rotated = rotation.T @ self.covariance @ rotation
        return rotated, rotation, nodes, np.array(counts, dtype=np.int64), product_weights(counts[::-1])

    @cached_property
    def push_limits(self) -> Floats:
        """The least and most that actions can add to equity, (brands, 2)."""
        corners = np.array([self.push(self.bounds[:, (0, 1), (a, b)]) for a in (0, 1) for b in (0, 1)])
        return np.column_stack([corners.min(axis=0), corners.max(axis=0)])

    def push(self, actions: Floats) -> Floats:
        """What actions (..., brands, 2) add to equity."""
        effects = self.options[: self.n_brands, ADVERTISING_EFFECT : PROMOTION_EFFECT + 1]
        pushed: Floats = (actions * effects).sum(axis=-1)
        return pushed

    def takings(self, shares: Floats) -> Floats:
        """Each tracked brand's margin on shares (..., options), before any spend."""
        return (shares * self.options[:, MARGIN] * self.market.market_size)[..., : self.n_brands]

    def following(self, equity: Floats, actions: Floats) -> Floats:
        """The mean of next period's equity."""
        return self.market.carryover * (equity + self.push(actions))

    def holding(self, held: Bools, actions: Floats) -> Self:
        """The same game with some brands kept to the given actions (brands, 2)."""
        return replace(self, bounds=np.where(held[:, None, None], actions[..., None], self.bounds))


def action_bounds(market: Market, discount: float) -> Floats:
    """The widest that make sense: a promotion within the margin, advertising within the market's worth."""
    worth = market.margin * market.market_size / (1 - discount)
    highest = market.actions(worth, market.pass_through * market.margin)
    return np.stack([np.zeros_like(highest), highest], axis=-1)


def make_game(market: Market, discount: float, bounds: Floats | None = None) -> Game:
    """The game in which every brand is tracked."""
    columns = [market.margin, market.advertising_effect, market.promotion_equity_effect]
    options = np.column_stack([market.base_utility, *columns, np.zeros_like(market.margin)])
    bounds = action_bounds(market, discount) if bounds is None else bounds
    return Game(market, options, market.covariance, bounds, discount, calendar=market.calendar)


def pool_rivals(game: Game, tracked: list[int], equity: Floats, actions: Floats) -> tuple[Game, Floats]:
    """Merge the other brands into one option that stays at this equity and these actions.

    Its randomness is their share-weighted mean, and its utility leaves the tracked brands the total share
    that they have among all brands. Also gives each brand's part of the pool's share.
    """
    market = game.market
    chances, weights = choices_at(market, equity, actions)
    shares = (weights @ chances).mean(axis=0)
    parts = shares.copy()
    parts[tracked] = 0
    parts /= parts.sum()
    merge = np.vstack([np.eye(len(parts))[tracked], parts])
    covariance, promotion = merge @ market.covariance @ merge.T, merge @ actions[:, 1]
    promoted = covariance + market.promotion_sd**2 * np.outer(promotion, promotion)
    utility = market.utility(equity, actions)

    def excess(pooled: float) -> float:
        chances, weights = choices(np.append(utility[tracked], pooled), promoted, market.season_effects)
        return float((weights @ chances).mean(axis=0)[:-1].sum() / shares[tracked].sum() - 1)

    pooled = float(np.logaddexp.reduce(np.delete(utility, tracked)))
    if excess(pooled - 3) > 0 > excess(pooled + 3):
        pooled = brentq(excess, pooled - 3, pooled + 3)
    pool = np.zeros(game.options.shape[1])
    pool[UTILITY] = pooled - market.promotion_coefficient * promotion[-1]
    pool[PROMOTION] = promotion[-1]
    options = np.vstack([game.options[tracked], pool])
    calendar = None if game.calendar is None else game.calendar @ merge.T
    return replace(
        game, options=options, covariance=covariance, bounds=game.bounds[tracked], calendar=calendar
    ), parts
