"""One day's positive usage, in logs and in standard units: u = a sqrt(B).

Its density is exp(c u - u^2/2 - toll max(u - x, 0)), where c = (M + G d) / sqrt(B), x = q sqrt(B) and
toll = E p / sqrt(B). Numba's cache does not see an edit to this file from the kernels that call it, so each
of their files holds this one's checksum, which a test keeps current.
"""

import math

from numpy.polynomial.legendre import leggauss

from workers.solvers.numerics.arrays import kernel

# The columns of a *habit*: one customer's parameters, in the panel's units.
M, B, G, E, KAPPA, ZERO, M0, B0, G0, E0, LARGEST_QUOTA = range(11)
HABIT_WIDTH = 11

Piece = tuple[float, float, float, float, float]
"""The log of a piece's mass, then its first four moments."""
Excess = tuple[float, float, float, float]
"""The chance that u passes x, then the first three moments of max(u - x, 0)."""

# Gauss-Legendre on (0, 1). It serves small quotas, where subtracting two tails would cancel.
_GAUSS = tuple((float(node + 1) / 2, float(weight) / 2) for node, weight in zip(*leggauss(8), strict=True))


@kernel
def tail(c: float) -> Piece:
    """The piece exp(c t - t^2/2) over t > 0."""
    if c > -8.0:
        mass = math.sqrt(math.pi / 2) * math.erfc(-c / math.sqrt(2.0))
        first = c + math.exp(-c * c / 2) / mass
        second = c * first + 1
        third = c * second + 2 * first
        return c * c / 2 + math.log(mass), first, second, third, c * third + 3 * second
    # That recurrence cancels in a far tail; run backward, it is a continued fraction for ratios of moments.
    r1 = r2 = r3 = r4 = 0.0
    for order in range(16, 0, -1):
        r1, r2, r3, r4 = order / (r1 - c), r1, r2, r3
    return -math.log(r1 - c), r1, r1 * r2, r1 * r2 * r3, r1 * r2 * r3 * r4


@kernel
def toll_of(sensitivity: float, price: float, root: float) -> float:
    """A hard cap stops even a customer with no price sensitivity."""
    return math.inf if price == math.inf else sensitivity * price / root


@kernel
def is_far(c: float, x: float, toll: float, depth: float) -> bool:
    """Whether the log density beyond the quota stays `depth` under its peak, so the day is just `tail(c)`."""
    peak, rebound = max(c, 0.0), max(c - toll - x, 0.0)
    return x > c and x * (c - x / 2) + rebound * rebound / 2 < peak * peak / 2 - depth


@kernel
def _placed(piece: Piece, log_height: float, x: float, sign: float) -> Piece:
    """A piece in t as one in u = x + sign t."""
    t1, t2, t3, t4 = sign * piece[1], piece[2], sign * piece[3], piece[4]
    return (
        piece[0] + log_height,
        x + t1,
        x * (x + 2 * t1) + t2,
        x * (x * (x + 3 * t1) + 3 * t2) + t3,
        x * (x * (x * (x + 4 * t1) + 6 * t2) + 4 * t3) + t4,
    )


@kernel
def _mixed(log_mass: float, one: Piece, other: Piece, share: float) -> Piece:
    rest = 1 - share
    return (
        log_mass,
        rest * one[1] + share * other[1],
        rest * one[2] + share * other[2],
        rest * one[3] + share * other[3],
        rest * one[4] + share * other[4],
    )


@kernel
def _within_quota(c: float, x: float, whole: Piece) -> Piece:
    """The piece over 0 < u < x, by whichever route does not cancel."""
    if x * (1 + abs(c)) < 2.0:
        m0 = m1 = m2 = m3 = m4 = 0.0
        for node, weight in _GAUSS:
            u = x * node
            mass = weight * math.exp(u * (c - u / 2))
            m0, m1, m2, m3, m4 = (
                m0 + mass,
                m1 + mass * u,
                m2 + mass * u**2,
                m3 + mass * u**3,
                m4 + mass * u**4,
            )
        return math.log(x * m0), m1 / m0, m2 / m0, m3 / m0, m4 / m0
    at_quota = x * (c - x / 2)
    if c > 3.0 and x < c:
        outer, cut = _placed(tail(x - c), at_quota, x, -1.0), _placed(tail(-c), 0.0, 0.0, -1.0)
    else:
        outer, cut = whole, _placed(tail(c - x), at_quota, x, 1.0)
    ratio = math.exp(cut[0] - outer[0])
    return _mixed(outer[0] + math.log(1 - ratio), outer, cut, -ratio / (1 - ratio))


@kernel
def spliced(c: float, x: float, toll: float, whole: Piece) -> tuple[Piece, Excess]:
    """Both pieces together. `whole` is `tail(c)`; a hard cap needs x > 0."""
    if toll == math.inf:
        return _within_quota(c, x, whole), (0.0, 0.0, 0.0, 0.0)
    beyond = tail(c - toll - x)
    if x == 0.0:
        return beyond, (1.0, beyond[1], beyond[2], beyond[3])
    lower, upper = _within_quota(c, x, whole), _placed(beyond, x * (c - x / 2), x, 1.0)
    odds = math.exp(-abs(lower[0] - upper[0]))
    share = (1.0 if upper[0] > lower[0] else odds) / (1 + odds)
    both = _mixed(max(lower[0], upper[0]) + math.log(1 + odds), lower, upper, share)
    return both, (share, share * beyond[1], share * beyond[2], share * beyond[3])
