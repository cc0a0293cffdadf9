"""Solve a game on a range and grid that suit it, and gather the evidence that the answer is right."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from workers.solvers.brand.planning.equilibrium import Equilibrium, Start, solve_equilibrium
from workers.solvers.brand.planning.game import MARGIN, QUARTERS, Game
from workers.solvers.brand.planning.grid import Grid
from workers.solvers.brand.planning.stage import Play, Stage
from workers.solvers.brand.planning.state_range import holds, hull, likely_range, padded, visited
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.threads import Progress, blocks, silent, within

RANGE_ROUNDS = 3
NODES_TESTED = 150
LOCAL_OPTIMUM = 1e-6
GRID_TARGET = 2e-3
SAME_EQUILIBRIUM = 1e-3
FINER = 1.5


@dataclass(frozen=True)
class Numerics:
    max_size: int
    size: int | None = None
    limits: tuple[float, float] | None = None
    starts: int = 3
    seed: int = 0


@dataclass(frozen=True)
class Solution:
    equilibrium: Equilibrium
    play: Play
    """At the states asked for."""
    converged: bool
    deviation_gain: float
    deviation_gain_share: float
    starts: int
    starts_agreeing: int
    other_equilibria: int
    grid_error: float
    stays_in_range: bool


def solve_game(
    game: Game, equity: Floats, quarters: Ints, numerics: Numerics, progress: Progress = silent
) -> Solution:
    """equity (states, brands); quarters count from 0."""
    pulse = within(progress, 0, 0)
    equilibrium, grid_error, node_gain = _refine(game, equity, quarters, numerics, pulse)
    fine = equilibrium.refined(FINER)
    play = fine.decide(equity, quarters)
    gains = np.zeros_like(play.values)
    for season, stage in enumerate(fine.stages):
        rows = np.flatnonzero(quarters % len(fine.stages) == season)
        for block in blocks(len(rows), 16):
            pulse(0, "testing deviations")
            gains[rows[block]] = deviation_gains(stage, equity[rows[block]], play.actions[rows[block]], True)
    distances = _other_starts(equilibrium, equity, quarters, numerics, progress)
    return Solution(
        equilibrium=equilibrium,
        play=play,
        converged=equilibrium.converged and play.unsettled < 1e-6,
        deviation_gain=float(gains.max()),
        deviation_gain_share=max(node_gain, float((gains / _stakes(game, play)).max())),
        starts=numerics.starts if equilibrium.converged else 1,
        starts_agreeing=1 + sum(distance <= SAME_EQUILIBRIUM for distance in distances),
        other_equilibria=sum(distance > SAME_EQUILIBRIUM for distance in distances),
        grid_error=grid_error,
        stays_in_range=holds(
            equilibrium.grid.limits, visited(equilibrium, equity, quarters, within(progress, 1, 1))
        ),
    )


def deviation_gains(stage: Stage, equity: Floats, actions: Floats, scan: bool = False) -> Floats:
    """What each brand gains by its best reply for one period, (states, brands).

    By the one-shot deviation principle, no gain here means none from any longer deviation.
    """
    staying = stage.evaluate(equity, actions).values
    gains = np.zeros_like(staying)
    for brand in np.flatnonzero(stage.game.moves):
        gains[:, brand] = (stage.best_reply(equity, actions, int(brand), scan).values - staying)[:, brand]
    return np.maximum(gains, 0)


def distance(game: Game, first: Play, second: Play) -> float:
    """The largest relative difference in advertising plus its unit, promotion over margin, or value."""
    gaps = np.abs(first.actions - second.actions)
    promotion = gaps[..., 1] / game.options[: game.n_brands, MARGIN]
    value = np.abs(first.values - second.values) / _stakes(game, first)
    return float(max(gaps[..., 0].max(), promotion.max(), value.max()))


def _stakes(game: Game, play: Play) -> Floats:
    return np.maximum(np.abs(play.values), game.takings(play.shares) + 1e-300)


def _rough(
    game: Game, equity: Floats, quarters: Ints, numerics: Numerics, progress: Progress
) -> tuple[Equilibrium, int]:
    """Solve coarsely, widening the range while the solution leaves it; also give the next grid's size."""
    limits = likely_range(game, equity)
    if numerics.limits:
        limits = np.tile(np.array(numerics.limits, dtype=float), (game.n_brands, 1))
    for _ in range(RANGE_ROUNDS):
        width = float(np.ptp(limits, axis=1).max())
        size = numerics.size or min(int((7 if game.n_brands == 3 else 10) + 1.3 * width), numerics.max_size)
        coarse, _gain = _solve(Grid(game, limits, round(0.75 * size)), False, progress)
        if numerics.limits or not coarse.converged:
            break
        if holds(limits, reached := visited(coarse, equity, quarters, progress)):
            break
        limits = hull(limits, padded(game, reached))
    return coarse, size


