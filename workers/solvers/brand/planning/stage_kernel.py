"""One period of the game: the actions that meet every brand's first-order conditions, state by state.

Brand j chooses x = ln(1 + advertising / unit) and a promotion to maximise

    (margin - promotion / pass_through) * size * share - unit * (exp(x) - 1) + W(augmented equity)

where W, the discounted expected value of the next period, is a Chebyshev series. All randomness in utility
adds up to one normal vector, so shares need a quadrature with no more dimensions than there are options.
Promotions change that vector's covariance; Stein's lemma turns the effect into second derivatives.
"""

import numpy as np

from workers.solvers.numerics.arrays import Bools, Floats, Ints, fast_kernel

UTILITY_LIMIT = 200.0
TINY = 1e-300
EDGE_STEP = 0.15


@fast_kernel
def _factor(
    covariance: Floats, rotation: Floats, promotion: Floats, sd: float, work: Floats, loadings: Floats
) -> None:
    """Fill loadings (options, dimensions) from the Cholesky factor of the rotated covariance."""
    n_options, n_dimensions = rotation.shape
    for d in range(n_dimensions):
        total = 0.0
        for j in range(n_options):
            total += rotation[j, d] * promotion[j]
        work[n_dimensions, d] = sd * total
    for d in range(n_dimensions):
        for e in range(d + 1):
            entry = covariance[d, e] + work[n_dimensions, d] * work[n_dimensions, e]
            for f in range(e):
                entry -= work[d, f] * work[e, f]
            work[d, e] = np.sqrt(max(entry, 1e-12)) if e == d else entry / work[e, e]
    for j in range(n_options):
        for e in range(n_dimensions):
            total = 0.0
            for d in range(e, n_dimensions):
                total += rotation[j, d] * work[d, e]
            loadings[j, e] = total


