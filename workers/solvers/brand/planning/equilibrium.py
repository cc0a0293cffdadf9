"""Markov perfect equilibrium by backward induction on a Chebyshev grid.

A sweep goes backwards through the seasons, solving each one's game at every node given the next one's
values. Two things make a few sweeps enough at any discount. The level of a value function changes no
action, so it is taken out and found at the end from a small linear system. And Anderson acceleration
extrapolates from the latest sweeps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from workers.solvers.brand.planning.game import Game
from workers.solvers.brand.planning.grid import Grid
from workers.solvers.brand.planning.stage import Play, Stage
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.threads import Progress, blocks, map_threads, silent, within

TOLERANCE = 1e-8
MAX_SWEEPS = 800
PATIENCE = 30
MEMORY = 6
SEARCH_EVERY = 4
SWEEP_STEPS = 30
BLOCK = 400
STAGE = "solving the game"


@dataclass(frozen=True)
class Start:
    """Where a search begins; both arrays are by brand."""

    spending: Floats
    """How far up their ranges the actions begin, 0 to 1."""
    optimism: Floats
    """The first values, as periods' worth of the margin earned at the least spend."""


@dataclass(frozen=True)
class Equilibrium:
    grid: Grid
    stages: list[Stage]
    """By season."""
    actions: Floats
    """(seasons, nodes, brands, 2)"""
    change: float
    """In the last sweep, relative to the spread of each brand's values."""
    sweeps: int
    converged: bool
    globally: bool
    """Whether the sweeps searched all actions for the best."""

    @property
    def game(self) -> Game:
        return self.grid.game

    def refined(self, fineness: float) -> "Equilibrium":
        """The same future, with this period's shares integrated on more nodes."""
        game = replace(self.game, fineness=fineness * self.game.fineness)
        return replace(self, stages=[replace(stage, game=game) for stage in self.stages])

    def decide(self, equity: Floats, quarters: Ints, globally: bool = True) -> Play:
        """Solve the first-order conditions at these very states; quarters count from 0."""
        count = len(equity)
        actions, values = np.empty((count, self.game.n_brands, 2)), np.empty(equity.shape)
        shares, unsettled = np.empty((count, len(self.game.options))), 0.0
        nearest = self.grid.nearest(equity)
        for season, stage in enumerate(self.stages):
            if len(rows := np.flatnonzero(quarters % len(self.stages) == season)):
                settle = stage.settle_globally if globally else stage.settle
                found = settle(equity[rows], self.actions[season, nearest[rows]])
                actions[rows], values[rows], shares[rows] = found.actions, found.values, found.shares
                unsettled = max(unsettled, found.unsettled)
        return Play(actions, values, shares, unsettled)


class _Anderson:
    """Extrapolates a fixed-point iteration. A step that makes matters worse is undone, and it then waits."""

    def __init__(self) -> None:
        self.images: list[Floats] = []
        self.residuals: list[Floats] = []
        self.extrapolated, self.threshold = False, 0.3

    def next(self, image: Floats, residual: Floats) -> Floats:
        if self.extrapolated and not np.abs(residual).max() < 2 * np.abs(self.residuals[-1]).max():
            return self.retreat().reshape(image.shape)
        self.images = [*self.images[-MEMORY:], image.ravel()]
        self.residuals = [*self.residuals[-MEMORY:], residual.ravel()]
        # Early sweeps are too far from the answer to say anything of the last approach to it.
        if np.abs(residual).max() > self.threshold and not self.extrapolated:
            self.images, self.residuals = [], []
        self.extrapolated = len(self.images) > 1
        if not self.extrapolated:
            return image
        mix = np.linalg.lstsq(np.diff(self.residuals, axis=0).T, self.residuals[-1], rcond=1e-10)[0]
        extrapolated: Floats = image - (mix @ np.diff(self.images, axis=0)).reshape(image.shape)
        return extrapolated

    def retreat(self) -> Floats:
        sound, self.threshold = self.images[-1], 0.6 * float(np.abs(self.residuals[-1]).max())
        self.images, self.residuals, self.extrapolated = [], [], False
        return sound


