"""Simulated households in three segments, and a campaign for two of their four brands."""

from workers.jobs.contract import Demo
from workers.solvers.coupons.simulate import Truth, simulate


def demo() -> Demo:
    brands = [
        {"name": "alba", "owner": "Acme", "price": 2.4, "wholesale_price": 1.8, "unit_cost": 0.8},
        {"name": "brio", "owner": "Acme", "price": 2.0, "wholesale_price": 1.4, "unit_cost": 0.6},
        {"name": "cora", "owner": "Rival", "price": 1.8},
        {"name": "dune", "owner": "Rival", "price": 1.6},
    ]
    return Demo(
        simulate(Truth(), households=600, trips=20),
        {"segments": 3, "covariates": ["display"], "no_purchase_trips": True},
        {
            "goal": "campaign",
            "manufacturer": "Acme",
            "brands": brands,
            "step": 0.05,
            "cap": 0.4,
            "budget": 8,
        },
    )
