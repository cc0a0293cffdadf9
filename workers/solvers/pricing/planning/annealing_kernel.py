"""The inner loop of simulated annealing."""

import math

from workers.solvers.numerics.arrays import Floats, kernel


@kernel
def anneal_at(
    temperature: float,
    stride: float,
    penalty: float,
    uniforms: Floats,
    logarithmic: bool,
    response: Floats,
    weights: Floats,
    cost: Floats,
    lower: Floats,
    upper: Floats,
    max_change: Floats,
    usage: Floats,
    capacity: Floats,
    prices: Floats,
    levels: Floats,
    best: Floats,
    record: float,
) -> float:
    """Try one move of one price for each row of `uniforms` (moves, 3), by the Metropolis rule.

    Arrays are as in `Problem`. `prices` and their `levels` are walked in place, paying `penalty` per unit of
    demand beyond its limits. A feasible path that beats `record` is copied to `best`; gives the new record.
    """
    services, periods = prices.shape
    demand = levels.copy()
    score = -math.inf
    for move in range(len(uniforms)):
        service, moved = divmod(int(uniforms[move, 0] * services * periods), periods)
        low, high, old = lower[service, moved], upper[service, moved], prices[service, moved]
        new = old + stride * (high - low) * (2 * uniforms[move, 1] - 1) ** 3 if move else old
        for neighbour in (moved - 1, moved + 1):
            if 0 <= neighbour < periods:
                low = max(low, prices[service, neighbour] - max_change[service])
                high = min(high, prices[service, neighbour] + max_change[service])
        new = min(max(new, low), high)
        prices[service, moved] = new
        revenue = excess = 0.0
        for period in range(periods):
            for row in range(services):
                level = levels[row, period] + (row == service) * response[row, period, moved] * (new - old)
                demand[row, period] = math.exp(min(level, 100.0)) if logarithmic else level
                revenue += weights[period] * (prices[row, period] - cost[row, period]) * demand[row, period]
                excess += max(0.0, -demand[row, period])
            for resource in range(len(capacity)):
                used = 0.0
                for row in range(services):
                    used += usage[resource, row] * demand[row, period]
                excess += max(0.0, used - capacity[resource])
        if revenue - penalty * excess < score + temperature * math.log(uniforms[move, 2]):
            prices[service, moved] = old
            continue
        score = revenue - penalty * excess
        for period in range(moved, periods):
            levels[service, period] += response[service, period, moved] * (new - old)
        if excess == 0 and revenue > record:
            record = revenue
            for row in range(services):
                for period in range(periods):
                    best[row, period] = prices[row, period]
    return record
