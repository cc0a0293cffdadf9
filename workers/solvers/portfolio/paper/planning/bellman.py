"""One customer's dynamic program, compiled.

    V(s) = max over x of  margin * s - weight * cost(x) + discount * stay(s, x) * W(mean next state)

x is the response to effort, and W(m) = E V(max(floor, m + noise)). The control moves only the mean, so each
sweep smooths V once into W, a cubic B-spline, and no states x controls x states array is built. The
smoothing is narrowed by the variance that the spline itself adds. Beyond its grid V is linear, or flat
below a floor. Positions are in cells of the grid.

The kernels share one file because Numba's cache watches only the file of the one that Python calls.
"""

from typing import Any, NamedTuple

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints, fast_kernel, inner_kernel
from workers.solvers.portfolio.curves import SQRT, amount_for, cost_derivatives, cost_of, response_to
from workers.solvers.portfolio.paper.planning.problem import People, Rules

CURVES_CHECKSUM = 4142707663  # Changes with `curves.py`, so that the kernels here are compiled again.

MAX_POLICY_SWEEPS, MAX_VALUE_SWEEPS = 100, 20_000
RESPONSE, BEST, PLACE, CARRY = range(4)
"""The rows of a `choice`: x, the value of choosing it, the mean next state, and discount * stay."""
X, COST, ODDS, AMOUNT, COST_SLOPE = range(5)
"""The columns of `Work.levels`: x, its cost, its factor in the odds of churn, the effort, and the slope of
the cost from this knot to the next."""
KNOTS_ONLY, EVERYWHERE, NEARBY = range(3)
"""Searches: the knots alone, the knots and then the peak beside the best, or just the nearest peak."""
_DIRECTIONS = 40
_LANES = 16


class Frame(NamedTuple):
    """One customer's grid, and the cells that the mean next state can reach."""

    low: float
    step: float
    floored: bool
    corner: float
    radius: int
    first: int
    cells: int
    knots: int


class Work(NamedTuple):
    taps: Floats
    padded: Floats
    spline: Floats
    pieces: Floats
    """(cells, 4): W as a cubic in each cell."""
    levels: Floats


class Spot(NamedTuple):
    """One state: the mean next state is `origin + gain * x`."""

    origin: float
    gain: float
    odds: float
    """Of churn, at the lowest x."""
    churn: float
    lowest: float
    highest: float
    knots: int
    weight: float


@inner_kernel
def _bounded_exp(exponent: float) -> float:
    """The product of two of these is finite and not 0."""
    return float(np.exp(min(max(exponent, -340.0), 340.0)))


@inner_kernel
def _stay(spot: Spot, x: float) -> float:
    return 1 / (1 + spot.odds * _bounded_exp(spot.churn * (x - spot.lowest)))


@fast_kernel
def _workspace(rules: Rules, menu: Floats, ramp: Floats) -> Work:
    # A grid spans at least 4 standard deviations, which bounds the radius.
    radius = int(ramp[-1] * rules.states / 4) + 8
    span = rules.states + 2 * radius + 2 * _LANES
    return Work(
        np.zeros(2 * radius + 8),
        np.zeros(span + 2 * radius + 8),
        np.zeros(span),
        np.zeros((span, 4)),
        np.zeros((max(rules.knots, len(menu)), 5)),
    )


@inner_kernel
def _fill_taps(deviation: float, ramp: Floats, taps: Floats) -> int:
    """Share the noise between nodes by second differences of its ramp, which keep its sum and mean."""
    reach = ramp[-1]
    radius = int(reach * deviation) + 1
    before, here = 0.0, 0.0
    for tap in range(2 * radius + 1):
        offset = tap + 1.0 - radius
        after = max(offset, 0.0)
        if abs(offset) < reach * deviation:
            place = (offset / (reach * deviation) + 1) * 0.5 * (len(ramp) - 1)
            cell = min(int(place), len(ramp) - 2)
            after = deviation * (ramp[cell] + (place - cell) * (ramp[cell + 1] - ramp[cell]))
        taps[tap] = after - 2 * here + before
        before, here = here, after
    for tap in range(2 * radius + 1, 2 * radius + 4):
        taps[tap] = 0.0
    return radius


