"""Shorthand for driving the engine through HTTP."""

from workers.solvers.plans.simulate import MENU

PLANS = [
    {"name": name, "fee": fee, "quota": quota, "overage_price": price}
    for name, (fee, quota, price) in MENU.items()
]
CAPPED = {"name": "capped", "fee": 20, "quota": 600, "overage_price": None}
SHAPE = {"mu": 0.018, "beta": 0.00125, "gamma": 0.0005, "eta": 0.1666}


def customer(name="a", eta=0.1666, **extra):
    """The paper's customer, as supplied parameters."""
    shape = SHAPE | {"eta": eta}
    reward, reference = shape | {"kappa": 0.0007}, shape | {"zero_probability": 0.05}
    return {"customer": name, "reward": reward, "reference": reference, **extra}


def fit(outlay, frame, **options):
    return outlay.fit("plans", outlay.upload(frame, "usage")["id"], options)


def part(outlay, scenario, name="a"):
    return outlay.policy(name, scenario=scenario["id"])["plans"]


def options(outlay, scenario, name="a"):
    """By plan, best first."""
    return {option["name"]: option for option in part(outlay, scenario, name)["options"]}
