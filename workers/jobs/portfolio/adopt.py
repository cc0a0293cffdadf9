"""Check and store a portfolio model that was supplied."""

import polars as pl

from app.engines.portfolio.model import PortfolioEffect, PortfolioFloorFit, PortfolioModelResult
from app.engines.portfolio.parameters import PortfolioChurn, PortfolioCustomer, PortfolioParameters
from app.vocabulary.schema import Check
from app.vocabulary.wording import counted
from workers.jobs.contract import JobContext, Outcome
from workers.jobs.portfolio.stored import CUSTOMER_SCHEMA, CUSTOMERS, NEVER_CHURNS, Facts

_STAYS = PortfolioChurn(intercept=NEVER_CHURNS)
_EFFORT_AT_STATE = pl.col("effort") + pl.col("effort_by_state") * pl.col("state")


def adopt(parameters: PortfolioParameters, context: JobContext) -> Outcome:
    context.progress(0, "checking the parameters")
    customers = pl.DataFrame([_row(customer) for customer in parameters.customers], schema=CUSTOMER_SCHEMA)
    facts = Facts(
        **parameters.model_dump(exclude={"customers"}),
        has_churn=any(customer.churn for customer in parameters.customers),
    )
    means = customers.select(_EFFORT_AT_STATE, "effort_by_state", "mass", "price").mean().row(0, named=True)
    effects = {"persistence": parameters.persistence, "effort": 0} | {
        name: mean for name, mean in means.items() if mean
    }
    result = PortfolioModelResult(
        summary=f"A supplied model of {counted(customers.height)}. "
        "Its parameters are taken as known, so plans carry no uncertainty from them.",
        customers=customers.height,
        mean_state=customers["state"].to_numpy().mean(),
        response=parameters.response,
        effects={name: PortfolioEffect(estimate=mean) for name, mean in effects.items()},
        floor=None if parameters.floor is None else PortfolioFloorFit(level=parameters.floor),
    )
    checks = [_check_persistence(parameters.persistence), _check_effort(customers)]
    return Outcome(result, checks, tables={CUSTOMERS: customers}, data=facts.model_dump(mode="json"))


def _row(customer: PortfolioCustomer) -> dict[str, object]:
    churn = {f"churn_{name}": value for name, value in customer.churn or _STAYS}
    return {**customer.model_dump(exclude={"churn"}), **churn, "mean_value": customer.state}


def _check_persistence(persistence: float) -> Check:
    if abs(persistence) < 1:
        return Check(name="persistence", status="pass", message=f"Persistence is stable ({persistence:g}).")
    message = f"Persistence is unstable ({persistence:g}): value would not settle. Give one between -1 and 1."
    return Check(name="persistence", status="fail", message=message)


def _check_effort(customers: pl.DataFrame) -> Check:
    if not (harmed := customers.filter(_EFFORT_AT_STATE < 0).height):
        return Check(name="effort", status="pass", message="No customer has a negative effect of effort.")
    message = (
        f"The effect of effort is negative for {harmed:,} of {customers.height:,} customers at their present "
        "state, so a plan will cut it for them. Check the signs of `effort` and `effort_by_state`."
    )
    return Check(name="effort", status="warn", message=message)