@inner_kernel
def _fill_levels(person: Any, rules: Rules, menu: Floats, levels: Floats) -> int:
    count = 0
    if len(menu) and person.most > person.least:
        for amount in menu:
            if person.least <= amount <= person.most:
                levels[count, X], levels[count, AMOUNT] = response_to(rules.effort, amount), amount
                count += 1
    else:
        count = rules.knots if person.most > person.least else 1
        lowest, highest = response_to(rules.effort, person.least), response_to(rules.effort, person.most)
        for knot in range(count):
            levels[knot, X] = lowest + (highest - lowest) * knot / max(count - 1, 1)
            levels[knot, AMOUNT] = amount_for(rules.effort, levels[knot, X])
        levels[0, AMOUNT], levels[count - 1, X], levels[count - 1, AMOUNT] = (
            person.least,
            highest,
            person.most,
        )
    for knot in range(count):
        levels[knot, COST] = cost_of(rules.effort, levels[knot, AMOUNT])
        exponent = person.churn_effort * (levels[knot, X] - levels[0, X])
        levels[knot, ODDS] = _bounded_exp(exponent) if rules.churns else 0.0
    for knot in range(count - 1):
        rise = levels[knot + 1, COST] - levels[knot, COST]
        levels[knot, COST_SLOPE] = rise / (levels[knot + 1, X] - levels[knot, X])
    return count


@inner_kernel
def _prepare(
    person: Any, rules: Rules, menu: Floats, ramp: Floats, grid: Floats, states: Floats, work: Work
) -> Frame:
    low, step = grid[0], grid[1]
    variance = (person.noise_sd / step) ** 2
    # Sharing between nodes adds a variance of 1/6, and the spline 1/3.
    radius = _fill_taps(np.sqrt(max(variance - 0.5, 0.0)), ramp, work.taps)
    knots = _fill_levels(person, rules, menu, work.levels)
    nearest, furthest = np.inf, -np.inf
    for state in (states[0], states[-1]):
        for response in (work.levels[0, X], work.levels[knots - 1, X]):
            gain = person.effort + person.effort_by_state * state
            place = (rules.persistence * state + person.intercept + gain * response - low) / step
            nearest, furthest = min(nearest, place), max(furthest, place)
    first = int(np.floor(min(max(nearest, -radius - 3.0), rules.states + radius + 1.0)))
    last = int(np.floor(min(max(furthest, -radius - 3.0), rules.states + radius + 1.0)))
    corner = min(2 * variance, 1.0) / 12
    return Frame(low, step, low <= rules.floor, corner, radius, first, last - first + 1, knots)


@inner_kernel
def _smooth(values: Floats, frame: Frame, work: Work) -> None:
    """The spline's coefficients, from the node before the first cell."""
    padded, spline, taps = work.padded, work.spline, work.taps
    top, start = len(values) - 1, frame.first - 1 - frame.radius
    count = (frame.cells + 2 + _LANES) // _LANES * _LANES
    below = 0.0 if frame.floored else values[1] - values[0]
    above = values[top] - values[top - 1]
    size = count + 2 * frame.radius + 4
    for index in range(min(-start, size)):
        padded[np.uint64(index)] = values[0] + below * (start + index)
    for index in range(max(-start, 0), min(top + 1 - start, size)):
        padded[np.uint64(index)] = values[np.uint64(start + index)]
    for index in range(max(top + 1 - start, 0), size):
        padded[np.uint64(index)] = values[top] + above * (start + index - top)
    if frame.floored and 0 <= -start < size:
        # The Euler-Maclaurin term for the corner that the floor makes.
        padded[-start] += frame.corner * (values[1] - values[0])
    for index in range(count):
        spline[index] = 0.0
    for tap in range(0, 2 * frame.radius + 1, 4):
        a, b, c, d = taps[tap], taps[tap + 1], taps[tap + 2], taps[tap + 3]
        for index in range(count):
            at = tap + index
            spline[index] += (
                a * padded[np.uint64(at)]
                + b * padded[np.uint64(at + 1)]
                + c * padded[np.uint64(at + 2)]
                + d * padded[np.uint64(at + 3)]
            )


