"""The whole portfolio as one dynamic program, by brute force. It shares no code with the solver."""

import itertools
from functools import reduce

import numpy as np
from scipy import special, stats

TOP_STATE = 240


def joint_case(count, *, price=None, budget=None, churn=False, mass=False):
    """Unlike customers, a floor, and a response to effort that falls with the state."""
    customers = [
        {
            "customer": "a",
            "state": 60,
            "intercept": 30,
            "effort": 16,
            "effort_by_state": -0.07,
            "noise_sd": 24,
        },
        {
            "customer": "b",
            "state": 120,
            "intercept": 45,
            "effort": 9,
            "effort_by_state": -0.02,
            "noise_sd": 20,
        },
        {"customer": "c", "state": 0, "intercept": 5, "effort": 13, "effort_by_state": -0.05, "noise_sd": 22},
    ][:count]
    settings = {"discount": 0.9, "effort": {"max": 24}, "budget": budget}
    for customer in customers:
        if price:
            customer |= {"intercept": customer["intercept"] + 45, "price": -12, "price_power": 2}
        if churn:
            customer["churn"] = {"intercept": -1.8, "state": -0.012, "effort": -0.2}
        customer["mass"] = 4 * mass
    if price:
        settings["price"] = {"min": 1.2, "max": 3, "unit_cost": 1, "paid_on": price}
    if mass:
        settings["mass"] = {"max": 24}
    return {"persistence": 0.4, "floor": 0, "customers": customers}, settings


def _moves(parameters, customer, nodes, efforts, mass, price):
    """(states, efforts, states). The last state is that of a customer who has left."""
    state, response, step = nodes[:, None], np.log1p(efforts), nodes[1]
    mean = parameters["persistence"] * state + customer["intercept"] + customer["mass"] * np.log1p(mass)
    mean = mean + (customer["effort"] + customer["effort_by_state"] * state) * response
    mean += customer.get("price", 0) * price ** customer.get("price_power", 1)
    # Splitting each outcome between its two nodes adds a variance of step**2 / 6.
    deviation = np.sqrt(customer["noise_sd"] ** 2 - step**2 / 6)
    z = (nodes - mean[..., None]) / deviation
    at_or_below = np.diff(deviation * (z * special.ndtr(z) + stats.norm.pdf(z))) / step
    churn = customer.get("churn", {"intercept": -np.inf, "state": 0, "effort": 0})
    leaves = special.expit(churn["intercept"] + churn["state"] * state + churn["effort"] * response)
    moves = np.zeros((len(nodes) + 1, len(efforts), len(nodes) + 1))
    moves[:-1, :, :-1] = np.diff(at_or_below, prepend=0, append=1) * (1 - leaves[..., None])
    moves[:-1, :, -1], moves[-1, :, -1] = leaves, 1
    return moves


def joint_optimum(parameters, settings, states, efforts, common_knots):
    """The best value from the stored states, by policy iteration over every combination of controls."""
    customers, discount, control = parameters["customers"], settings["discount"], settings.get("price")
    nodes, efforts, count = np.linspace(0, TOP_STATE, states), np.array(efforts, float), len(customers)
    sales, size = np.append(nodes, 0), (states + 1) ** count
    prices = np.linspace(control["min"], control["max"], common_knots) if control else [1]
    masses = (
        np.expm1(np.linspace(0, np.log1p(settings["mass"]["max"]), common_knots))
        if "mass" in settings
        else [0]
    )
    total_sales = reduce(np.add.outer, [sales] * count).ravel()
    spend = reduce(np.add.outer, [efforts] * count).ravel()
    options = [
        (mass, price, [_moves(parameters, customer, nodes, efforts, mass, price) for customer in customers])
        for mass, price in itertools.product(masses, prices)
    ]
    own_state = np.unravel_index(np.arange(size), (states + 1,) * count)
    values = np.zeros(size)
    while True:
        best, chain = np.full(size, -np.inf), np.zeros((count, size, states + 1))
        for mass, price, moves in options:
            margin = (price - control["unit_cost"] if control else 1) * total_sales
            on_next = bool(control) and control["paid_on"] == "next"
            ahead = (values + on_next * margin).reshape((states + 1,) * count)
            for own in moves:
                ahead = np.tensordot(ahead, own, (0, 2))
            ahead = ahead.transpose([*range(0, 2 * count, 2), *range(1, 2 * count, 2)]).reshape(size, -1)
            cost = np.where(spend + mass <= (settings["budget"] or np.inf) + 1e-9, spend + mass, np.inf)
            chosen = (discount * ahead - cost).argmax(1)
            worth = discount * ahead[np.arange(size), chosen] - cost[chosen] + (not on_next) * margin
            better, own_effort = worth > best, np.unravel_index(chosen, (len(efforts),) * count)
            best[better] = worth[better]
            for place, own in enumerate(moves):
                chain[place, better] = own[own_state[place], own_effort[place]][better]
        if np.abs(best - values).max() < 1e-6 * np.abs(best).max():
            start = tuple(round(customer["state"] / nodes[1]) for customer in customers)
            return best.reshape((states + 1,) * count)[start]
        joint = reduce(lambda left, right: (left[:, :, None] * right[:, None, :]).reshape(size, -1), chain)
        profit = best - discount * (joint @ values)
        for _ in range(40):
            values = profit + discount * (joint @ values)
