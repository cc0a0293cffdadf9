"""The best mass spend and price at given mean states, compiled. Amounts are per active customer."""

from typing import NamedTuple

import numpy as np

from workers.solvers.numerics.arrays import Floats, inner_kernel, kernel
from workers.solvers.portfolio.curves import Curve, amount_for, cost_of

CURVES_CHECKSUM = 4142707663  # Changes with `curves.py`, so that the kernels here are compiled again.

_ROUNDS = 40
_HALVINGS = 34


class Terms(NamedTuple):
    """The mean state's subproblem. Its controls are x, the response to mass spend, and p, the log price."""

    discount: float
    knots: int
    mass: Curve
    lowest_x: float
    mass_effect: float
    lowest_p: float
    highest_p: float
    unit_cost: float
    paid_on_next: bool
    mass_premium: float
    """What customers' own values add to a unit of x, beyond what the mean state shows."""
    mass_bend: float
    """How fast that falls with x, from `mass_centre`."""
    mass_centre: float
    price_premium: float
    """Likewise, per unit of sales that the price moves."""


class Cubic(NamedTuple):
    """A function on even cells, whose outermost pieces are extended."""

    low: float
    step: float
    pieces: Floats
    """(cells, 4): the coefficients, rising, in the share of the cell."""


class Point(NamedTuple):
    state: float
    base: float
    """The next mean state, before mass spend and price."""
    weight: float
    """Multiplies the cost of mass spend."""


@inner_kernel
def _at(cubic: Cubic, where: float) -> float:
    place = (where - cubic.low) / cubic.step
    cell = int(min(max(place, 0.0), len(cubic.pieces) - 1.0))
    t, pieces = place - cell, cubic.pieces
    return float(pieces[cell, 0] + t * (pieces[cell, 1] + t * (pieces[cell, 2] + t * pieces[cell, 3])))


@inner_kernel
def _mass_part(terms: Terms, point: Point, x: float) -> float:
    away = x - terms.mass_centre
    cost = cost_of(terms.mass, amount_for(terms.mass, x))
    return float(away * (terms.mass_premium - 0.5 * terms.mass_bend * away) - point.weight * cost)


@inner_kernel
def _sales_part(terms: Terms, future: Cubic, point: Point, x: float, price: float, moved: float) -> float:
    following = point.base + terms.mass_effect * x + moved
    sold = terms.discount * following if terms.paid_on_next else point.state
    ahead = terms.discount * _at(future, following)
    return (price - terms.unit_cost) * sold + ahead + terms.price_premium * moved


@inner_kernel
def _objective(terms: Terms, future: Cubic, demand: Cubic, point: Point, x: float, p: float) -> float:
    return _mass_part(terms, point, x) + _sales_part(terms, future, point, x, np.exp(p), _at(demand, p))


@inner_kernel
def _refine(
    terms: Terms, future: Cubic, demand: Cubic, point: Point, x: float, p: float, of_price: np.bool_,
    lowest: float, highest: float,
) -> float:  # fmt: skip
    """Bisect on the slope within a knot of one control, holding the other."""
    start, gap = p if of_price else x, (highest - lowest) / (terms.knots - 1)
    left, right = max(start - gap, lowest), min(start + gap, highest)
    for _ in range(_HALVINGS):
        middle = (left + right) / 2
        nudge = min(1e-3 * gap, middle - lowest if of_price else 1e-3 * (middle - lowest), highest - middle)
        up_x, up_p = (x, middle + nudge) if of_price else (middle + nudge, p)
        down_x, down_p = (x, middle - nudge) if of_price else (middle - nudge, p)
        if _objective(terms, future, demand, point, up_x, up_p) > _objective(
            terms, future, demand, point, down_x, down_p
        ):
            left = middle
        else:
            right = middle
    # Near a limit the slope is lost in rounding, and the limit is the answer.
    if left - lowest < 1e-6 * gap or highest - right < 1e-6 * gap:
        return lowest if left - lowest < highest - right else highest
    return (left + right) / 2


@kernel
def choose(
    terms: Terms, future: Cubic, demand: Cubic, points: Floats, highest_x: Floats, chosen: Floats
) -> None:
    """Compare every pair of knots, then refine each control in turn.

    future  the expected value of each next mean state
    demand  what each log price adds to the next mean state
    points  (count, 3)  as in `Point`
    chosen  (4, count)  out: x, p, the objective, and the next mean state
    """
    prices = terms.knots if terms.highest_p > terms.lowest_p else 1
    logs, levels, moved = np.zeros(prices), np.zeros(prices), np.zeros(prices)
    for knot in range(prices):
        logs[knot] = terms.lowest_p + (terms.highest_p - terms.lowest_p) * knot / max(prices - 1, 1)
        levels[knot], moved[knot] = np.exp(logs[knot]), _at(demand, logs[knot])
    for row in range(len(points)):
        point, span = Point(points[row, 0], points[row, 1], points[row, 2]), highest_x[row] - terms.lowest_x
        best, x, p = -np.inf, terms.lowest_x, terms.lowest_p
        for mass_knot in range(terms.knots if span > 0 else 1):
            trial = terms.lowest_x + span * mass_knot / (terms.knots - 1)
            own = _mass_part(terms, point, trial)
            for knot in range(prices):
                worth = own + _sales_part(terms, future, point, trial, levels[knot], moved[knot])
                if worth > best:
                    best, x, p = worth, trial, logs[knot]
        for _ in range(_ROUNDS):
            if span > 0:
                x = _refine(terms, future, demand, point, x, p, np.False_, terms.lowest_x, highest_x[row])
            former = p
            if prices > 1:
                p = _refine(terms, future, demand, point, x, p, np.True_, terms.lowest_p, terms.highest_p)
            if span <= 0 or abs(p - former) <= 1e-9 * (terms.highest_p - terms.lowest_p):
                break
        chosen[0, row], chosen[1, row] = x, p
        chosen[2, row] = _objective(terms, future, demand, point, x, p)
        chosen[3, row] = point.base + terms.mass_effect * x + _at(demand, p)
