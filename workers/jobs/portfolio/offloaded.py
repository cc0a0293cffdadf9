"""The pieces of a portfolio fit or solve that other workers can take on."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar, runtime_checkable

from workers.jobs.contract import JobContext
from workers.solvers.numerics.arrays import Arrays
from workers.solvers.portfolio.learned.estimation.settling import settling_part
from workers.solvers.portfolio.learned.estimation.survey import survey_part
from workers.solvers.portfolio.paper.planning.decisions import solve_part

ResultT = TypeVar("ResultT")

CUSTOMERS_PART, SETTLING_PART, SURVEY_PART = "customers", "settling", "survey"
PARTS = {CUSTOMERS_PART: solve_part, SETTLING_PART: settling_part, SURVEY_PART: survey_part}


@runtime_checkable
class _HasOtherWorkers(Protocol):
    def map_beside(
        self, part: str, inputs: Sequence[Arrays], own_work: Callable[[], None]
    ) -> list[Arrays]: ...


def map_beside(
    context: JobContext, part: str, inputs: Sequence[Arrays], own_work: Callable[[], ResultT]
) -> tuple[list[Arrays], ResultT]:
    """As `context.map`, with work that only this worker can do while the others start on the parts."""
    if not isinstance(context, _HasOtherWorkers):
        own = own_work()
        return context.map(part, inputs), own
    found: list[ResultT] = []
    return context.map_beside(part, inputs, lambda: found.append(own_work())), found[0]