@inner_kernel
def _expect(values: Floats, frame: Frame, work: Work) -> None:
    """Fill `work.pieces` with W."""
    _smooth(values, frame, work)
    spline, pieces = work.spline, work.pieces
    for cell in range(frame.cells):
        a, b, c, d = spline[cell], spline[cell + 1], spline[cell + 2], spline[cell + 3]
        # The outermost cells are straight and are extended, so rounding must not bend them.
        curved = -frame.radius - 3 < frame.first + cell < len(values) + frame.radius + 1
        pieces[cell, 0], pieces[cell, 1] = (a + 4 * b + c) / 6, (c - a) / 2
        pieces[cell, 2] = (a + c) / 2 - b if curved else 0.0
        pieces[cell, 3] = (d - a) / 6 + (b - c) / 2 if curved else 0.0


@inner_kernel
def _cubic(pieces: Floats, cells: int, place: float) -> tuple[float, float, float]:
    cell = np.uint64(int(min(max(place, 0.0), cells - 1.0)))
    t = place - cell
    a, b, c, d = pieces[cell, 0], pieces[cell, 1], pieces[cell, 2], pieces[cell, 3]
    return a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d), 2 * c + 6 * t * d


@inner_kernel
def _spot(person: Any, rules: Rules, frame: Frame, levels: Floats, state: float, weight: float) -> Spot:
    origin = (rules.persistence * state + person.intercept - frame.low) / frame.step - frame.first
    gain = (person.effort + person.effort_by_state * state) / frame.step
    lowest, highest, knots = levels[0, X], levels[frame.knots - 1, X], frame.knots
    odds, churn = 0.0, 0.0
    if rules.churns:
        churn = person.churn_effort
        odds = _bounded_exp(person.churn_intercept + person.churn_state * state + churn * lowest)
    if rules.share < np.inf and rules.share * state < person.most:
        ceiling = max(rules.share * state, person.least)
        highest = response_to(rules.effort, ceiling)
        while levels[knots - 1, AMOUNT] > ceiling:
            knots -= 1
    return Spot(origin, gain, odds, churn, lowest, highest, knots, weight)


@inner_kernel
def _compare_knots(
    rules: Rules, frame: Frame, work: Work, spot: Spot, slopes: tuple[float, float]
) -> tuple[float, float]:
    """The best knot's response and value. `slopes` bound those of W."""
    levels, first, last = work.levels, 0, spot.knots - 1
    if rules.effort.power >= 1 and not rules.churns:
        # Cost is convex, so skip the knots that lose to a neighbour whatever the slope of W.
        scale = rules.discount * spot.gain / spot.weight
        least, most = min(scale * slopes[0], scale * slopes[1]), max(scale * slopes[0], scale * slopes[1])
        while first < last and levels[first, COST_SLOPE] < least:
            first += 1
        top, last = last, first
        while last < top and levels[last, COST_SLOPE] <= most:
            last += 1
    best, winner = -np.inf, 0
    for knot in range(first, last + 1):
        at = np.uint64(knot)
        worth = rules.discount * _cubic(work.pieces, frame.cells, spot.origin + spot.gain * levels[at, X])[0]
        if rules.churns:
            worth /= 1 + spot.odds * levels[at, ODDS]
        worth -= spot.weight * levels[at, COST]
        if worth > best:
            best, winner = worth, knot
    return levels[winner, X], best


