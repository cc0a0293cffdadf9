"""Check and store a portfolio model that was supplied."""

import polars as pl

from app.engines.portfolio.model import PortfolioModelResult
from app.engines.portfolio.parameters import PortfolioChurn, PortfolioCustomer, PortfolioParameters
from app.schema import Check
from workers.jobs.contract import JobContext, Outcome
from workers.jobs.portfolio.stored import CUSTOMER_SCHEMA, CUSTOMERS, NEVER_CHURNS, Facts

_STAYS = PortfolioChurn(intercept=NEVER_CHURNS)


def adopt(parameters: PortfolioParameters, context: JobContext) -> Outcome:
    context.progress(0, "checking the parameters")
    customers = pl.DataFrame([_row(customer) for customer in parameters.customers], schema=CUSTOMER_SCHEMA)
    facts = Facts(
        **parameters.model_dump(exclude={"customers"}),
        has_churn=any(customer.churn for customer in parameters.customers),
    )
    stable = abs(parameters.persistence) < 1
    return Outcome(
        PortfolioModelResult(summary=f"A supplied model of {customers.height:,} customers."),
        [Check(name="persistence", status="pass" if stable else "fail", message="Persistence.")],
        tables={CUSTOMERS: customers},
        data=facts.model_dump(mode="json"),
    )


def _row(customer: PortfolioCustomer) -> dict[str, object]:
    churn = {f"churn_{name}": value for name, value in customer.churn or _STAYS}
    return {**customer.model_dump(exclude={"churn"}), **churn, "mean_value": customer.state}
