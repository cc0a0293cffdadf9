"""The convex negative log-likelihood (eqs. 15 and 16) and its minimum, by an active-set Newton method.

The parameters are the four sums, kappa, and the log-odds of v. The gradient is expected less observed
features and the Hessian is their covariance, both in closed form. Newton's method does not depend on units,
and days are worked in standard units, so bytes fit as gigabytes do. A fit stops when the Newton decrement
is within rounding of 0, and is not converged if that takes more than `MAX_STEPS`.
"""

import math
from typing import NamedTuple

import numpy as np

from workers.solvers.numerics.arrays import Bools, Floats, Ints, kernel
from workers.solvers.plans.cycles import LONGEST_CYCLE, Days
from workers.solvers.plans.day import KAPPA, ZERO, B, E, Excess, G, M, Piece, is_far, spliced, tail, toll_of

DAY_CHECKSUM = 3830229216  # Changes with `day.py`, so that the kernels here are compiled again.

SIZE = 6
MAX_STEPS = 100
_DEPTH = 22.0
_NO_EXCESS = (0.0, 0.0, 0.0, 0.0)


class Problem(NamedTuple):
    """Separate fits, each over its own cycles. Arrays have one row per fit, of `SIZE` unless stated."""

    cycles: Ints
    """The cycles of the first fit, then of the second, and so on."""
    starts: Ints
    """(fits + 1,) Where each fit's begin in `cycles`."""
    with_zeros: Bools
    """(fits,) Days without use count. Otherwise only the sums matter, and the reference does not."""
    reference: Floats
    """(fits, 4)"""
    largest_quota: Floats
    """(fits,)"""
    lower: Floats
    upper: Floats
    """Equal to `lower` for a parameter that is held."""
    precision: Floats
    """(fits, SIZE, SIZE) Of a Gaussian prior around `centre`."""
    centre: Floats
    l1: Floats
    l2: Floats
    """The weights of the absolute and squared distances from `target`."""
    target: Floats


@kernel
def _open_days(sums: Floats) -> Floats:
    """The `Piece` of a day out of the quota's reach, by the days left."""
    pieces = np.zeros((LONGEST_CYCLE + 1, 5))
    for left in range(1, LONGEST_CYCLE + 1):
        piece = tail((sums[M] + sums[G] * left) / math.sqrt(sums[B]))
        for k in range(5):
            pieces[left, k] = piece[k]
    return pieces


@kernel
def _row(pieces: Floats, left: int) -> Piece:
    return pieces[left, 0], pieces[left, 1], pieces[left, 2], pieces[left, 3], pieces[left, 4]


@kernel
def _log_references(days: Days, cycles: Ints, reference: Floats) -> Floats:
    """log J0 of each day of the cycles, in order."""
    count = 0
    for cycle in cycles:
        count += days.starts[cycle + 1] - days.starts[cycle]
    logs, root, at = np.zeros(count), math.sqrt(reference[B]), 0
    log_root = math.log(root)
    wholes = _open_days(reference)
    for cycle in cycles:
        for row in range(days.starts[cycle], days.starts[cycle + 1]):
            left = int(days.left[row])
            if left:
                c, x = (reference[M] + reference[G] * left) / root, days.remaining[row] * root
                toll = toll_of(reference[E], days.price[row], root)
                day = _row(wholes, left)
                if not is_far(c, x, toll, _DEPTH):
                    day = spliced(c, x, toll, day)[0]
                logs[at] = day[0] - log_root
            at += 1
    return logs


@kernel
def _add_expected(
    day: Piece,
    excess: Excess,
    x: float,
    scales: tuple[float, float, float, float],
    weights: tuple[float, float, float],
    gradient: Floats,
    hessian: Floats,
) -> None:
    """Add the features' means and covariances on days of one state.

    `scales` turn (u, u^2, u, excess) into the features. `weights` are sums over those days of
    w, w z and w z q, where z is the chance of no use and w = 1 - z.
    """
    _, u1, u2, u3, u4 = day
    _, e1, e2, e3 = excess
    used, both, both_quota = weights
    linear, square, trend, paid = scales
    shared = used - both
    gradient[M] += used * linear * u1
    gradient[B] += used * square * u2
    gradient[G] += used * trend * u1
    gradient[E] += used * paid * e1
    u_u, u_square = used * u2 - shared * u1 * u1, used * u3 - shared * u1 * u2
    u_excess = used * (x * e1 + e2) - shared * u1 * e1
    hessian[M, M] += linear * linear * u_u
    hessian[B, M] += square * linear * u_square
    hessian[B, B] += square * square * (used * u4 - shared * u2 * u2)
    hessian[G, M] += trend * linear * u_u
    hessian[G, B] += trend * square * u_square
    hessian[G, G] += trend * trend * u_u
    hessian[E, M] += paid * linear * u_excess
    hessian[E, B] += paid * square * (used * (x * (x * e1 + 2 * e2) + e3) - shared * u2 * e1)
    hessian[E, G] += paid * trend * u_excess
    hessian[E, E] += paid * paid * (used * e2 - shared * e1 * e1)
    for column, mean in ((M, linear * u1), (B, square * u2), (G, trend * u1), (E, paid * e1)):
        hessian[KAPPA, column] -= both_quota * mean
        hessian[ZERO, column] -= both * mean


