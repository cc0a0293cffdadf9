"""Store known parameters as a model."""

from collections.abc import Sequence

import polars as pl

from app.engines.plans.model import PlansModelResult, PlansParameters
from app.vocabulary.wording import counted
from workers.jobs.contract import JobContext, Outcome
from workers.jobs.plans import stored


def adopt(parameters: PlansParameters, context: JobContext) -> Outcome:
    given = parameters.customers
    columns: dict[str, Sequence[object]] = {
        "customer": [one.customer for one in given],
        "plan": [one.plan for one in given],
        **{name: [getattr(one.reward, name) for one in given] for name in (*stored.SUMS, "kappa")},
        **{f"reference_{name}": [getattr(one.reference, name) for one in given] for name in stored.SUMS},
        "zero_probability": [one.reference.zero_probability for one in given],
        "largest_quota": [one.largest_quota for one in given],
    }
    customers = pl.DataFrame(
        pl.Series(name, columns.get(name, [None] * len(given)), type_)
        for name, type_ in (stored.LABELS | dict.fromkeys(stored.PARAMETERS, pl.Float64)).items()
    )
    cycles = pl.DataFrame(
        [(one.customer, None, usage, True) for one in given for usage in one.past_usage],
        {"customer": pl.String, "cycle_start": pl.Date, "usage": pl.Float64, "whole": pl.Boolean},
        orient="row",
    )
    habits = stored.habits_of(customers)
    result = PlansModelResult(
        summary=f"Parameters were supplied for {counted(len(given))}. No data have tested them.",
        customers=len(given),
        fits=customers.select(stored.PARAMETERS).n_unique(),
        coefficients=stored.described(stored.parameters_of(habits), [None] * len(stored.COEFFICIENTS)),
        sums=stored.described(habits, [None] * len(stored.SUMS)),
    )
    return Outcome(result, [], tables={"customers": customers, "cycles": cycles})
