"""Find the equilibrium when some manufacturers target, and test it by deviation."""

import math
from dataclasses import dataclass, replace

import numpy as np

from workers.solvers.coupons.planning.campaign import face_values, whole_steps
from workers.solvers.coupons.planning.game import Freedom, Game, Position
from workers.solvers.coupons.planning.market import Households
from workers.solvers.coupons.planning.regret import best_reply, gains
from workers.solvers.coupons.planning.retailer import Shelf, UnsettledError
from workers.solvers.numerics.arrays import Bools, Floats, Ints

_SETTLED = 1e-9
_DAMPING = 0.6
_PATIENCE = 40
_SAME_DIRECTION = 0.9999
_CREEPING = 0.7
_LONGEST_STRIDE = 0.2
_RESTARTS = 6


class RetailerError(Exception):
    """The prices are not the retailer's best: a saddle point, or one beaten by `better`."""

    def __init__(self, shelf: Shelf | None = None, better: Shelf | None = None) -> None:
        self.shelf, self.better = shelf, better


@dataclass(frozen=True)
class Rules:
    step: float | None = None
    cap: float | None = None
    by_household: bool = False
    max_rounds: int = 1000

    @property
    def width(self) -> float:
        if self.cap is None:
            return math.inf
        return whole_steps(self.cap, self.step) * self.step if self.step else self.cap


@dataclass(frozen=True)
class Equilibrium:
    """Prices are by brand, `coupons` is (households, brands), and `regret` is by owner."""

    wholesale: Floats
    margins: Floats
    coupons: Floats
    pass_through: Floats
    residual: float
    rounds: int
    converged: bool
    regret: Floats
    stable: bool
    """No owner gains by deviating."""


@dataclass(frozen=True)
class Takings:
    """`units` and `spend`, the coupons redeemed, are (households, brands); `profits` is by owner."""

    units: Floats
    spend: Floats
    profits: Floats
    retailer_profit: float


@dataclass(frozen=True)
class _Rest:
    position: Position
    residual: float
    rounds: int


def solve(game: Game, targets: Bools, rules: Rules, start: Equilibrium | None = None) -> Equilibrium:
    """`targets` is by brand. `start` lends its prices. Raises `RetailerError`."""
    households, row = game.households.merged() if targets.any() else _pooled(game.households)
    merged = replace(game, households=households)
    wholesale = start.wholesale if start else game.costs + merged.markup
    margins = start.margins if start else np.full(len(targets), merged.markup)
    try:
        position = merged.play(np.tile(wholesale, (len(households.weight), 1)), margins)
        found = _solve(merged, position, Freedom(np.where(targets, rules.width, 0.0)), rules)
    except (UnsettledError, np.linalg.LinAlgError):
        raise RetailerError from None
    return replace(found, coupons=found.coupons[row])


def answered(game: Game, found: Equilibrium) -> Equilibrium:
    """The same wholesale prices and coupons, with the retailer's best margins for the game's households.

    Manufacturers with a short history misjudge who gets which coupon; the retailer sees what it sells.
    """
    try:
        shelf = game.retailer(found.wholesale - found.coupons).respond(found.margins)
    except (UnsettledError, np.linalg.LinAlgError):
        raise RetailerError from None
    return replace(found, margins=shelf.margins, pass_through=shelf.pass_through())


def takings(game: Game, found: Equilibrium) -> Takings:
    net = found.wholesale - found.coupons
    units = np.einsum("ik,ikj->ij", game.mass, game.retailer(net).at(found.margins).shares)
    profits = np.bincount(game.owner, (units * (net - game.costs)).sum(axis=0)).astype(np.float64)
    return Takings(units, units * found.coupons, profits, float(units.sum(axis=0) @ found.margins))


def _pooled(households: Households) -> tuple[Households, Ints]:
    """With no coupons everyone pays the same, so one row stands for all."""
    total = households.weight.sum(keepdims=True)
    return Households(households.mass.sum(axis=0)[None] / total, total), np.zeros(
        len(households.weight), np.int64
    )


