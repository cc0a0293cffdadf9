"""One season's game, given what equity is worth in the next period."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from workers.solvers.brand.planning.game import Game
from workers.solvers.brand.planning.stage_kernel import play
from workers.solvers.brand.quadrature import lattice
from workers.solvers.numerics.arrays import Bools, Floats

MAX_STEPS = 150
EXACT = 1e-10
SEARCH_TOLERANCE = 1e-5
SEARCH_STEPS = 40
SEARCH_POINTS = 13
REPLY_ROUNDS = 6
WORTH_A_JUMP = 1e-9


@dataclass(frozen=True)
class Play:
    actions: Floats
    """(states, brands, 2)"""
    values: Floats
    """(states, brands)"""
    shares: Floats
    """(states, options)"""
    unsettled: float
    """The largest of the last Newton steps."""


@dataclass(frozen=True)
class Stage:
    """`mapping` and `series` hold the discounted expected value of the next period: see the kernel."""

    game: Game
    season: int
    mapping: Floats
    series: Floats

    @classmethod
    def last(cls, game: Game, season: int) -> "Stage":
        """With no future, values are the period's profits."""
        return cls(game, season, np.zeros((game.n_brands, 2)), np.zeros((game.n_brands, 1, 1)))

    def settle(
        self,
        equity: Floats,
        start: Floats,
        tolerance: float = EXACT,
        max_steps: int = MAX_STEPS,
        moves: Bools | None = None,
    ) -> Play:
        """Meet the first-order conditions nearest to `start`."""
        game, actions = self.game, np.array(start, order="C")
        options = game.season_options[self.season]
        moves = game.moves if moves is None else moves
        rules = (moves, game.bounds, options, game.scalars, *game.quadrature, self.mapping, self.series)
        outcome = play(np.ascontiguousarray(equity), actions, *rules, tolerance, max_steps)
        return Play(actions, *outcome)

    def evaluate(self, equity: Floats, actions: Floats) -> Play:
        return self.settle(equity, actions, moves=np.zeros(self.game.n_brands, bool), max_steps=0)

    def best_reply(self, equity: Floats, actions: Floats, brand: int, scan: bool = False) -> Play:
        """Search all of one brand's actions, the others' fixed.

        Profit need not be concave, so Newton's method starts from the present action, from each corner
        and, with `scan`, from the best of a grid that uses values alone.
        """
        (x_low, x_high), (low, high) = self.game.bounds[brand]
        corners = product((x_low, x_high), (low, low + 0.7 * (high - low)))
        starts = [actions[:, brand], *(np.tile(corner, (len(equity), 1)) for corner in corners)]
        if scan:
            grid = lattice([np.linspace(x_low, x_high, SEARCH_POINTS), np.linspace(low, high, SEARCH_POINTS)])
            tried = np.repeat(grid[:, None], len(equity), axis=1)
            starts.append(self._best_of(equity, actions, brand, tried, 0).actions[:, brand])
        return self._best_of(equity, actions, brand, np.array(starts), SEARCH_STEPS)

    def settle_globally(
        self, equity: Floats, start: Floats, tolerance: float = EXACT, max_steps: int = MAX_STEPS
    ) -> Play:
        """`settle`, then let brands jump to better replies further off, until none wants to."""
        found = self.settle(equity, start, tolerance, max_steps)
        actions, open_ = found.actions, np.arange(len(equity))
        for _ in range(REPLY_ROUNDS):
            jumped = np.zeros(len(open_), bool)
            for brand in np.flatnonzero(self.game.moves):
                staying = self.evaluate(equity[open_], actions[open_]).values[:, brand]
                reply = self.best_reply(equity[open_], actions[open_], int(brand))
                better = reply.values[:, brand] - staying > WORTH_A_JUMP * np.abs(staying).max()
                better &= ~np.isclose(reply.actions, actions[open_], rtol=0.02, atol=0).all(axis=(1, 2))
                actions[open_[better]] = self.settle(
                    equity[open_[better]], reply.actions[better], tolerance, max_steps
                ).actions
                jumped |= better
            if not len(open_ := open_[jumped]):
                break
        return self.settle(equity, actions, tolerance, max_steps)

    def _best_of(self, equity: Floats, actions: Floats, brand: int, starts: Floats, max_steps: int) -> Play:
        """starts (tries, states, 2)"""
        tries, count = starts.shape[:2]
        repeated = np.tile(actions, (tries, 1, 1))
        repeated[:, brand] = starts.reshape(-1, 2)
        alone = np.arange(self.game.n_brands) == brand
        found = self.settle(np.tile(equity, (tries, 1)), repeated, SEARCH_TOLERANCE, max_steps, alone)
        best = found.values[:, brand].reshape(tries, count).argmax(axis=0) * count + np.arange(count)
        return Play(found.actions[best], found.values[best], found.shares[best], found.unsettled)
