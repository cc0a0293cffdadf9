"""The jobs of the `plans` engine."""

from app.engines.plans.model import PlansModelResult
from workers.jobs.contract import Comparison, EngineJobs
from workers.jobs.plans.adopt import adopt
from workers.jobs.plans.demo import demo
from workers.jobs.plans.fitting.fit import fit
from workers.jobs.plans.solving.solve import solve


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
