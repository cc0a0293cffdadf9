"""The jobs of the `portfolio` engine."""

from typing import NoReturn

from app.engines.portfolio.model import PortfolioModelResult
from workers.jobs.contract import Comparison, EngineJobs
from workers.jobs.portfolio.adopt import adopt
from workers.solvers.errors import SolverError


def _unavailable(*_: object) -> NoReturn:
    raise SolverError("The portfolio engine cannot do this yet.")


def _coefficients(result: PortfolioModelResult) -> dict[str, tuple[float, float | None]]:
    return {}


JOBS = EngineJobs(
    fit=_unavailable,
    adopt=adopt,
    solve=_unavailable,
    demo=_unavailable,
    comparison=Comparison(
        coefficients=_coefficients,
        spend=lambda result: result.total_effort + (result.mass or 0),
        keys=("customer",),
        decision="effort",
    ),
)