@inner_kernel
def _climb(
    rules: Rules, frame: Frame, work: Work, spot: Spot, x: float, left: float, right: float
) -> tuple[float, float]:
    """Newton's method from x to a peak between `left` and `right`: its response and value."""
    gap, gain = work.levels[1, X] - spot.lowest, spot.gain
    # At no effort, a power of it or its root may have no derivative.
    singular = work.levels[0, AMOUNT] == 0 and (rules.effort.power != 1 or rules.effort.shape == SQRT)
    x, may_jump = max(x, spot.lowest + singular * 1e-9 * min(gap, right - spot.lowest)), True
    for _ in range(60):
        cost, marginal, stiffness = cost_derivatives(rules.effort, x)
        level, slope, bend = _cubic(work.pieces, frame.cells, spot.origin + gain * x)
        stay = _stay(spot, x) if rules.churns else 1.0
        loss, carry = spot.churn * (1 - stay), rules.discount * stay
        rise = carry * (gain * slope - loss * level) - spot.weight * marginal
        curvature = gain * (gain * bend - 2 * loss * slope) + loss * (loss - spot.churn * stay) * level
        curvature = carry * curvature - spot.weight * stiffness
        left, right = (x, right) if rise > 0 else (left, x)
        target = x - rise / curvature if curvature < 0 else np.inf * rise
        if not left <= target <= right:
            # A limit is tried once, as the peak is often on it.
            end = right if rise > 0 else left
            at_limit = end == spot.highest or (end == spot.lowest and not singular)
            target, may_jump = end if at_limit and may_jump else (left + right) / 2, False
        move = target - x
        if abs(move) <= 1e-3 * min(gap, x - spot.lowest):
            return target, carry * level - spot.weight * cost + move * (rise + 0.5 * curvature * move)
        x = target
        if right - spot.lowest < 1e-8 * gap:
            break
    level = _cubic(work.pieces, frame.cells, spot.origin + gain * spot.lowest)[0]
    return spot.lowest, rules.discount * level / (1 + spot.odds) - spot.weight * work.levels[0, COST]


@inner_kernel
def _improve(
    person: Any, rules: Rules, frame: Frame, work: Work, states: Floats, weight: float, search: int,
    choice: Floats,
) -> None:  # fmt: skip
    """Choose the response at each state, by the `search` given.

    A response already in `choice` starts the climb, and is kept if it beats the best knot's peak: so a
    sweep never makes a policy worse.
    """
    gap, flattest, steepest = work.levels[1, X] - work.levels[0, X], np.inf, -np.inf
    for node in range(frame.cells + 2):
        slope = work.spline[node + 1] - work.spline[node]
        flattest, steepest = min(flattest, slope), max(steepest, slope)
    for node in range(len(states)):
        spot, former = _spot(person, rules, frame, work.levels, states[node], weight), choice[RESPONSE, node]
        smooth = search != KNOTS_ONLY and spot.highest > spot.lowest
        if search == NEARBY and smooth and (node > 0 or not np.isnan(former)):
            start = min(choice[RESPONSE, node - 1] if np.isnan(former) else former, spot.highest)
            chosen, best = _climb(rules, frame, work, spot, start, spot.lowest, spot.highest)
        else:
            chosen, best = _compare_knots(rules, frame, work, spot, (flattest, steepest))
            centre = chosen
            while smooth:
                left, right = max(centre - gap, spot.lowest), min(centre + gap, spot.highest)
                near = left <= former <= right
                peak, worth = _climb(rules, frame, work, spot, former if near else centre, left, right)
                if worth >= best - 1e-15 * abs(best):
                    chosen, best = peak, worth
                centre, smooth = former, not near and spot.lowest <= former <= spot.highest
        choice[RESPONSE, node], choice[BEST, node] = chosen, best
        choice[PLACE, node] = spot.origin + spot.gain * chosen
        choice[CARRY, node] = rules.discount * _stay(spot, chosen) if rules.churns else rules.discount


