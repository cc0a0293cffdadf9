"""The range of equity that a solution must cover."""

from dataclasses import replace

import numpy as np

from workers.solvers.brand.planning.equilibrium import Equilibrium
from workers.solvers.brand.planning.game import PROMOTION_EFFECT, Game
from workers.solvers.brand.planning.paths import follow
from workers.solvers.brand.planning.stage import Stage
from workers.solvers.brand.quadrature import lattice
from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.threads import Progress

PADDING = 0.25
SHOCK_REACH = 4
MAX_ROUNDS = 60
SETTLING_PERIODS = 24


def likely_range(game: Game, equity: Floats) -> Floats:
    """A box (brands, 2) that holds the states and every level at which equity could come to rest.

    At rest, a unit of equity is worth its present effect over 1 - discount x carryover, which makes the game
    static. The box closes in from the widest that the bounds allow: where advertising feeds on itself there
    may be a second, higher resting point worth climbing to, and growing outwards would miss it.
    """
    market = game.market
    lasting = 1 / (1 - game.discount * market.carryover)
    options = game.options.copy()
    options[:, PROMOTION_EFFECT] *= lasting
    resting = replace(game, market=replace(market, market_size=lasting * market.market_size), options=options)
    # Backward induction begins with myopic play, which must stay inside too.
    seasons = {int(game.season_effects.argmin()), int(game.season_effects.argmax())}
    stages = [Stage.last(static, season) for static in (resting, game) for season in seasons]
    piling = market.carryover / (1 - market.carryover)
    noise = PADDING + SHOCK_REACH * market.equity_sd / np.sqrt(1 - market.carryover**2)
    needed = padded(game, equity)
    sides = lattice([np.arange(2.0)] * game.n_brands) > 0
    limits = hull(needed, piling * game.push_limits + [-noise, noise])
    for _ in range(MAX_ROUNDS):
        corners = np.where(sides, limits[:, 1], limits[:, 0])
        start = np.broadcast_to(game.bounds[..., 0], (*corners.shape, 2))
        rests = [piling * game.push(stage.settle(corners, start, 1e-3).actions) for stage in stages]
        # Only the push on a face of the box can carry equity through that face.
        low = np.where(sides, np.inf, rests).min(axis=(0, 1)) - noise
        high = np.where(sides, rests, -np.inf).max(axis=(0, 1)) + noise
        limits, before = hull(needed, np.column_stack([low, high])), limits
        if np.abs(limits - before).max() < 0.01:
            break
    return limits


def visited(equilibrium: Equilibrium, equity: Floats, quarters: Ints, progress: Progress) -> Floats:
    """Follow the outermost states with no shocks, and with steady ones worth two long-run sds each way."""
    carryover = equilibrium.game.market.carryover
    ends = np.unique(np.concatenate([equity.argmin(axis=0), equity.argmax(axis=0)]))
    drift = 2 * np.sqrt((1 - carryover) / (1 + carryover)) * np.repeat([-1.0, 0.0, 1.0], len(ends))
    shocks = np.broadcast_to(drift[:, None], (max(SETTLING_PERIODS, int(3 / (1 - carryover))), len(drift), 1))
    ends = np.tile(ends, 3)
    return follow(equilibrium, equity[ends], quarters[ends], shocks, progress).equity.reshape(
        -1, equity.shape[1]
    )


def padded(game: Game, equity: Floats) -> Floats:
    padding = PADDING + 2 * game.market.equity_sd
    return np.column_stack([equity.min(axis=0) - padding, equity.max(axis=0) + padding])


def hull(first: Floats, second: Floats) -> Floats:
    return np.column_stack([np.minimum(first[:, 0], second[:, 0]), np.maximum(first[:, 1], second[:, 1])])


def holds(limits: Floats, equity: Floats) -> bool:
    return bool(((equity >= limits[:, 0]) & (equity <= limits[:, 1])).all())
