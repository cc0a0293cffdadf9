"""Expected figures of a cycle on a plan, by carrying the distribution of the quota left forward in time.

That distribution is mass at the full quota, at none, and on the Gauss nodes of elements that are three
standard deviations of daily usage wide and shrink toward 0, where a cap or a steep price makes a thin
layer. Each day's figures at a node are in closed form. Whole elements below a node receive its mass by
Gauss quadrature, and its own element by a rule over the part below it; the weights are normalised, so no mass
is lost. Lengths are in the standard units of `day.py`. Nothing is random.
"""

import math
from typing import NamedTuple

import numpy as np

from workers.solvers.numerics.arrays import Floats, fast_kernel, kernel
from workers.solvers.plans.day import (
    B0,
    E0,
    G0,
    KAPPA,
    LARGEST_QUOTA,
    M0,
    ZERO,
    B,
    E,
    G,
    M,
    Piece,
    is_far,
    spliced,
    tail,
    toll_of,
)

DAY_CHECKSUM = 3830229216  # Changes with `day.py`, so that the kernels here are compiled again.

# The columns of a plan's *terms*. A top-up adds PACK for PACK_PRICE, with chance PACK_CHANCE on a day that
# starts with at most PACK_BELOW left and at least PACK_DAYS to go.
FEE, QUOTA, PRICE, DAYS, PACK, PACK_PRICE, PACK_BELOW, PACK_CHANCE, PACK_DAYS = range(9)
TERMS_WIDTH = 9

# The columns of a cycle's *totals*. DISUTILITY over E is the money value of overage paid and usage given up.
REWARD, USAGE, EXCESS, PASSED, DISUTILITY, LOST, PACKS = range(7)
TOTALS_WIDTH = 7

_ORDER = 5  # nodes per element
_WIDTH = 3.0
_GRADING, _GRADES = 5.0, 16  # Toward 0, each of up to so many elements is this much narrower.
_SPREAD = 5.5  # standard deviations beyond which a day's usage is not followed
_DEPTH = 12.0  # in log density
_NO_MASS = 1e-8
_ENDLESS = 1e9  # elements: a day's usage is lost in the rounding of a larger quota
_MAX_ELEMENTS = 50_000

_NODES = (np.polynomial.legendre.leggauss(_ORDER)[0] + 1) / 2
_WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)[1] / 2
_LAGRANGE = np.linalg.inv(np.vander(_NODES, increasing=True))
"""[power, node]: the coefficients of each node's Lagrange polynomial on the unit interval."""
_PARTIAL = (np.outer(_NODES, _NODES)[..., None] ** np.arange(_ORDER)) @ _LAGRANGE
"""[i, k, j]: node j's polynomial at the k-th Gauss node of the part below node i."""


class _Day(NamedTuple):
    """What all states of one day share. Names that end in 0 are the reference's."""

    root: float
    c: float
    toll: float
    whole: Piece
    stretch: float
    """Turns standard units into the reference's."""
    c0: float
    toll0: float
    whole0: Piece
    log_odds: float
    """Of v, with the two standard units' log ratio."""
    zero: float
    kappa: float
    largest: float
    reward: tuple[float, float, float]
    """The weights on u, u^2 and the excess."""


@kernel
def _day(habit: Floats, price: float, left: int) -> _Day:
    root, root0, zero = math.sqrt(habit[B]), math.sqrt(habit[B0]), habit[ZERO]
    slope, slope0 = habit[M] + habit[G] * left, habit[M0] + habit[G0] * left
    paid = (habit[E] - habit[E0]) * price / root if price < math.inf else 0.0
    return _Day(
        root,
        slope / root,
        toll_of(habit[E], price, root),
        tail(slope / root),
        root0 / root,
        slope0 / root0,
        toll_of(habit[E0], price, root0),
        tail(slope0 / root0),
        math.log(zero / (1 - zero) * root / root0) if zero > 0 else -math.inf,
        zero,
        habit[KAPPA] / root,
        habit[LARGEST_QUOTA] * root,
        ((slope - slope0) / root, (habit[B0] / habit[B] - 1) / 2, -paid),
    )


