"""Store a model whose parameters were supplied."""

from app.engines.brand.model import BrandModelResult
from app.engines.brand.parameters import BrandParameters
from workers.jobs.brand.economics import elasticities, with_costs
from workers.jobs.brand.fitting.checks import parameter_checks
from workers.jobs.contract import JobContext, Outcome
from workers.jobs.wording import listed


def adopt(parameters: BrandParameters, context: JobContext) -> Outcome:
    names = [brand.name for brand in parameters.brands]
    costed, assumptions = with_costs(parameters, names)
    summary = (
        f"A supplied model of {listed(names)}. {parameters.carryover:.0%} of equity carries over each period."
    )
    result = BrandModelResult(
        summary=summary, parameters=parameters, elasticities=elasticities(costed), assumptions=assumptions
    )
    return Outcome(result, parameter_checks(parameters))
