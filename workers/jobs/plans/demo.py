"""Mobile customers on three plans, and a menu that adds a fourth with top-ups."""

import numpy as np

from workers.jobs.contract import Demo
from workers.solvers.plans.simulate import MENU, simulate_panel, varied_habits


def demo() -> Demo:
    rng = np.random.default_rng(0)
    habits = varied_habits(240, 0.2, rng)
    plans = [
        {"name": name, "fee": fee, "quota": quota, "overage_price": price}
        for name, (fee, quota, price) in MENU.items()
    ]
    flexible = {"name": "flexible", "fee": 28, "quota": 700, "overage_price": 0.2}
    flexible["top_up"] = {"quota": 100, "price": 6}
    return Demo(
        panel=simulate_panel(habits, 4, rng),
        options={},
        settings={"cycle_days": 30, "plans": [*plans, flexible], "unit_cost": 0.01, "max_discount": 0.2},
    )