@kernel
def _likelihood(
    days: Days,
    cycles: Ints,
    theta: Floats,
    log_references: Floats,
    largest_quota: float,
    gradient: Floats,
    hessian: Floats,
) -> float:
    """The negative log-likelihood and its derivatives; of positive days alone if there are no references."""
    gradient.fill(0.0)
    hessian.fill(0.0)
    root = math.sqrt(theta[B])
    sd, log_root, value, at = 1 / root, math.log(root), 0.0, -1
    wholes = _open_days(theta)
    # Most days are out of the quota's reach, and those differ only by the days left.
    far = np.zeros((LONGEST_CYCLE + 1, 3))
    for cycle in cycles:
        for row in range(days.starts[cycle], days.starts[cycle + 1]):
            usage, left, price, at = days.usage[row], int(days.left[row]), days.price[row], at + 1
            if left == 0 or (usage == 0 and not len(log_references)):
                continue
            slope, x, toll = (
                theta[M] + theta[G] * left,
                days.remaining[row] * root,
                toll_of(theta[E], price, root),
            )
            is_near = not is_far(slope * sd, x, toll, _DEPTH)
            day, excess = _row(wholes, left), _NO_EXCESS
            if is_near:
                day, excess = spliced(slope * sd, x, toll, day)
            price = price if price < math.inf else 0.0
            if usage > 0:
                paid = price * max(usage - days.remaining[row], 0.0)
                value += day[0] - log_root - usage * (slope - theta[B] * usage / 2) + theta[E] * paid
                gradient[M] -= usage
                gradient[B] += usage * usage / 2
                gradient[G] -= usage * left
                gradient[E] += paid
            weights = (1.0, 0.0, 0.0)
            if len(log_references):
                quota = min(days.remaining[row], largest_quota)
                log_odds = theta[ZERO] + theta[KAPPA] * quota - (day[0] - log_root - log_references[at])
                odds = math.exp(-abs(log_odds))
                idle, both = (1.0 if log_odds > 0 else odds) / (1 + odds), odds / (1 + odds) ** 2
                value += math.log(1 + odds) + max(log_odds if usage > 0 else -log_odds, 0.0)
                gradient[KAPPA] += (idle - (usage == 0)) * quota
                gradient[ZERO] += idle - (usage == 0)
                hessian[KAPPA, KAPPA] += both * quota * quota
                hessian[ZERO, KAPPA] += both * quota
                hessian[ZERO, ZERO] += both
                weights = (1 - idle, both, both * quota)
            if is_near:
                _add_expected(
                    day, excess, x, (sd, -sd * sd / 2, sd * left, -sd * price), weights, gradient, hessian
                )
            else:
                for k in range(3):
                    far[left, k] += weights[k]
    for days_left in range(1, LONGEST_CYCLE + 1):
        scales = (sd, -sd * sd / 2, sd * days_left, 0.0)
        weights = (far[days_left, 0], far[days_left, 1], far[days_left, 2])
        _add_expected(_row(wholes, days_left), _NO_EXCESS, 0.0, scales, weights, gradient, hessian)
    for i in range(SIZE):
        for j in range(i):
            hessian[j, i] = hessian[i, j]
    return value


@kernel
def _penalty(problem: Problem, fit: int, theta: Floats, slope: Floats) -> float:
    """The prior and both penalties. `slope` gets the gradient of their smooth part."""
    value = 0.0
    for i in range(SIZE):
        pull, distance = 0.0, theta[i] - problem.target[fit, i]
        for j in range(SIZE):
            pull += problem.precision[fit, i, j] * (theta[j] - problem.centre[fit, j])
        value += pull * (theta[i] - problem.centre[fit, i]) / 2
        value += problem.l1[fit, i] * abs(distance) + problem.l2[fit, i] * distance * distance
        slope[i] = pull + 2 * problem.l2[fit, i] * distance
    return value


@kernel
def _choose_sides(
    problem: Problem, fit: int, theta: Floats, slope: Floats, low: Floats, high: Floats
) -> None:
    """Give each parameter the interval on which the objective is smooth, and add the L1 slope there.

    The interval is a single point for a parameter that a bound or the L1 kink holds.
    """
    for i in range(SIZE):
        low[i], high[i] = problem.lower[fit, i], problem.upper[fit, i]
        weight, target = problem.l1[fit, i], problem.target[fit, i]
        if weight > 0:
            if theta[i] > target or (theta[i] == target and slope[i] < -weight):
                low[i], slope[i] = max(low[i], target), slope[i] + weight
            else:
                high[i], slope[i] = min(high[i], target), slope[i] - weight
        if (theta[i] <= low[i] and slope[i] >= 0) or (theta[i] >= high[i] and slope[i] <= 0):
            low[i] = high[i] = theta[i]


