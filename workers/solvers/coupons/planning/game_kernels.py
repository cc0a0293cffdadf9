"""Kernels of the pricing game; `game.py` defines the symbols. Outputs arrive filled with zeros.

intercepts  (segments, brands)      sensitivity  (segments,)
mass        (households, segments)  weight times membership
net         (households, brands)    W, the wholesale price less the coupon
margins     (brands,)               m, the retailer's
owner       (brands,)               counted from 0
"""

import math

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints, fast_kernel

_BISECTIONS = 55


@fast_kernel
def market_sums(
    intercepts: Floats,
    sensitivity: Floats,
    mass: Floats,
    net: Floats,
    margins: Floats,
    shares: Floats,
    sums: Floats,
    slopes: Floats,
    bends: Floats,
) -> None:
    """Fill the logit `shares`, (households, segments, brands), and sum over households.

    sums    (2, brands)       S, and L = sum of sensitivity times share
    slopes  (brands, brands)  D, on and below the diagonal
    bends   (brands, brands)  T m, likewise
    """
    segments, brands = intercepts.shape
    for i in range(len(mass)):
        for k in range(segments):
            alpha, top = sensitivity[k], 0.0
            for j in range(brands):
                shares[i, k, j] = intercepts[k, j] - alpha * (net[i, j] + margins[j])
                top = max(top, shares[i, k, j])
            denominator, mean = math.exp(-top), 0.0
            for j in range(brands):
                shares[i, k, j] = math.exp(shares[i, k, j] - top)
                denominator += shares[i, k, j]
            for j in range(brands):
                shares[i, k, j] /= denominator
                mean += shares[i, k, j] * margins[j]
            for j in range(brands):
                pull = alpha * mass[i, k] * shares[i, k, j]
                sums[0, j] += mass[i, k] * shares[i, k, j]
                sums[1, j] += pull
                slopes[j, j] -= pull
                bends[j, j] += alpha * pull * (margins[j] - mean)
                for q in range(j + 1):
                    slopes[j, q] += pull * shares[i, k, q]
                    bends[j, q] -= alpha * pull * shares[i, k, q] * (margins[j] + margins[q] - 2 * mean)


@fast_kernel
def direct_effects(
    sensitivity: Floats,
    mass: Floats,
    shares: Floats,
    net: Floats,
    costs: Floats,
    owner: Ints,
    gradient: Floats,
    scale: Floats,
    exposure: Floats,
    profits: Floats,
) -> None:
    """The manufacturers' side with retail margins held fixed. All is times the household's weight.

    gradient  (households, brands)  S + y of the brand's owner
    scale     (households, brands)  L
    exposure  (owners, brands)      the sum of y
    profits   (owners,)
    """
    households, segments, brands = shares.shape
    earned = np.empty(len(profits))
    for i in range(households):
        for k in range(segments):
            for f in range(len(profits)):
                earned[f] = 0.0
            for j in range(brands):
                earned[owner[j]] += shares[i, k, j] * (net[i, j] - costs[j])
            for f in range(len(profits)):
                profits[f] += mass[i, k] * earned[f]
            for j in range(brands):
                pull, markup = sensitivity[k] * mass[i, k] * shares[i, k, j], net[i, j] - costs[j]
                gradient[i, j] += mass[i, k] * shares[i, k, j] - pull * (markup - earned[owner[j]])
                scale[i, j] += pull
                exposure[owner[j], j] -= pull * markup
                for f in range(len(profits)):
                    exposure[f, j] += pull * earned[f]


@fast_kernel
def subtract_retailer_response(
    sensitivity: Floats,
    mass: Floats,
    shares: Floats,
    margins: Floats,
    owner: Ints,
    multipliers: Floats,
    gradient: Floats,
) -> None:
    """Take B lambda from `gradient`, where `multipliers` is lambda, (owners, brands)."""
    households, segments, brands = shares.shape
    level, tilt = np.empty(len(multipliers)), np.empty(len(multipliers))
    for i in range(households):
        for k in range(segments):
            alpha, mean = sensitivity[k], 0.0
            for j in range(brands):
                mean += shares[i, k, j] * margins[j]
            for f in range(len(multipliers)):
                level[f], tilt[f] = 0.0, 0.0
                for j in range(brands):
                    level[f] += shares[i, k, j] * multipliers[f, j]
                    tilt[f] += shares[i, k, j] * multipliers[f, j] * (margins[j] - mean)
            for j in range(brands):
                f = owner[j]
                response = (multipliers[f, j] - level[f]) * (alpha * (margins[j] - mean) - 1) - alpha * tilt[
                    f
                ]
                gradient[i, j] -= alpha * mass[i, k] * shares[i, k, j] * response


@fast_kernel
def band_top(wanted: Floats, weight: Floats, width: float, low: float, high: float) -> float:
    """The top of the band of this width that is nearest to the `wanted` values, in weighted squares."""
    for _ in range(_BISECTIONS):
        top, pull = (low + high) / 2, 0.0
        for i in range(len(wanted)):
            pull += weight[i] * (max(wanted[i] - top, 0.0) + min(wanted[i] - top + width, 0.0))
        if pull > 0:
            low = top
        else:
            high = top
    return high
