"""A manufacturer's best reply to the others, found by climbing its true profit from several starts."""

from collections.abc import Iterator

import numpy as np

from workers.solvers.coupons.planning.game import Freedom, Game, Position
from workers.solvers.coupons.planning.retailer import UnsettledError
from workers.solvers.numerics.arrays import Bools, Floats

NO_REGRET = 1e-6
"""A gain below this share of an owner's profit is rounding."""

_CLIMBS = 200
_SETTLED = 1e-11
_MARKUP_FACTORS = (0.4, 2.5)


def best_reply(game: Game, position: Position, freedom: Freedom, owner: int) -> Position:
    """`position` itself, unless something pays the owner more."""
    own, best = game.owner == owner, position
    for start in _starts(game, position, freedom, owner):
        try:
            found = _climb(game, _deviate(game, position, freedom, own, start), freedom, owner)
            if gains(position, found, owner) and (
                shelf := game.retailer(found.net).better_margins(found.shelf)
            ):
                found = game.position(found.net, shelf)
        except UnsettledError:
            continue
        if found.profits[owner] > best.profits[owner]:
            best = found
    return best


def gains(position: Position, reply: Position, owner: int) -> bool:
    """Whether the reply is better by more than rounding."""
    least = NO_REGRET * max(abs(position.profits[owner]), NO_REGRET * position.shelf.profit)
    return bool(reply.profits[owner] - position.profits[owner] > least)


def _deviate(game: Game, position: Position, freedom: Freedom, own: Bools, wanted: Floats) -> Position:
    net = np.where(own, freedom.nearest(wanted, position.scale), position.net)
    return game.play(net, position.shelf.margins)


def _climb(game: Game, position: Position, freedom: Freedom, owner: int) -> Position:
    own, length = game.owner == owner, 1.0
    for _ in range(_CLIMBS):
        wanted = position.net + length * game.change(position, position.gradient, freedom)
        trial = _deviate(game, position, freedom, own, wanted)
        gain = trial.profits[owner] - position.profits[owner]
        if abs(gain) <= _SETTLED * abs(position.profits[owner]):
            break
        position, length = (trial, min(1.5 * length, 1.5)) if gain > 0 else (position, length / 3)
    return position


def _starts(game: Game, position: Position, freedom: Freedom, owner: int) -> Iterator[Floats]:
    yield position.net
    for factor in _MARKUP_FACTORS:
        yield game.costs + factor * (position.net - game.costs)
    if freedom.widths[game.owner == owner].any() and (jumped := _jump(game, position, owner)) is not None:
        yield jumped


def _jump(game: Game, position: Position, owner: int) -> Floats | None:
    """Move each household to the prices of another kind of household, where that pays.

    One household's profit can have two peaks, such as a high price in case it is loyal and a low one in
    case it is not. It is judged by mu . S - lambda . (S + D m), which prices in the retailer's response.
    """
    own, shelf, alpha = game.owner == owner, position.shelf, game.tastes.sensitivity

    def exposure(shares: Floats, direction: Floats) -> Floats:
        """(households, segments, brands): D times a direction that is (households, brands)."""
        centred = direction[:, None, :] - shares @ direction[:, :, None]
        return -alpha[:, None] * shares * centred

    markups = (position.net - game.costs) * own
    multiplier = shelf.divide(np.einsum("ik,ikj->j", game.mass, exposure(shelf.shares, markups))[:, None])[
        :, 0
    ]

    def worth(net: Floats) -> Floats:
        shares = game.retailer(net).at(shelf.margins).shares
        condition = shares + exposure(shares, np.broadcast_to(shelf.margins, net.shape))
        earned = (shares @ ((net - game.costs) * own)[:, :, None])[:, :, 0]
        value: Floats = (game.mass * (earned - condition @ multiplier)).sum(axis=1)
        return value

    best, jumped = worth(position.net), position.net.copy()
    best += NO_REGRET * np.abs(best)
    purest = position.net[game.households.membership.argmax(axis=0)]
    for prices in (*purest, *(game.costs + 1.5 / alpha[:, None])):
        net = np.where(own, prices, position.net)
        better = (value := worth(net)) > best
        best[better], jumped[better] = value[better], net[better]
    return None if np.array_equal(jumped, position.net) else jumped