def solve_equilibrium(
    grid: Grid,
    start: Start | None = None,
    *,
    tolerance: float = TOLERANCE,
    max_sweeps: int = MAX_SWEEPS,
    globally: bool = False,
    progress: Progress = silent,
) -> Equilibrium:
    """Without `start`, the answer is the limit of the game with a last period."""
    game = grid.game
    actions, values = _begin(grid, start)
    anderson, change, best, best_sweep, settled = _Anderson(), 1.0, np.inf, 0, False
    ceiling = _ceiling(game)
    for sweep in range(1, max_sweeps + 1):
        precision = max(0.05 * min(change, 1), tolerance)
        # Between searches of all actions, each node keeps to the local optimum that it has.
        searching = globally and (sweep % SEARCH_EVERY == 0 or change <= tolerance)
        updated, levels, unsettled = _sweep(grid, values, actions, precision, searching, progress)
        if not np.abs(updated).max() < ceiling:
            if not anderson.extrapolated:
                raise SolverError(
                    "The brands' values diverged, so no equilibrium was found. That happens when advertising "
                    "is strong enough to tip the market, or equity leaves a given `state_range`. Set "
                    "`max_advertising`, lower the `discount`, name fewer `players`, or check the units."
                )
            values = anderson.retreat().reshape(values.shape)
            continue
        spread = np.maximum(np.abs(updated).max(axis=(0, 1)), 1e-6 * np.abs(levels).max(axis=0) + 1e-300)
        residual = (updated - values) / spread
        change = float(np.abs(residual).max())
        if change < 0.9 * best:
            best, best_sweep = change, sweep
        settled = change <= tolerance and unsettled <= 100 * tolerance and searching == globally
        if settled or sweep - best_sweep > PATIENCE + 2 / (1 - game.discount * game.market.carryover):
            break
        values = anderson.next(updated, residual)
    transition = game.season_transition
    heights = np.linalg.solve(np.eye(len(transition)) - game.discount * transition, levels)
    stages = [_stage(grid, updated, season) for season in range(len(transition))]
    for stage, level in zip(stages, game.discount * transition @ heights, strict=True):
        stage.series[:, 0, 0] += level
    return Equilibrium(grid, stages, actions, change, sweep, settled, globally)


def _ceiling(game: Game) -> float:
    """Far above any value that the game can have."""
    market = game.market
    promotions = game.bounds[:, 1, 1] / market.pass_through * market.market_size
    stakes = game.takings(np.ones(len(game.options))) + promotions + market.advertising(game.bounds[..., 0])
    return 10 * float(stakes.max()) / (1 - game.discount)


def _stage(grid: Grid, values: Floats, season: int) -> Stage:
    following = grid.game.season_transition[season] @ values.reshape(len(values), -1)
    return Stage(grid.game, season, grid.mapping, grid.expectation(following))


def _sweep(
    grid: Grid, values: Floats, actions: Floats, precision: float, globally: bool, progress: Progress
) -> tuple[Floats, Floats, float]:
    """Update `actions` in place; give the values less their means, those means, and the largest step left."""
    values, levels, unsettled = values.copy(), np.empty((len(values), values.shape[2])), 0.0
    for season in reversed(range(len(values))):
        stage = _stage(grid, values, season)
        settle = stage.settle_globally if globally else stage.settle
        found = _in_blocks(settle, grid.equity, actions[season], precision, progress)
        actions[season], values[season], unsettled = (
            found.actions,
            found.values,
            max(unsettled, found.unsettled),
        )
        levels[season] = values[season].mean(axis=0)
        values[season] -= levels[season]
    return values, levels, unsettled


def _in_blocks(
    settle: Callable[[Floats, Floats, float, int], Play],
    equity: Floats,
    start: Floats,
    precision: float,
    progress: Progress,
) -> Play:
    def work(rows: slice) -> Play:
        return settle(equity[rows], start[rows], precision, SWEEP_STEPS)

    progress(0, STAGE)
    if len(equity) <= BLOCK:
        return work(slice(None))
    parts = map_threads(work, blocks(len(equity), BLOCK), within(progress, 0, 0), STAGE)
    actions, values, shares = (
        np.concatenate([getattr(p, name) for p in parts]) for name in ("actions", "values", "shares")
    )
    return Play(actions, values, shares, max(part.unsettled for part in parts))


def _begin(grid: Grid, start: Start | None) -> tuple[Floats, Floats]:
    game = grid.game
    shape = (len(game.season_effects), *grid.equity.shape)
    low, high = game.bounds[..., 0], game.bounds[..., 1]
    first = low if start is None else low + start.spending[:, None] * (high - low)
    actions, values = np.broadcast_to(first, (*shape, 2)).copy(), np.zeros(shape)
    if start is not None:
        shares = Stage.last(game, 0).evaluate(grid.equity, np.broadcast_to(low, actions[0].shape)).shares
        earned = start.optimism * game.takings(shares)
        values += earned - earned.mean(axis=0)
    return actions, values
