"""The jobs of the `plans` engine."""

import numpy as np

from app.engines.plans.model import PlansModelResult
from workers.jobs.contract import Comparison, Demo, EngineJobs
from workers.jobs.plans.adopt import adopt
from workers.jobs.plans.fitting.fit import fit
from workers.jobs.plans.solving.solve import solve
from workers.solvers.plans.simulate import MENU, simulate_panel, varied_habits


def demo() -> Demo:
    """Mobile customers on three plans, and a menu that adds a fourth with top-ups."""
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


def _coefficients(result: PlansModelResult) -> dict[str, tuple[float, float | None]]:
    """The sums, as the split into reward and reference is arbitrary and drives no default decision."""
    return {name: (value.estimate, value.std_error) for name, value in result.sums.items()}


JOBS = EngineJobs(
    fit=fit,
    adopt=adopt,
    solve=solve,
    demo=demo,
    # A recommendation commits no money; what moves is the share of customers sent to another plan.
    comparison=Comparison(
        coefficients=_coefficients, spend=lambda _: None, keys=("customer",), decision="plan"
    ),
)
