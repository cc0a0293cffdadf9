"""The pricing engine's jobs."""

from app.engines.pricing.model import PricingModelResult
from workers.jobs.contract import Comparison, EngineJobs
from workers.jobs.pricing.adopt import adopt
from workers.jobs.pricing.demo import demo
from workers.jobs.pricing.fitting.fit import fit
from workers.jobs.pricing.solving.solve import solve
from workers.solvers.numerics.intervals import Z90


def _coefficients(result: PricingModelResult) -> dict[str, tuple[float, float | None]]:
    found: dict[str, tuple[float, float | None]] = {}
    for series in result.series:
        name, band = f"{series.firm}, {series.service}", series.forecast
        if result.equation == "elasticity" and (elasticity := series.elasticity):
            for term, one in (("short-run", elasticity.short_run), ("long-run", elasticity.long_run)):
                found[f"{term} elasticity of {name}"] = one.estimate, one.std_error
        elif result.equation == "log" and (log := series.log_model):
            found[f"log sensitivity of {name}"] = log.sensitivity.estimate, log.sensitivity.std_error
            found[f"carry-over of {name}"] = log.carry_over.estimate, log.carry_over.std_error
        else:
            found[f"sensitivity of {name}"] = band.mean[0], (band.high[0] - band.low[0]) / (2 * Z90) or None
    return found


JOBS = EngineJobs(
    fit=fit,
    adopt=adopt,
    solve=solve,
    demo=demo,
    comparison=Comparison(
        coefficients=_coefficients, spend=lambda _: None, keys=("firm", "service", "period"), decision="price"
    ),
)