def _refine(
    game: Game, equity: Floats, quarters: Ints, numerics: Numerics, progress: Progress
) -> tuple[Equilibrium, float, float]:
    """Give the equilibrium, its distance from one on a coarser grid, and the largest gain at its nodes."""
    coarse, size = _rough(game, equity, quarters, numerics, progress)
    limits = coarse.grid.limits
    while True:
        equilibrium, node_gain = _solve(Grid(game, limits, size), coarse.globally, progress)
        error = distance(game, equilibrium.decide(equity, quarters), coarse.decide(equity, quarters))
        if numerics.size or size == numerics.max_size or error <= GRID_TARGET or not equilibrium.converged:
            return equilibrium, error, node_gain
        coarse, size = equilibrium, min(round(1.35 * size), numerics.max_size)


def _solve(grid: Grid, globally: bool, progress: Progress) -> tuple[Equilibrium, float]:
    """Search all actions only if the quick way left a brand on a local optimum."""
    equilibrium = solve_equilibrium(grid, globally=globally, progress=progress)
    rng, gain = np.random.default_rng(0), 0.0
    order, share = rng.permutation(len(grid.equity)), min(1, QUARTERS / len(equilibrium.stages))
    for stage, actions in zip(equilibrium.stages, equilibrium.actions, strict=True):
        progress(0, "testing deviations")
        nodes = (order if share == 1 else rng.permutation(order))[: int(share * NODES_TESTED)]
        play = stage.settle(grid.equity[nodes], actions[nodes])
        gains = deviation_gains(stage, grid.equity[nodes], play.actions)
        gain = max(gain, float((gains / _stakes(grid.game, play)).max()))
    if gain > LOCAL_OPTIMUM and equilibrium.converged and not globally:
        return _solve(grid, True, progress)
    return equilibrium, gain


def _other_starts(
    equilibrium: Equilibrium, equity: Floats, quarters: Ints, numerics: Numerics, progress: Progress
) -> list[float]:
    """Begin from heavy spending, then from random lopsided hopes; give the distances of those that settle."""
    if not equilibrium.converged:
        return []
    game, rng = equilibrium.game, np.random.default_rng(numerics.seed)
    lasting = 1 / (1 - game.discount * game.market.carryover)
    found, distances = equilibrium.decide(equity, quarters), []
    for index in range(1, numerics.starts):
        spending, optimism = np.ones((2, game.n_brands)) if index == 1 else rng.random((2, game.n_brands))
        start, part = (
            Start(0.7 * spending, 1.5 * lasting * optimism),
            within(progress, index / numerics.starts, 1),
        )
        # A wild start may diverge, which says nothing against the equilibrium already found.
        with suppress(SolverError):
            other = solve_equilibrium(
                equilibrium.grid, start, tolerance=1e-6, globally=equilibrium.globally, progress=part
            )
            if other.converged:
                distances.append(distance(game, found, other.decide(equity, quarters)))
    return distances