@kernel
def _live(day: _Day, x: float, mass: float, totals: Floats) -> tuple[float, float]:
    """Add a day of `mass` at quota x to `totals`. Gives the parts of it that use nothing and pass x."""
    if x == 0 and day.toll == math.inf:
        totals[DISUTILITY] -= mass * math.log(day.zero) if day.zero > 0 else -math.inf
        totals[LOST] += mass * (1 - day.zero) * day.whole[1] / day.root
        return mass, 0.0
    use, excess, log_reference, x0 = day.whole, (0.0, 0.0, 0.0, 0.0), day.whole0[0], x * day.stretch
    if not is_far(day.c, x, day.toll, _DEPTH):
        use, excess = spliced(day.c, x, day.toll, day.whole)
        totals[DISUTILITY] -= mass * math.log(day.zero + (1 - day.zero) * math.exp(use[0] - day.whole[0]))
    if not is_far(day.c0, x0, day.toll0, _DEPTH):
        log_reference = spliced(day.c0, x0, day.toll0, day.whole0)[0][0]
    idle_reward = day.kappa * min(x, day.largest) if day.kappa else 0.0
    active = mass / (1 + math.exp(day.log_odds + idle_reward - use[0] + log_reference))
    reward = day.reward[0] * use[1] + day.reward[1] * use[2] + day.reward[2] * excess[1]
    totals[REWARD] += active * reward + (mass - active) * idle_reward
    totals[USAGE] += active * use[1] / day.root
    totals[EXCESS] += active * excess[1] / day.root
    totals[LOST] += active * (day.whole[1] - use[1]) / day.root
    return mass - active, active * excess[0]


@kernel
def _reach(c: float) -> float:
    """The most that one day uses."""
    return c + math.sqrt(min(c, 0.0) ** 2 + _SPREAD**2)


@fast_kernel
def _height(c: float, u: float, peak: float) -> float:
    """exp(c u - u^2/2 - peak), by a polynomial that vectorises; it is within 1e-9 of the peak's height."""
    t = max(u * (c - u / 2) - peak, -30.0) / 32
    root = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720 + t / 5040))))))
    return ((((root**2) ** 2) ** 2) ** 2) ** 2


@fast_kernel
def _fall(
    c: float, x: float, node: int, edge: float, points: Floats, weights: Floats, shares: Floats
) -> float:
    """Fill `shares` with where a day's usage takes the quota x, and give their sum.

    First come `points`, then, if `node` >= 0, the nodes of x's own element, which starts at `edge`.
    """
    mode = min(max(c, 0.0), x)
    peak, total, count = mode * (c - mode / 2), 0.0, len(points)
    for j in range(count):
        shares[j] = weights[j] * _height(c, x - points[j], peak)
        total += shares[j]
    for j in range(_ORDER):
        shares[count + j] = 0.0
    if node >= 0:
        for k in range(_ORDER):
            share = (x - edge) * _WEIGHTS[k] * _height(c, (x - edge) * (1 - _NODES[k]), peak)
            total += share
            for j in range(_ORDER):
                shares[count + j] += share * _PARTIAL[node, k, j]
    return total


@kernel
def _edges(quota: float, pack: float, below: float, span: float, width: float, layer: float) -> Floats:
    """Elements over every quota that `span` of usage can reach, down to `layer` at 0; none if too many."""
    low = max(quota - span, 0.0)
    low_again, high_again = low, quota
    if pack > 0 and low <= below:
        low_again, high_again = (
            max(pack + low - span, 0.0),
            pack + (below if pack <= 2 * span else min(quota, below)),
        )
    if not (quota - low + high_again - low_again) / width < _MAX_ELEMENTS:
        return np.zeros(0)
    # The quota and the top-up's threshold are edges, as the distribution jumps there.
    marks = (quota, min(below, high_again))
    edges, count = np.zeros(int((quota - low + high_again - low_again) / width) + _GRADES + 12), 1
    edge = edges[0] = math.floor(min(low, low_again) / width) * width
    while edge < max(quota, high_again):
        if count == len(edges):
            return np.zeros(0)
        following = (math.floor(edge / width + 1e-3) + 1) * width
        if min(quota, high_again) <= edge and following < max(low, low_again):
            following = max(low, low_again)
        for mark in marks:
            following = mark if edge < mark < following else following
        for grade in range(1, _GRADES + 1 if edge < width else 0):
            mark = width / _GRADING**grade
            following = mark if max(edge, layer) < mark < following else following
        edge = edges[count] = following
        count += 1
    return edges[:count]


@kernel
def _deposit(x: float, mass: float, edges: Floats, masses: Floats) -> None:
    """Put mass at x on the nodes of its element, so that every polynomial keeps its mean."""
    element = len(edges) - 2
    while element > 0 and edges[element] >= x:
        element -= 1
    place = min((x - edges[element]) / (edges[element + 1] - edges[element]), 1.0)
    for j in range(_ORDER):
        share = 0.0
        for power in range(_ORDER - 1, -1, -1):
            share = share * place + _LAGRANGE[power, j]
        masses[element * _ORDER + j] += mass * share