@fast_kernel
def _integrate(
    utility: Floats,
    promotion: Floats,
    loadings: Floats,
    nodes: Floats,
    counts: Ints,
    weights: Floats,
    work: Floats,
    moments: Floats,
) -> None:
    """Fill moments (options, 4): the share, its first two derivatives in own utility, and its
    derivative in own promotion through the covariance, per unit of the coefficient's variance."""
    n_options, n_nodes = len(utility), len(weights)
    inverse, mean_promotion = n_options, n_options + 1
    for i in range(n_nodes):
        work[inverse, i] = 1.0
        work[mean_promotion, i] = 0.0
    for j in range(n_options):
        # On a product grid, exp(utility) is an outer product: a few exponentials serve all the nodes.
        level = np.exp(min(max(utility[j], -UTILITY_LIMIT), UTILITY_LIMIT))
        size = counts[0]
        for i in range((size + 1) // 2):
            factor = np.exp(loadings[j, 0] * nodes[0, i])
            work[j, i] = level * factor
            work[j, size - 1 - i] = level / factor
        for d in range(1, len(counts)):
            for i in range(counts[d] - 1, -1, -1):
                factor = np.exp(loadings[j, d] * nodes[d, i])
                start = np.uint64(i * size)
                for k in range(size):
                    work[j, start + np.uint64(k)] = work[j, k] * factor
            size *= counts[d]
        own = promotion[j]
        for i in range(n_nodes):
            work[inverse, i] += work[j, i]
            work[mean_promotion, i] += work[j, i] * own
    for i in range(n_nodes):
        work[inverse, i] = 1.0 / work[inverse, i]
    for j in range(n_options):
        share = slope = curve = spread = 0.0
        own = promotion[j]
        for i in range(n_nodes):
            chance = work[j, i] * work[inverse, i]
            weighted = weights[i] * chance
            bend = weighted * (1.0 - 2.0 * chance)
            share += weighted
            slope += weighted * (1.0 - chance)
            curve += bend * (1.0 - chance)
            spread += bend * (own - work[mean_promotion, i] * work[inverse, i])
        moments[j, 0], moments[j, 1], moments[j, 2], moments[j, 3] = share, slope + TINY, curve, spread


@fast_kernel
def edge_slopes(n_terms: int) -> Floats:
    """Each Chebyshev term's slope at 1, by a one-sided difference.

    Series go on along these beyond their range. The tangents are so steep that they would amplify errors.
    """
    slopes = np.empty(n_terms)
    for k in range(n_terms):
        inner, innermost = np.cos(k * np.arccos(1 - EDGE_STEP)), np.cos(k * np.arccos(1 - 2 * EDGE_STEP))
        slopes[k] = (1.5 - 2 * inner + 0.5 * innermost) / EDGE_STEP
    return slopes


@fast_kernel
def _terms(augmented: Floats, mapping: Floats, edge: Floats, basis: Floats) -> None:
    """Fill basis (brands, 3, terms): the Chebyshev terms and their first two derivatives."""
    n_terms = len(edge)
    for j in range(len(augmented)):
        point = mapping[j, 0] * augmented[j] + mapping[j, 1]
        x = min(max(point, -1.0), 1.0)
        value, slope, curve = 1.0, 0.0, 0.0
        last_value, last_slope, last_curve = x, 1.0, 0.0
        for k in range(n_terms):
            basis[j, 0, k], basis[j, 1, k], basis[j, 2, k] = value, slope, curve
            curve, last_curve = 4.0 * slope + 2.0 * x * curve - last_curve, curve
            slope, last_slope = 2.0 * value + 2.0 * x * slope - last_slope, slope
            value, last_value = 2.0 * x * value - last_value, value
        if point != x:
            # Bend smoothly from the tangent to the edge slope, as a kink would trap Newton's method.
            fading = np.exp(-abs(point - x) * n_terms**2)
            for k in range(n_terms):
                far = edge[k] * basis[j, 0, k] * x
                excess = basis[j, 1, k] - far
                basis[j, 0, k] += far * (point - x) + excess * x * (1.0 - fading) / n_terms**2
                basis[j, 1, k] = far + excess * fading
                basis[j, 2, k] = -excess * x * fading * n_terms**2


@fast_kernel
def _continue(mapping: Floats, series: Floats, basis: Floats, rivals: Floats, future: Floats) -> None:
    """Fill future (brands, 3): W and its first two derivatives in own equity."""
    n_brands, n_terms, n_rival_terms = series.shape
    for j in range(n_brands):
        first, second = (1 if j == 0 else 0), (1 if j == 2 else 2)
        if n_brands == 1:
            rivals[0] = 1.0
        elif n_brands == 2:
            for k in range(n_terms):
                rivals[k] = basis[first, 0, k]
        else:
            for k in range(n_terms):
                start = np.uint64(k * n_terms)
                for m in range(n_terms):
                    rivals[start + np.uint64(m)] = basis[first, 0, k] * basis[second, 0, m]
        value = slope = curve = 0.0
        for k in range(n_terms):
            coefficient = 0.0
            for m in range(n_rival_terms):
                coefficient += series[j, k, m] * rivals[m]
            value += coefficient * basis[j, 0, k]
            slope += coefficient * basis[j, 1, k]
            curve += coefficient * basis[j, 2, k]
        future[j, 0], future[j, 1], future[j, 2] = value, slope * mapping[j, 0], curve * mapping[j, 0] ** 2


@fast_kernel
def play(
    equity: Floats,
    actions: Floats,
    moves: Bools,
    bounds: Floats,
    options: Floats,
    scalars: Floats,
    covariance: Floats,
    rotation: Floats,
    nodes: Floats,
    counts: Ints,
    weights: Floats,
    mapping: Floats,
    series: Floats,
    tolerance: float,
    max_steps: int,
) -> tuple[Floats, Floats, float]:
    """Move `actions` in place, by a safeguarded Newton step for each brand that moves, until they settle.

    equity    (states, brands)
    actions   (states, brands, 2)   x, then promotion
    bounds    (brands, 2, 2)        each action's lowest and highest
    options   (options, 5)          utility, margin, advertising effect, promotion's equity effect, and
                                    the promotion of an option that is not one of the tracked brands
    scalars   promotion coefficient, its sd, market size, pass-through, advertising unit
    mapping   (brands, 2)           scale and shift from augmented equity to [-1, 1]
    series    (brands, own terms, rivals' terms)
    Gives values (states, brands), shares (states, options) and the largest last step, before which
    they were found.
    """
    n_states, n_brands = equity.shape
    n_options, n_dimensions = rotation.shape
    direct, promotion_sd, size, pass_through, unit = (
        scalars[0],
        scalars[1],
        scalars[2],
        scalars[3],
        scalars[4],
    )
    values, shares = np.empty((n_states, n_brands)), np.empty((n_states, n_options))
    utility, promotion, augmented = np.empty(n_options), np.empty(n_options), np.empty(n_brands)
    loadings, cholesky = np.empty((n_options, n_dimensions)), np.empty((n_dimensions + 1, n_dimensions))
    work, moments = np.empty((n_options + 2, len(weights))), np.empty((n_options, 4))
    basis, rivals = np.empty((n_brands, 3, series.shape[1])), np.empty(series.shape[2])
    future, steps = np.empty((n_brands, 3)), np.zeros((n_brands, 2))
    edge, unsettled = edge_slopes(series.shape[1]), 0.0
    for state in range(n_states):
        largest = 0.0
        for attempt in range(max_steps + 1):
            for j in range(n_options):
                utility[j], promotion[j] = options[j, 0], options[j, 4]
                if j < n_brands:
                    promotion[j] = actions[state, j, 1]
                    push = options[j, 2] * actions[state, j, 0] + options[j, 3] * promotion[j]
                    augmented[j] = equity[state, j] + push
                    utility[j] += augmented[j]
                utility[j] += direct * promotion[j]
            _factor(covariance, rotation, promotion, promotion_sd, cholesky, loadings)
            _integrate(utility, promotion, loadings, nodes, counts, weights, work, moments)
            _terms(augmented, mapping, edge, basis)
            _continue(mapping, series, basis, rivals, future)
            largest = 0.0
            for j in range(n_brands):
                x, on_x, on_promotion = actions[state, j, 0], options[j, 2], options[j, 3]
                share, slope, curve = size * moments[j, 0], size * moments[j, 1], size * moments[j, 2]
                net = options[j, 1] - promotion[j] / pass_through
                cost = unit * np.exp(x)
                values[state, j] = net * share - (cost - unit) + future[j, 0]
                steps[j, 0] = steps[j, 1] = 0.0
                if not moves[j]:
                    continue
                lift = direct + on_promotion + promotion_sd**2 * moments[j, 3] / moments[j, 1]
                worth = net * slope + future[j, 1]
                gradient = (net * lift * slope - share / pass_through) + on_promotion * future[j, 1]
                stiffness = 2.0 * lift * slope / pass_through
                floor = 0.1 * abs(stiffness) + TINY
                stiffness -= net * (lift**2 + promotion_sd**2) * curve + on_promotion**2 * future[j, 2]
                # Advertising's condition, on_x * worth = cost, is nearly linear in logarithms.
                step_x, follow = -3.0, 0.0
                if on_x * worth > 0.0:
                    damping = max(1.0 - on_x * (net * curve + future[j, 2]) / worth, 0.2)
                    step_x = min(max(np.log(on_x * worth / cost) / damping, -3.0), 3.0)
                    cross = net * lift * curve - slope / pass_through + on_promotion * future[j, 2]
                    if bounds[j, 0, 0] < x + step_x < bounds[j, 0, 1]:
                        follow = cross / (worth * damping)
                        gradient += on_x * cross * step_x
                        stiffness -= on_x * cross * follow
                reach = 0.25 * pass_through * options[j, 1]
                step = min(max(gradient / max(stiffness, floor), -reach), reach)
                steps[j, 1] = min(max(promotion[j] + step, bounds[j, 1, 0]), bounds[j, 1, 1]) - promotion[j]
                step_x += min(max(follow * steps[j, 1], -1.0), 1.0)
                steps[j, 0] = min(max(x + step_x, bounds[j, 0, 0]), bounds[j, 0, 1]) - x
                largest = max(largest, abs(steps[j, 0]), abs(steps[j, 1]) / reach)
            if attempt == max_steps:
                break
            # Shorter steps end the cycles that simultaneous replies can fall into.
            length = 1.0 if attempt < 12 else 0.5 if attempt < 50 else 0.15
            for j in range(n_brands):
                actions[state, j, 0] += length * steps[j, 0]
                actions[state, j, 1] += length * steps[j, 1]
            if largest <= tolerance:
                break
        unsettled = max(unsettled, largest)
        for j in range(n_options):
            shares[state, j] = moments[j, 0]
    return values, shares, unsettled
