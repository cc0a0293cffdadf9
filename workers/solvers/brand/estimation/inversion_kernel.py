"""From shares to mean utilities, market by market, with the derivatives that estimation needs.

A shopper at node z has utility mean + loadings z. Newton's method on log shares finds the means; where a
step does not help it is shortened, and at last replaced by the contraction of Berry, Levinsohn and Pakes
(1995). A brand with share 0 is not on sale.
"""

import numpy as np

from workers.solvers.numerics.arrays import Floats, fast_kernel

TOLERANCE = 1e-12
MAX_STEPS = 400


@fast_kernel
def _tastes(loadings: Floats, shares: Floats, axis: Floats, odds: Floats) -> None:
    """Fill odds (brands, nodes) with exp(loadings z), an outer product on the product grid."""
    for j in range(loadings.shape[0]):
        odds[j, 0], size = (1.0 if shares[j] > 0.0 else 0.0), 1
        for d in range(loadings.shape[1] - 1, -1, -1):
            for i in range(len(axis) - 1, -1, -1):
                factor, start = np.exp(loadings[j, d] * axis[i]), np.uint64(i * size)
                for k in range(size):
                    odds[j, start + np.uint64(k)] = odds[j, k] * factor
            size *= len(axis)


@fast_kernel
def _predict(
    mean: Floats, odds: Floats, weights: Floats, row: Floats, chances: Floats, predicted: Floats
) -> None:
    n_brands, n_nodes = odds.shape
    for i in range(n_nodes):
        row[i] = 1.0
    for j in range(n_brands):
        level = np.exp(mean[j])
        for i in range(n_nodes):
            chances[j, i] = level * odds[j, i]
            row[i] += chances[j, i]
    for i in range(n_nodes):
        row[i] = 1.0 / row[i]
    for j in range(n_brands):
        total = 0.0
        for i in range(n_nodes):
            chances[j, i] *= row[i]
            total += weights[i] * chances[j, i]
        predicted[j] = total


@fast_kernel
def _invert_jacobian(chances: Floats, weights: Floats, predicted: Floats, inverse: Floats) -> float:
    """Fill `inverse` with that of d shares / d means, by Gauss-Jordan; give the log determinant."""
    n_brands, n_nodes = chances.shape
    for j in range(n_brands):
        for k in range(j + 1):
            total = 0.0
            for i in range(n_nodes):
                total += weights[i] * chances[j, i] * chances[k, i]
            inverse[j, k] = inverse[k, j] = -total
        inverse[j, j] += predicted[j] if predicted[j] > 0.0 else 1.0
    log_determinant = 0.0
    for j in range(n_brands):
        log_determinant += np.log(inverse[j, j])
        scale, inverse[j, j] = 1.0 / inverse[j, j], 1.0
        for m in range(n_brands):
            inverse[j, m] *= scale
        for k in range(n_brands):
            if k != j:
                factor, inverse[k, j] = inverse[k, j], 0.0
                for m in range(n_brands):
                    inverse[k, m] -= factor * inverse[j, m]
    return log_determinant


@fast_kernel
def _common_slope(chances: Floats, weights: Floats, restriction: float, row: Floats) -> float:
    """`restriction` x log of the total share's slope when all means rise together, over a plain logit's.

    Fills `row` with its derivative in any utility at each node, divided by the weight and that chance.
    """
    n_brands, n_nodes = chances.shape
    for i in range(n_nodes):
        row[i] = 0.0
    for j in range(n_brands):
        for i in range(n_nodes):
            row[i] += chances[j, i]
    total = slope = 0.0
    for i in range(n_nodes):
        total += weights[i] * row[i]
        slope += weights[i] * row[i] * (1.0 - row[i])
    if total == 0.0:
        return 0.0
    for i in range(n_nodes):
        row[i] = restriction / slope * (1.0 - row[i]) * (1.0 - 2.0 * row[i])
    return restriction * float(np.log(slope / (total * (1.0 - total))))


