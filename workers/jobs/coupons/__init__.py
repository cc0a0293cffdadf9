"""The `coupons` engine's jobs."""

from app.engines.coupons.model import CouponsModelResult
from app.engines.coupons.settings import CouponsSettings
from workers.jobs.contract import Comparison, Demo, EngineJobs, JobContext, Model, Outcome
from workers.jobs.coupons.adopt import adopt
from workers.jobs.coupons.fitting.fit import fit
from workers.jobs.coupons.solving.campaign import run_campaign
from workers.jobs.coupons.solving.equilibrium import run_equilibrium
from workers.jobs.coupons.solving.situation import Situation
from workers.solvers.coupons.simulate import Truth, simulate


def solve(model: Model, settings: CouponsSettings, context: JobContext) -> Outcome:
    run = run_campaign if settings.goal == "campaign" else run_equilibrium
    return run(Situation(model, settings, context), context.progress)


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


def _price_coefficients(result: CouponsModelResult) -> dict[str, tuple[float, float | None]]:
    # Segments of like size swap places between refits, so they are matched by their order of sensitivity.
    ranked = sorted(result.segments, key=lambda segment: segment.price)
    return {
        f"price, sensitivity rank {rank}": (
            segment.price,
            segment.std_errors.price if segment.std_errors else None,
        )
        for rank, segment in enumerate(ranked, 1)
    }


JOBS = EngineJobs(
    fit=fit,
    adopt=adopt,
    solve=solve,
    demo=demo,
    comparison=Comparison(
        coefficients=_price_coefficients,
        spend=lambda result: result.expected_redemption,
        keys=("customer", "offer"),
        decision="coupon",
    ),
)
