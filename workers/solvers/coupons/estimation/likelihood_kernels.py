"""Kernels of the latent-class logit. `Trips` describes the arrays; outputs arrive filled with zeros.

Indices in the inner loops are cast to unsigned, which spares a test for wrapping round at every access.
"""

import math

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints, kernel

_NEGLIGIBLE_WEIGHT = 1e-18
_LARGE_PRODUCT = 1e200


@kernel
def household_terms(
    first: Ints,
    last: Ints,
    start: Ints,
    end: Ints,
    chosen: Ints,
    brand: Ints,
    attributes: Floats,
    outside: bool,
    coefficients: Floats,
    log_priors: Floats,
    membership: Floats,
    scores: Floats,
    information: Floats,
) -> float:
    """Give the log-likelihood, and fill in the rest. With no `scores` the derivatives are skipped.

    coefficients  (segments, width)
    log_priors    (households, segments)
    membership    (households, segments)         posterior probabilities
    scores        (households, segments, width)  gradient of a household's log-likelihood within a segment
    information   (segments, width, width)       minus its Hessian, weighted by membership and summed;
                                                 each pair of coefficients falls on one side of the diagonal
    """
    segments, columns = coefficients.shape[0], attributes.shape[1]
    brands = coefficients.shape[1] - columns
    most_trips = 0
    for i in range(len(first)):
        most_trips = max(most_trips, last[i] - first[i])
    shares = np.empty((segments, most_trips, brands))
    mean = np.empty(columns)
    total = 0.0
    for i in range(len(first)):
        best = -np.inf
        for k in range(segments):
            # One logarithm serves many trips: their denominators are multiplied up.
            log_joint, product = log_priors[i, k], 1.0
            for n in range(last[i] - first[i]):
                t, top = first[i] + n, 0.0 if outside else -np.inf
                rows = range(np.uint64(start[t]), np.uint64(end[t]))
                for row in rows:
                    j = np.uint64(brand[row])
                    utility = coefficients[k, j]
                    for p in range(columns):
                        utility += coefficients[k, np.uint64(brands + p)] * attributes[row, p]
                    shares[k, n, j] = utility
                    top = max(top, utility)
                log_joint += (shares[k, n, brand[chosen[t]]] if chosen[t] >= 0 else 0.0) - top
                denominator = math.exp(-top) if outside else 0.0
                for row in rows:
                    j = np.uint64(brand[row])
                    shares[k, n, j] = math.exp(shares[k, n, j] - top)
                    denominator += shares[k, n, j]
                scale = 1 / denominator
                for row in rows:
                    shares[k, n, np.uint64(brand[row])] *= scale
                product *= denominator
                if product > _LARGE_PRODUCT:
                    log_joint, product = log_joint - math.log(product), 1.0
            membership[i, k] = log_joint - math.log(product)
            best = max(best, membership[i, k])
        evidence = 0.0
        for k in range(segments):
            membership[i, k] = math.exp(membership[i, k] - best)
            evidence += membership[i, k]
        total += best + math.log(evidence)

        for k in range(segments):
            membership[i, k] /= evidence
            weight = membership[i, k]
            if len(scores) == 0 or weight < _NEGLIGIBLE_WEIGHT:
                continue
            for n in range(last[i] - first[i]):
                t = first[i] + n
                rows = range(np.uint64(start[t]), np.uint64(end[t]))
                for p in range(columns):
                    expected = 0.0
                    for row in rows:
                        expected += shares[k, n, np.uint64(brand[row])] * attributes[row, p]
                    mean[p] = expected
                    bought = attributes[chosen[t], p] if chosen[t] >= 0 else 0.0
                    scores[i, k, brands + p] += bought - expected
                if chosen[t] >= 0:
                    scores[i, k, brand[chosen[t]]] += 1
                for row in rows:
                    j = np.uint64(brand[row])
                    share = shares[k, n, j]
                    weighted = weight * share
                    scores[i, k, j] -= share
                    information[k, j, j] += weighted * (1 - share)
                    for earlier in range(np.uint64(start[t]), row):
                        other = np.uint64(brand[earlier])
                        information[k, j, other] -= weighted * shares[k, n, other]
                    for p in range(columns):
                        slope, spread = np.uint64(brands + p), weighted * (attributes[row, p] - mean[p])
                        information[k, slope, j] += spread
                        for q in range(p + 1):
                            information[k, slope, np.uint64(brands + q)] += spread * attributes[row, q]
    return total


@kernel
def forecast_trips(
    first: Ints,
    last: Ints,
    start: Ints,
    end: Ints,
    chosen: Ints,
    brand: Ints,
    attributes: Floats,
    outside: bool,
    coefficients: Floats,
    membership: Floats,
) -> tuple[int, float]:
    """Count the trips on which the likeliest choice was made, and sum the log-probability of each choice."""
    segments, columns = coefficients.shape[0], attributes.shape[1]
    brands = coefficients.shape[1] - columns
    # The place after the brands on offer is for buying nothing.
    odds, mixed = np.empty(brands + 1), np.empty(brands + 1)
    hits, total = 0, 0.0
    for i in range(len(first)):
        for t in range(first[i], last[i]):
            row, offered = start[t], end[t] - start[t]
            for r in range(offered + 1):
                mixed[r] = 0.0
            for k in range(segments):
                top = odds[offered] = 0.0 if outside else -np.inf
                for r in range(offered):
                    odds[r] = coefficients[k, brand[row + r]]
                    for p in range(columns):
                        odds[r] += coefficients[k, brands + p] * attributes[row + r, p]
                    top = max(top, odds[r])
                denominator = 0.0
                for r in range(offered + 1):
                    odds[r] = math.exp(odds[r] - top)
                    denominator += odds[r]
                for r in range(offered + 1):
                    mixed[r] += membership[i, k] * odds[r] / denominator
            made, likeliest = chosen[t] - row if chosen[t] >= 0 else offered, 0
            for r in range(offered + 1):
                if mixed[r] > mixed[likeliest]:
                    likeliest = r
            hits += likeliest == made
            total += math.log(max(mixed[made], 1e-300))
    return hits, total