@kernel
def _carry(
    habit: Floats,
    terms: Floats,
    top_up: tuple[float, float],
    edges: Floats,
    until_passed: bool,
    totals: Floats,
) -> None:
    """Run the cycle. With `until_passed`, nobody tops up after passing the quota, so PASSED counts once."""
    root, count = math.sqrt(habit[B]), (len(edges) - 1) * _ORDER
    pack, below = top_up
    # After the nodes come the full quota and, last, the quota passed.
    points, weights, shares = np.zeros(count + 2), np.zeros(count), np.zeros(count + _ORDER)
    masses, following = np.zeros(count + 2), np.zeros(count + 2)
    points[count], masses[count], under_quota = terms[QUOTA] * root, 1.0, 0
    for i in range(count):
        edge, width = edges[i // _ORDER], edges[i // _ORDER + 1] - edges[i // _ORDER]
        points[i], weights[i] = edge + width * _NODES[i % _ORDER], width * _WEIGHTS[i % _ORDER]
        under_quota += _ORDER if i % _ORDER == 0 and edge < points[count] else 0
    for left in range(int(terms[DAYS]), 0, -1):
        if pack > 0 and left >= terms[PACK_DAYS]:
            for i in range(count + (1 if until_passed else 2)):
                if points[i] <= below and abs(masses[i]) > _NO_MASS:
                    bought = terms[PACK_CHANCE] * masses[i]
                    totals[PACKS] += bought
                    masses[i] -= bought
                    _deposit(points[i] + pack, bought, edges, masses)
        day, first, last = _day(habit, terms[PRICE], left), 0, 0
        reach = _reach(day.c)
        for i in range(count + 2):
            x, mass, masses[i] = points[i], masses[i], 0.0
            if abs(mass) < _NO_MASS:
                continue
            idle, passed = _live(day, x, mass, totals)
            following[i] += idle
            following[count + 1] += passed
            totals[PASSED] += passed if i <= count else 0.0
            if x == 0:
                continue
            node, end = (i % _ORDER, i - i % _ORDER) if i < count else (-1, under_quota)
            if i == count:
                first = last = 0
            while first < end and points[first] < x - reach:
                first += 1
            while last < end and points[last] < x - min(day.c, x) + _SPREAD:
                last += 1
            node = node if last == end else -1
            moving, edge = mass - idle - passed, edges[end // _ORDER]
            total = _fall(day.c, x, node, edge, points[first:last], weights[first:last], shares)
            if total > 0:
                receiving, factor = following[first : last + (_ORDER if node >= 0 else 0)], moving / total
                for j in range(len(receiving)):
                    receiving[j] += factor * shares[j]
            else:
                following[i] += moving
        masses, following = following, masses


@kernel
def _cycle(habit: Floats, terms: Floats, totals: Floats) -> None:
    root, days = math.sqrt(habit[B]), int(terms[DAYS])
    first, last = (habit[M] + habit[G] * days) / root, (habit[M] + habit[G]) / root
    # Where the mode is below 0, usage falls off exponentially, and faster than a standard deviation.
    narrow, wide = 1 / (1 + max(-min(first, last), 0.0) / 1.5), 1 / (1 + max(-max(first, last), 0.0) / 1.5)
    width, span = _WIDTH * max(narrow, wide / 6), days * _reach(max(first, last))
    quota, endless = terms[QUOTA] * root, max(_ENDLESS * width, 4 * span)
    pack, below = min(terms[PACK] * root, endless), min(terms[PACK_BELOW] * root, endless / 2)
    steady = habit[KAPPA] == 0 or quota - span >= habit[LARGEST_QUOTA] * root
    if quota > endless or (quota - span > below and steady):
        for left in range(days, 0, -1):
            _live(_day(habit, terms[PRICE], left), quota, 1.0, totals)
        return
    toll = toll_of(habit[E], terms[PRICE], root)
    layer = min(1 / (1 + toll) if toll < math.inf else habit[ZERO] / 2, 1 / (1 + max(first, last, 0.0)))
    edges = _edges(quota, pack, below, span, width, layer / 2)
    if not len(edges):
        totals.fill(math.nan)
        return
    passed = 0.0
    for until_passed in range(1 if pack > 0 and toll < math.inf else 0, -1, -1):
        totals.fill(0.0)
        _carry(habit, terms, (pack, below), edges, until_passed == 1, totals)
        passed = passed or totals[PASSED]
    totals[PASSED] = passed


@kernel
def cycle_totals(habits: Floats, terms: Floats) -> Floats:
    """(rows, TOTALS_WIDTH) for each row of `habits` on that row of `terms`; NaN where no grid will do."""
    totals = np.zeros((len(habits), TOTALS_WIDTH))
    for row in range(len(habits)):
        _cycle(habits[row], terms[row], totals[row])
    return totals


@kernel
def day_totals(habit: Floats, remaining: float, left: int, price: float) -> tuple[float, Floats]:
    """The chance of no use, and the totals, of one day."""
    totals, day = np.zeros(TOTALS_WIDTH), _day(habit, price, left)
    idle, totals[PASSED] = _live(day, remaining * day.root, 1.0, totals)
    return idle, totals
