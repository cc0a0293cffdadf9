"""The brand engine's jobs."""

from app.engines.brand.model import BrandModelResult
from workers.jobs.brand.adopt import adopt
from workers.jobs.brand.demo import demo
from workers.jobs.brand.fitting.fit import fit
from workers.jobs.brand.solving.solve import solve
from workers.jobs.contract import Comparison, EngineJobs

DECISIVE = ("price_coefficient", "carryover", "advertising_effect[", "promotion_total[")


def _decisive_coefficients(result: BrandModelResult) -> dict[str, tuple[float, float | None]]:
    return {
        name: (found.estimate, found.std_error)
        for name, found in result.coefficients.items()
        if name.startswith(DECISIVE)
    }


JOBS = EngineJobs(
    fit=fit,
    adopt=adopt,
    solve=solve,
    demo=demo,
    comparison=Comparison(
        coefficients=_decisive_coefficients,
        spend=lambda result: result.total_spend,
        keys=("state", "brand"),
        decision="advertising",
    ),
)