@kernel
def _newton_step(curvature: Floats, slope: Floats, theta: Floats, low: Floats, high: Floats) -> Floats:
    """Solve by elimination, holding every parameter that would step out of its interval at once."""
    step, system = np.zeros(SIZE), np.zeros((SIZE, SIZE))
    for _ in range(SIZE + 1):
        for i in range(SIZE):
            step[i] = -slope[i] if low[i] < high[i] else 0.0
            for j in range(SIZE):
                system[i, j] = curvature[i, j] if low[i] < high[i] and low[j] < high[j] else 0.0
            system[i, i] = system[i, i] * (1 + 1e-13) if system[i, i] > 0 else 1.0
        for i in range(SIZE):
            for j in range(i + 1, SIZE):
                factor = system[j, i] / system[i, i]
                step[j] -= factor * step[i]
                for k in range(i, SIZE):
                    system[j, k] -= factor * system[i, k]
        blocked = False
        for i in range(SIZE - 1, -1, -1):
            for j in range(i + 1, SIZE):
                step[i] -= system[i, j] * step[j]
            step[i] /= system[i, i]
            if (theta[i] <= low[i] and step[i] < 0) or (theta[i] >= high[i] and step[i] > 0):
                low[i], high[i], blocked = theta[i], theta[i], True
        if not blocked:
            break
    return step


@kernel
def _move(origin: Floats, step: Floats, length: float, low: Floats, high: Floats, theta: Floats) -> float:
    """Go up to `length` steps, stopping exactly on the first interval's end. Gives the length gone."""
    for i in range(SIZE):
        if step[i] != 0:
            length = min(length, ((high[i] if step[i] > 0 else low[i]) - origin[i]) / step[i])
    for i in range(SIZE):
        end = high[i] if step[i] > 0 else low[i]
        arrives = step[i] != 0 and (end - origin[i]) / step[i] <= length
        theta[i] = end if arrives else origin[i] + length * step[i]
    return length


@kernel
def _minimise(
    days: Days, problem: Problem, fit: int, theta: Floats, gradient: Floats, hessian: Floats
) -> bool:
    cycles, largest = (
        problem.cycles[problem.starts[fit] : problem.starts[fit + 1]],
        problem.largest_quota[fit],
    )
    references = (
        _log_references(days, cycles, problem.reference[fit]) if problem.with_zeros[fit] else np.zeros(0)
    )
    slope, low, high, origin = np.zeros(SIZE), np.zeros(SIZE), np.zeros(SIZE), np.zeros(SIZE)
    step, curvature = np.zeros(SIZE), np.zeros((SIZE, SIZE))
    rounding = 1e-9 * (10 + len(cycles))
    best, decrement, length = math.inf, 0.0, 1.0
    for _ in range(MAX_STEPS):
        value = _likelihood(days, cycles, theta, references, largest, gradient, hessian)
        value += _penalty(problem, fit, theta, slope)
        if not value <= best - 1e-4 * length * decrement + rounding + 1e-14 * abs(value):
            length = _move(origin, step, length / 3, low, high, theta)
            continue
        for i in range(SIZE):
            origin[i], slope[i] = theta[i], slope[i] + gradient[i]
            for j in range(SIZE):
                curvature[i, j] = hessian[i, j] + problem.precision[fit, i, j]
            curvature[i, i] += 2 * problem.l2[fit, i]
        _choose_sides(problem, fit, theta, slope, low, high)
        step, best, decrement = _newton_step(curvature, slope, theta, low, high), value, 0.0
        for i in range(SIZE):
            decrement -= slope[i] * step[i]
        length = _move(origin, step, 1.0, low, high, theta)
        if abs(decrement) < rounding:
            return math.isfinite(value)
    for i in range(SIZE if best < math.inf else 0):
        theta[i] = origin[i]
    return False


@kernel
def minimise(
    days: Days,
    problem: Problem,
    fits: Ints,
    theta: Floats,
    gradient: Floats,
    hessian: Floats,
    converged: Bools,
) -> None:
    """Move the rows `fits` of `theta` to their minima, and give the likelihood's own derivatives there."""
    for fit in fits:
        converged[fit] = _minimise(days, problem, fit, theta[fit], gradient[fit], hessian[fit])


@kernel
def cycle_scores(days: Days, cycles: Ints, fit_of: Ints, theta: Floats) -> Floats:
    """(cycles, SIZE) The gradient of each cycle's positive days, at its fit's row of `theta`."""
    scores, hessian, none = np.zeros((len(cycles), SIZE)), np.zeros((SIZE, SIZE)), np.zeros(0)
    for at in range(len(cycles)):
        _likelihood(days, cycles[at : at + 1], theta[fit_of[at]], none, 0.0, scores[at], hessian)
    return scores
