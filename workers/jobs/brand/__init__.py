"""The brand engine's jobs."""

from app.engines.brand.model import BrandModelResult
from workers.jobs.brand.fitting.fit import adopt, fit
from workers.jobs.brand.solving.solve import solve
from workers.jobs.contract import Comparison, Demo, EngineJobs
from workers.solvers.brand.simulate import example_market, simulate

DECISIVE = ("price_coefficient", "carryover", "advertising_effect[", "promotion_total[")


def demo() -> Demo:
    market = example_market(price_sd=0.3)
    options = {"instruments": ["wholesale_price"], "advertising_unit": market.advertising_unit}
    return Demo(simulate(market).panel, options, {"discount": 0.95, "pass_through": market.pass_through})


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
