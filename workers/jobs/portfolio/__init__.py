"""The jobs of the `portfolio` engine."""

from typing import NoReturn

from app.engines.portfolio.model import PortfolioModelResult
from workers.jobs.contract import Comparison, EngineJobs
from workers.jobs.portfolio.adopt import adopt
from workers.jobs.portfolio.demo import demo
from workers.jobs.portfolio.fit import fit
from workers.solvers.errors import SolverError


def _unavailable(*_: object) -> NoReturn:
    raise SolverError("The portfolio engine cannot do this yet.")


def _coefficients(result: PortfolioModelResult) -> dict[str, tuple[float, float | None]]:
    effects = dict(result.effects)
    if result.churn:
        effects |= {f"churn.{name}": getattr(result.churn, name) for name in ("intercept", "state", "effort")}
    return {name: (effect.estimate, effect.std_error) for name, effect in effects.items()}


JOBS = EngineJobs(
    fit=fit,
    adopt=adopt,
    solve=_unavailable,
    demo=demo,
    comparison=Comparison(
        coefficients=_coefficients,
        spend=lambda result: result.total_effort + (result.mass or 0),
        keys=("customer",),
        decision="effort",
    ),
)