@inner_kernel
def _evaluate(
    frame: Frame, work: Work, choice: Floats, residual: Floats, share: float, basis: Floats, values: Floats
) -> None:
    """Add d to `values`, where (I - discount * P) d = residual under the policy in `choice`.

    By generalised conjugate residuals, to `share` of the residual. P's eigenvalues fall off like powers of
    the persistence, so a handful of products do what a dense solve would.
    """
    count, spline = len(values), work.spline
    moves, images, shares = basis[0], basis[1], basis[2]
    goal = 0.0
    for node in range(count):
        goal += residual[node] ** 2
        cell = np.floor(min(max(choice[PLACE, node], 0.0), frame.cells - 1.0))
        t, carry = choice[PLACE, node] - cell, choice[CARRY, node]
        a, d = (1 - t) ** 3 / 6, t**3 / 6
        if not 0 <= t <= 1:
            a, d = 0.0, 0.0
        shares[0, node], shares[1, node] = carry * a, carry * (1 - t - 2 * a + d)
        shares[2, node], shares[3, node], shares[4, node] = carry * (t + a - 2 * d), carry * d, cell
    remaining, goal = goal, goal * share**2
    for turn in range(_DIRECTIONS):
        if remaining <= goal:
            return
        # The constant is the slowest direction, so it goes first.
        for node in range(count):
            moves[turn, node] = residual[node] if turn else 1.0
            images[turn, node] = 1 - choice[CARRY, node]
        if turn:
            _smooth(residual, frame, work)
            for node in range(count):
                at = int(shares[4, node])
                images[turn, node] = residual[node] - (
                    shares[0, node] * spline[np.uint64(at)]
                    + shares[1, node] * spline[np.uint64(at + 1)]
                    + shares[2, node] * spline[np.uint64(at + 2)]
                    + shares[3, node] * spline[np.uint64(at + 3)]
                )
        for earlier in range(turn):
            overlap = 0.0
            for node in range(count):
                overlap += images[turn, node] * images[earlier, node]
            overlap *= shares[5 + earlier, 0]
            for node in range(count):
                images[turn, node] -= overlap * images[earlier, node]
            for node in range(count):
                moves[turn, node] -= overlap * moves[earlier, node]
        length, along = 0.0, 0.0
        for node in range(count):
            length += images[turn, node] ** 2
            along += images[turn, node] * residual[node]
        if not length > 0:
            return
        shares[5 + turn, 0], along, remaining = 1 / length, along / length, 0.0
        for node in range(count):
            values[node] += along * moves[turn, node]
        for node in range(count):
            residual[node] -= along * images[turn, node]
            remaining += residual[node] ** 2


@inner_kernel
def _relax(choice: Floats, residual: Floats, values: Floats) -> None:
    """A step of value iteration, plus the constant that is certain to be missing still (MacQueen, 1966)."""
    smallest, largest, carry = np.inf, -np.inf, 1.0
    for node in range(len(values)):
        smallest, largest = min(smallest, residual[node]), max(largest, residual[node])
        carry = min(carry, choice[CARRY, node])
    shift = (max(smallest, 0.0) + min(largest, 0.0)) * carry / (1 - carry)
    for node in range(len(values)):
        values[node] += residual[node] + shift


