"""Store a model whose parameters were supplied."""

import numpy as np
import polars as pl

from app.engines.coupons.model import CouponsModelResult, CouponsParameters, CouponsSegment
from app.vocabulary.wording import counted
from workers.jobs.contract import JobContext, Outcome
from workers.jobs.coupons.fitting.checks import price_check
from workers.jobs.coupons.stored import membership_table
from workers.solvers.coupons.planning.market import Households


def adopt(parameters: CouponsParameters, context: JobContext) -> Outcome:
    customers = parameters.customers
    membership = np.array([customer.membership for customer in customers])
    weight = np.array([customer.weight for customer in customers], dtype=np.float64)
    households = Households(membership / membership.sum(axis=1, keepdims=True), weight)
    shares = households.mass.sum(axis=0) / weight.sum()
    result = CouponsModelResult(
        summary=f"A supplied model of {counted(len(parameters.brands), 'brand')}, "
        f"{counted(len(shares), 'segment')} and {counted(len(customers), 'household')}.",
        brands=parameters.brands,
        segments=[
            CouponsSegment(share=share, intercepts=segment.intercepts, price=segment.price)
            for share, segment in zip(shares, parameters.segments, strict=True)
        ],
        outside_option=True,
        customers=len(customers),
    )
    names = pl.Series([customer.customer for customer in customers])
    return Outcome(result, [price_check(result)], {"membership": membership_table(names, households)})
