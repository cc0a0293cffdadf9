"""The reference cases as request bodies, and an evaluation of prices that shares no code with the engine."""

import math

import polars as pl

from tests.support.engines import reference_answers
from workers.solvers.pricing.simulate import pattern_trial

KNOWN = ("demand", "sensitivity", "past_prices", "intercept", "carry_over")


def reference(shared):
    return reference_answers(shared, "pricing")


def bodies(case):
    """Split a case into `parameters` and `settings`."""

    def services(firm, known):
        return [
            {key: value for key, value in service.items() if key == "name" or (key in KNOWN) == known}
            for service in firm["services"]
        ]

    parameters = {
        "reference_window": case["reference_window"],
        "equation": case.get("equation", "additive"),
        "firms": [{"name": firm["name"], "services": services(firm, True)} for firm in case["firms"]],
    }
    firms = [firm | {"services": services(firm, False)} for firm in case["firms"]]
    return parameters, {"horizon": case["horizon"], "discount": case["discount"], "firms": firms}


def solve(outlay, case, **settings):
    parameters, asked = bodies(case)
    return outlay.solve(outlay.supply("pricing", parameters)["id"], asked | {"time_limit": 500} | settings)


def prices_of(result):
    return {
        (firm["name"], one["name"]): one["prices"] for firm in result["firms"] for one in firm["services"]
    }


def evaluate(case, prices, firm):
    """The firm's revenue, the most by which it breaks any limit, and its demand by service."""
    window, discount = case["reference_window"], case["discount"]
    revenue, breach, demands = 0.0, 0.0, {}
    for service in firm["services"]:
        sellers = [
            other["past_prices"][-window:] + list(prices[rival["name"], other["name"]])
            for rival in case["firms"]
            for other in rival["services"]
            if other["name"] == service["name"]
        ]
        demand, before = service["demand"], service["past_prices"][-1]
        for period, price in enumerate(prices[firm["name"], service["name"]]):
            expected = sum(sum(path[period : period + window]) for path in sellers) / (window * len(sellers))
            path = service["sensitivity"]
            push = (path[period] if isinstance(path, list) else path) * (expected - price)
            if case.get("equation") == "log":
                demand = math.exp(service["intercept"] + push) * demand ** service["carry_over"]
            else:
                demand += push
            demands.setdefault(service["name"], []).append(demand)
            revenue += discount**period * (price - service.get("unit_cost", 0)) * demand
            change = abs(price - before) - service.get("max_price_change", math.inf)
            breach = max(breach, -demand, service["price_min"] - price, price - service["price_max"], change)
            before = price
        revenue += discount ** case["horizon"] * service.get("terminal_value", 0) * demand
    for resource in firm.get("resources", []):
        used = map(sum, zip(*(demands[name] for name in resource["services"]), strict=True))
        breach = max(breach, max(used) - resource["capacity"])
    return revenue, breach, demands


def small_case(horizon=8, firms=1, **service):
    service = {
        "name": "seat",
        "demand": 100,
        "sensitivity": 2,
        "past_prices": [50, 50],
        "price_min": 30,
        "price_max": 80,
        **service,
    }
    sellers = [{"name": f"firm{number + 1}", "services": [dict(service)]} for number in range(firms)]
    return {"horizon": horizon, "discount": 0.99, "reference_window": 2, "firms": sellers}


def trial_panel(pattern="sine", seed=0, periods=120):
    """One unnamed series, whose first seven periods only set the reference price."""
    trial = pattern_trial(pattern, seed)
    prices = [*trial.past_prices, *trial.prices[:periods]]
    demand = [5_000.0] * 7 + list(5_000 + trial.change[:periods].cumsum())
    return pl.DataFrame({"period": range(1, len(prices) + 1), "price": prices, "demand": demand}), trial