@fast_kernel
def solve_block(
    people: People, rules: Rules, menu: Floats, ramp: Floats, grids: Floats, margin: float, weight: float,
    tolerance: float, values: Floats, responses: Floats, costs: Floats, sweeps: Ints,
) -> None:  # fmt: skip
    """Solve each customer's subproblem, from the value that a fixed margin alone would give.

    grids      (customers, 2)       the lowest state and the step
    values     (customers, states)  out: V, with each unit of cost counted `weight` times
    responses  (customers, states)  out: the best x
    costs      (customers, states)  out, unless it has no rows: the expected discounted cost of effort
    sweeps     (customers,)         out: the sweeps taken, or 0 where they did not converge
    """
    count = rules.states
    work = _workspace(rules, menu, ramp)
    states, residual, choice = np.zeros(count), np.zeros(count), np.zeros((4, count))
    limit = MAX_POLICY_SWEEPS if rules.policy_iteration else MAX_VALUE_SWEEPS
    basis, patience = np.zeros((3, _DIRECTIONS + 5, count)), limit // 16
    for row in range(len(people)):
        person, value = people[row], values[row]
        for node in range(count):
            states[node] = grids[row, 0] + node * grids[row, 1]
            value[node] = margin * states[node] / (1 - rules.discount * rules.persistence)
            choice[RESPONSE, node] = np.nan
        frame = _prepare(person, rules, menu, ramp, grids[row], states, work)
        flow = abs(margin) * max(abs(states[0]), abs(states[-1]))
        # Follow the nearest peaks until they settle; only a search of all the knots may end the solve.
        sweeps[row], search = 0, KNOTS_ONLY if len(menu) else NEARBY
        for sweep in range(limit):
            _expect(value, frame, work)
            _improve(person, rules, frame, work, states, weight, search, choice)
            error = 0.0
            for node in range(count):
                residual[node] = margin * states[node] + choice[BEST, node] - value[node]
                error += abs(residual[node]) / count
            goal = tolerance * flow + 1e-14 * max(abs(value[0]), abs(value[-1]))
            if error <= goal and search != NEARBY:
                sweeps[row] = sweep + 1
                break
            # Newton's steps square the error, so this one is likely to be the last.
            closing = error <= goal or (rules.policy_iteration and error * error <= 10 * goal * flow)
            if search == NEARBY and (closing or sweep == patience):
                search = EVERYWHERE
            if not rules.policy_iteration:
                _relax(choice, residual, value)
            elif error > goal:
                _evaluate(
                    frame, work, choice, residual, 0.2 * goal / error if closing else 1e-3, basis, value
                )
        for node in range(count):
            responses[row, node] = choice[RESPONSE, node]
        if len(costs):
            for node in range(count):
                residual[node] = cost_of(rules.effort, amount_for(rules.effort, choice[RESPONSE, node]))
                costs[row, node] = 0.0
            _evaluate(frame, work, choice, residual, 0.1 * tolerance, basis, costs[row])


@fast_kernel
def decide_block(
    people: People, rules: Rules, menu: Floats, ramp: Floats, grids: Floats, values: Floats, states: Floats,
    weights: Floats, responses: Floats, futures: Floats,
) -> None:  # fmt: skip
    """Look one period ahead from given states, for each weight on this period's cost.

    states     (customers, points)           ascending
    responses  (weights, customers, points)  out: the best x
    futures    (3, customers, points)        out, for the last weight: V less this period's margin, and its
                                             two derivatives with respect to the customer's intercept
    """
    count = states.shape[1]
    work, choice = _workspace(rules, menu, ramp), np.zeros((4, count))
    search = KNOTS_ONLY if len(menu) else EVERYWHERE
    for row in range(len(people)):
        frame = _prepare(people[row], rules, menu, ramp, grids[row], states[row], work)
        _expect(values[row], frame, work)
        for rung in range(len(weights)):
            for point in range(count):
                choice[RESPONSE, point] = np.nan
            _improve(people[row], rules, frame, work, states[row], weights[rung], search, choice)
            for point in range(count):
                responses[rung, row, point] = choice[RESPONSE, point]
        for point in range(count):
            _, slope, bend = _cubic(work.pieces, frame.cells, choice[PLACE, point])
            futures[0, row, point] = choice[BEST, point]
            futures[1, row, point] = choice[CARRY, point] * slope / frame.step
            futures[2, row, point] = choice[CARRY, point] * bend / frame.step**2
