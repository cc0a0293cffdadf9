"""The `coupons` engine's jobs."""

from app.engines.coupons.model import CouponsModelResult
from workers.jobs.contract import Comparison, EngineJobs
from workers.jobs.coupons.adopt import adopt
from workers.jobs.coupons.demo import demo
from workers.jobs.coupons.fitting.fit import fit
from workers.jobs.coupons.solving.solve import solve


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