def _solve(game: Game, position: Position, freedom: Freedom, rules: Rules) -> Equilibrium:
    rest = _settle(game, position, freedom, rules)
    replies = None
    if not (rules.by_household and freedom.widths.any()):
        rest, replies = _escape(game, rest, freedom, rules)
    wholesale = rest.position.net.max(axis=0)
    coupons = np.minimum(wholesale - rest.position.net, rules.width)
    coupons[coupons < 10 * _SETTLED * game.markup] = 0
    if rules.step and coupons.any():
        coupons = face_values(np.rint(coupons / rules.step), rules.step)
        rounded = game.play(wholesale - coupons, rest.position.shelf.margins)
        again = _settle(game, rounded, Freedom(np.zeros_like(wholesale), coupons), rules)
        rest, replies = (
            _Rest(again.position, max(rest.residual, again.residual), rest.rounds + again.rounds),
            None,
        )
        wholesale = (rest.position.net + coupons).max(axis=0)

    position, converged = rest.position, rest.residual <= _SETTLED * game.markup
    if converged and (better := game.retailer(position.net).better_margins(position.shelf)):
        raise RetailerError(position.shelf, better)
    replies = replies or _replies(game, position, freedom)
    return Equilibrium(
        wholesale=wholesale,
        margins=position.shelf.margins,
        coupons=coupons,
        pass_through=position.shelf.pass_through(),
        residual=rest.residual,
        rounds=rest.rounds,
        converged=converged,
        regret=np.array([reply.profits[owner] for owner, reply in enumerate(replies)]) - position.profits,
        stable=not any(gains(position, reply, owner) for owner, reply in enumerate(replies)),
    )


def _replies(game: Game, position: Position, freedom: Freedom) -> list[Position]:
    return [best_reply(game, position, freedom, owner) for owner in range(game.owners)]


def _escape(game: Game, rest: _Rest, freedom: Freedom, rules: Rules) -> tuple[_Rest, list[Position]]:
    """The conditions also hold at an owner's lesser peaks: while one has a better reply, go on from there."""
    replies = _replies(game, rest.position, freedom)
    for _ in range(_RESTARTS):
        movers = [owner for owner, reply in enumerate(replies) if gains(rest.position, reply, owner)]
        if not movers or rest.rounds >= rules.max_rounds:
            break
        net = rest.position.net
        for owner in movers:
            net = np.where(game.owner == owner, replies[owner].net, net)
        left = replace(rules, max_rounds=rules.max_rounds - rest.rounds)
        again = _settle(game, game.play(net, replies[movers[0]].shelf.margins), freedom, left)
        rest = replace(again, rounds=rest.rounds + again.rounds)
        replies = _replies(game, rest.position, freedom)
    return rest, replies


def _settle(game: Game, position: Position, freedom: Freedom, rules: Rules) -> _Rest:
    """Damped rounds, with shorter steps whenever they swing to and fro without coming nearer."""
    damping, least, stalled, last = _DAMPING, math.inf, 0, np.zeros_like(position.net)
    for rounds in range(rules.max_rounds + 1):
        gradient = position.gradient
        if rules.by_household and freedom.widths.any():
            gradient = np.where(freedom.widths > 0, game.household_rule(position), gradient)
        change = game.change(position, gradient, freedom)
        residual = float(np.abs(change).max())
        if residual <= _SETTLED * game.markup or rounds == rules.max_rounds:
            break
        least, stalled = (residual, 0) if residual < 0.9 * least else (least, stalled + 1)
        worst = np.abs(change).argmax()
        if stalled >= _PATIENCE and change.flat[worst] * last.flat[worst] < 0:
            damping, stalled = damping / 2, 0
        stride = min(_stride(change, last), max(_LONGEST_STRIDE * game.markup / residual, 1))
        net = freedom.nearest(position.net + damping * stride * change, position.scale)
        position, last = game.play(net, position.shelf.margins), change
    return _Rest(position, residual, rounds)


def _stride(change: Floats, last: Floats) -> float:
    """Where rounds creep in one direction, as a household on a flat peak makes them, take many at once."""
    now, before, shared = (float(np.vdot(*pair)) for pair in ((change, change), (last, last), (change, last)))
    if shared <= _SAME_DIRECTION * math.sqrt(now * before) or shared < _CREEPING * before:
        return 1.0
    return 1 / max(1 - shared / before, 0.005)