@fast_kernel
def _differentiate(
    chances: Floats,
    weighted_nodes: Floats,
    inverse: Floats,
    directions: Floats,
    common: Floats,
    work: Floats,
    d_mean: Floats,
    d_log_determinant: Floats,
) -> None:
    """Add the derivatives along each of directions (parameters, brands, dimensions), shares held fixed.

    weighted_nodes is (dimensions + 1, nodes): the weights times each coordinate, then the weights alone.
    """
    n_brands, n_nodes = chances.shape
    n_parameters, _, n_dimensions = directions.shape
    # The log determinant's derivative in utility j at a node is chance j times (work j less its mean).
    for i in range(n_nodes):
        work[n_brands, i] = common[i]
    for j in range(n_brands):
        diagonal = inverse[j, j]
        for i in range(n_nodes):
            work[j, i] = diagonal
        for k in range(n_brands):
            factor = 2.0 * inverse[j, k]
            for i in range(n_nodes):
                work[j, i] -= factor * chances[k, i]
        for i in range(n_nodes):
            work[n_brands, i] += work[j, i] * chances[j, i]
    for j in range(n_brands):
        for d in range(n_dimensions):
            own = 0.0
            for i in range(n_nodes):
                own += weighted_nodes[d, i] * chances[j, i]
            for k in range(n_brands):
                cross = 0.0
                for i in range(n_nodes):
                    cross += weighted_nodes[d, i] * chances[j, i] * chances[k, i]
                for p in range(n_parameters):
                    work[n_brands + 1 + p, j] += ((own if j == k else 0.0) - cross) * directions[p, k, d]
    for p in range(n_parameters):
        for j in range(n_brands):
            for k in range(n_brands):
                d_mean[j, p] -= inverse[j, k] * work[n_brands + 1 + p, k]
        for k in range(n_brands):
            work[n_brands + 1 + p, k] = 0.0
    for j in range(n_brands):
        for d in range(n_dimensions + 1):
            total = 0.0
            for i in range(n_nodes):
                total += weighted_nodes[d, i] * chances[j, i] * (work[j, i] - work[n_brands, i])
            for p in range(n_parameters):
                d_log_determinant[p] += total * (directions[p, j, d] if d < n_dimensions else d_mean[j, p])


@fast_kernel
def invert(
    shares: Floats,
    means: Floats,
    loadings: Floats,
    directions: Floats,
    axis: Floats,
    weighted_nodes: Floats,
    restriction: float,
) -> tuple[Floats, Floats, Floats]:
    """Move `means` in place from a first guess to the answer.

    shares, means  (markets, brands)
    loadings       (markets, brands, dimensions)
    directions     (markets, parameters, brands, dimensions), the loadings' derivatives
    axis           the nodes of one dimension
    restriction    the store intercepts fitted per market
    Gives the log determinant of d shares / d means (markets,), less the part that those intercepts absorb
    and not finite where the inversion failed; then the derivatives of the means (markets, brands,
    parameters) and of that logarithm (markets, parameters).
    """
    n_markets, n_parameters, n_brands, n_dimensions = directions.shape
    weights = weighted_nodes[n_dimensions]
    n_nodes = len(weights)
    log_determinants = np.zeros(n_markets)
    d_means, d_logs = np.zeros((n_markets, n_brands, n_parameters)), np.zeros((n_markets, n_parameters))
    odds, chances = np.zeros((n_brands, n_nodes)), np.zeros((n_brands, n_nodes))
    work, inverse = (
        np.zeros((n_brands + 1 + n_parameters, max(n_nodes, n_brands))),
        np.zeros((n_brands, n_brands)),
    )
    predicted, gap, kept_gap = np.zeros(n_brands), np.zeros(n_brands), np.zeros(n_brands)
    kept, step, row = np.zeros(n_brands), np.zeros(n_brands), np.zeros(n_nodes)
    for market in range(n_markets):
        mean, observed = means[market], shares[market]
        _tastes(loadings[market], observed, axis, odds)
        log_determinants[market], best, length = np.nan, np.inf, 0.0
        for _ in range(MAX_STEPS):
            _predict(mean, odds, weights, row, chances, predicted)
            error = 0.0
            for j in range(n_brands):
                gap[j] = np.log(observed[j] / predicted[j]) if observed[j] > 0.0 else 0.0
                error += gap[j] ** 2
            if not error < best and length > 0.0:
                length = 0.25 * length if length > 0.01 else 0.0
                for j in range(n_brands):
                    mean[j] = kept[j] + (length * step[j] if length > 0.0 else kept_gap[j])
                continue
            if not error < np.inf:
                break
            log_determinant = _invert_jacobian(chances, weights, predicted, inverse)
            if error <= TOLERANCE**2:
                log_determinants[market] = log_determinant - _common_slope(chances, weights, restriction, row)
                _differentiate(
                    chances,
                    weighted_nodes,
                    inverse,
                    directions[market],
                    row,
                    work,
                    d_means[market],
                    d_logs[market],
                )
                break
            longest = 5.0
            for j in range(n_brands):
                kept[j], kept_gap[j], step[j] = mean[j], gap[j], 0.0
                for k in range(n_brands):
                    step[j] += inverse[j, k] * predicted[k] * gap[k]
                longest = max(longest, abs(step[j]))
            best, length = error, 5.0 / longest
            for j in range(n_brands):
                mean[j] += length * step[j]
    return log_determinants, d_means, d_logs
