"""The jobs of the `portfolio` engine."""

from app.engines.portfolio.model import PortfolioModelResult
from workers.jobs.contract import Comparison, EngineJobs
from workers.jobs.portfolio.adopt import adopt
from workers.jobs.portfolio.demo import demo
from workers.jobs.portfolio.fitting.fit import fit
from workers.jobs.portfolio.offloaded import PARTS
from workers.jobs.portfolio.solving.solve import solve
from workers.solvers.numerics.intervals import Z95


def _coefficients(result: PortfolioModelResult) -> dict[str, tuple[float, float | None]]:
    if result.dynamics == "learned":
        returns = {each.name: each.return_ for each in result.channels if each.return_}
        return {
            f"{name}.return": (own.estimate, (own.high - own.low) / (2 * Z95))
            for name, own in returns.items()
        }
    effects = dict(result.effects)
    if result.churn:
        effects |= {f"churn.{name}": getattr(result.churn, name) for name in ("intercept", "state", "effort")}
    return {name: (effect.estimate, effect.std_error) for name, effect in effects.items()}


JOBS = EngineJobs(
    fit=fit,
    adopt=adopt,
    solve=solve,
    parts=PARTS,
    demo=demo,
    comparison=Comparison(
        coefficients=_coefficients,
        spend=lambda result: result.spend,
        keys=("customer",),
        decision="effort",
    ),
)
