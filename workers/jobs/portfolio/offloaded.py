"""The pieces of a portfolio fit or solve that other workers can take on."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from workers.jobs.contract import JobContext
from workers.solvers.numerics.arrays import Arrays
from workers.solvers.portfolio.learned.estimation.settling import settling_part
from workers.solvers.portfolio.learned.estimation.survey import survey_part
from workers.solvers.portfolio.paper.planning.decisions import solve_part

ResultT = TypeVar("ResultT")

CUSTOMERS_PART, SETTLING_PART, SURVEY_PART = "customers", "settling", "survey"
PARTS = {CUSTOMERS_PART: solve_part, SETTLING_PART: settling_part, SURVEY_PART: survey_part}


def map_beside(
    context: JobContext, part: str, inputs: Sequence[Arrays], own_work: Callable[[], ResultT]
) -> tuple[list[Arrays], ResultT]:
    """As `context.map`, and also gives what `own_work` found."""
    found: list[ResultT] = []
    return context.map(part, inputs, lambda: found.append(own_work())), found[0]
