"""Kernels for households with tastes of their own and loyalty to the brands that they have bought.

The brand last bought gains `loyalty` in utility, the one before it `memory` times that, and so on (Guadagni
and Little, 1983). A household's `habit` holds those earlier purchases, as shares that sum to 1.
"""

import math

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints, fast_kernel

LARGEST_UTILITY = 40.0
_LARGE_PRODUCT = 1e150


@fast_kernel
def log_likelihoods(
    first: Ints,
    last: Ints,
    start: Ints,
    end: Ints,
    chosen: Ints,
    brand: Ints,
    attributes: Floats,
    outside: bool,
    coefficients: Floats,
    memory: float,
) -> tuple[Floats, Floats]:
    """By household, with its habit after the last trip.

    `coefficients` is (households, brands + attributes + 1), loyalty last; `Trips` has the rest. The brand
    bought before a household's first purchase is unknown, so those trips are averaged over all. Its habit
    starts from its tastes.
    """
    columns = attributes.shape[1]
    brands = coefficients.shape[1] - columns - 1
    totals, odds, openings = np.zeros(len(first)), np.zeros(brands), np.empty(brands)
    habits, habit = np.empty((len(first), brands)), np.empty(brands)
    for i in range(len(first)):
        bonus, held, product, total = math.exp(min(coefficients[i, -1], LARGEST_UTILITY)), -1, 1.0, 0.0
        openings[:], pull = 1 / brands, coefficients[i, -1] * memory / (1 - memory)
        for k in range(brands):
            habit[k] = math.exp(min(max(coefficients[i, k], -LARGEST_UTILITY), LARGEST_UTILITY))
        habit /= habit.sum()
        for t in range(first[i], last[i]):
            denominator, picked, bought = 1.0 if outside else 0.0, 1.0, -1
            odds[:] = 0
            for row in range(np.uint64(start[t]), np.uint64(end[t])):
                j = np.uint64(brand[row])
                utility = coefficients[i, j] + pull * habit[j]
                for p in range(columns):
                    utility += coefficients[i, np.uint64(brands + p)] * attributes[row, p]
                odds[j] = math.exp(min(max(utility, -LARGEST_UTILITY), LARGEST_UTILITY))
                denominator += odds[j]
            if chosen[t] >= 0:
                bought = brand[chosen[t]]
                picked = odds[bought]
            if held >= 0:
                chance = (
                    picked * (bonus if bought == held else 1.0) / (denominator + odds[held] * (bonus - 1))
                )
            else:
                chance = 0.0
                for k in range(brands):
                    openings[k] *= (
                        picked * (bonus if bought == k else 1.0) / (denominator + odds[k] * (bonus - 1))
                    )
                    chance += openings[k]
                for k in range(brands):
                    openings[k] /= chance
            if bought >= 0:
                for k in range(brands):
                    habit[k] += (1 - memory) * ((1.0 * (k == held) if held >= 0 else openings[k]) - habit[k])
                held = bought
            product *= chance
            if product * _LARGE_PRODUCT < 1:
                total, product = total + math.log(product), 1.0
        totals[i] = total + math.log(product)
        for k in range(brands):
            habits[i, k] = habit[k]
    return totals, habits


@fast_kernel
def sales_ahead(
    utility: Floats,
    sensitivity: Floats,
    loyalty: Floats,
    held: Ints,
    habits: Floats,
    memory: Floats,
    outside: bool,
    margins: Floats,
    brand: Ints,
    coupon: Floats,
    horizon: int,
) -> Floats:
    """(3, households, options, draws) per trip, over `horizon` trips with the coupon on: margin earned before
    redemption, units of the coupon's brand, and that brand's units without the coupon.

    `utility`, at shelf prices, and `habits` are (households, draws, brands); `sensitivity` and `loyalty` lack
    the last axis, and `memory` is by draw. `held` is the brand last bought, or -1. `brand` and `coupon` are
    (households, options). The last brand is followed exactly, and the habit by its mean.
    """
    households, draws, brands = utility.shape
    found = np.empty((3, households, brand.shape[1], draws))
    odds, state, scaled = np.empty(brands), np.empty(brands), np.empty(brands)
    sold, usual, nothing = np.empty(brands), np.empty(brands), 1.0 if outside else 0.0
    habit = np.empty(brands)
    for i in range(households):
        for draw in range(draws):
            extra, kept = math.exp(min(loyalty[i, draw], LARGEST_UTILITY)) - 1, memory[draw]
            pull = loyalty[i, draw] * kept / (1 - kept)
            for option in range(-1, brand.shape[1]):
                cut = brand[i, max(option, 0)]
                lift = sensitivity[i, draw] * coupon[i, option] if option >= 0 else 0.0
                for j in range(brands):
                    sold[j], habit[j] = 0.0, habits[i, draw, j]
                    state[j] = 1 / brands if held[i] < 0 else 1.0 * (j == held[i])
                for _ in range(horizon):
                    total, everyone = nothing, 0.0
                    for j in range(brands):
                        level = utility[i, draw, j] + pull * habit[j] + lift * (j == cut)
                        odds[j] = math.exp(min(max(level, -LARGEST_UTILITY), LARGEST_UTILITY))
                        total += odds[j]
                    for j in range(brands):
                        scaled[j] = state[j] / (total + odds[j] * extra)
                        everyone += scaled[j]
                    for j in range(brands):
                        buying, idle = odds[j] * (everyone + scaled[j] * extra), nothing * scaled[j]
                        habit[j] += (1 - kept) * (state[j] - idle - (1 - nothing * everyone) * habit[j])
                        sold[j], state[j] = sold[j] + buying / horizon, buying + idle
                earned = 0.0
                for j in range(brands):
                    earned += sold[j] * margins[j]
                    usual[j] = sold[j] if option < 0 else usual[j]
                if option >= 0:
                    found[0, i, option, draw], found[1, i, option, draw] = earned, sold[cut]
                    found[2, i, option, draw] = usual[cut]
    return found
