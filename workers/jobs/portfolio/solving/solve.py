"""Solve a portfolio scenario under the dynamics that its model chose, or the only ones that can honour it."""

import re
from dataclasses import replace

import polars as pl

from app.engines.portfolio.channels import Dynamics
from app.engines.portfolio.scenario import PortfolioScenarioResult
from app.engines.portfolio.settings import PortfolioSettings
from app.vocabulary.schema import Check
from workers.jobs.checks import Verdict, as_checks
from workers.jobs.contract import JobContext, Model, Outcome
from workers.jobs.portfolio.solving.learned.solve import solve_learned
from workers.jobs.portfolio.solving.paper.solve import solve_paper
from workers.solvers.errors import SolverError

_PROFIT = re.compile("profit|margin|contribution|gewinn|marge|benefi", re.IGNORECASE)
_SWITCHED = {
    "paper": "Only the paper's dynamics set a `price`, so this scenario uses them and not the learned ones.",
    "learned": (
        "Only the learned dynamics honour a `total_budget` or a channel's own, so this scenario uses them "
        "and not the paper's."
    ),
}


def solve(model: Model, settings: PortfolioSettings, context: JobContext) -> Outcome:
    dynamics = _dynamics_for(model, settings)
    outcome = (solve_learned if dynamics == "learned" else solve_paper)(model, settings, context)
    checks = [*outcome.checks, *as_checks({"margin": _margin(model, settings)})]
    if dynamics != model.result.dynamics:
        # The model's own checks are about the other dynamics.
        own = [Check.model_validate(check) for check in model.data[f"{dynamics}_checks"]]
        checks += as_checks({"dynamics": ("warn", _SWITCHED[dynamics])})
        checks += [
            check.model_copy(update={"name": f"{dynamics}_{check.name}"})
            for check in own
            if check.status != "pass"
        ]
    assert isinstance(outcome.result, PortfolioScenarioResult)
    return replace(outcome, checks=checks, tables={**outcome.tables, **_exports(outcome.result)})


def _dynamics_for(model: Model, settings: PortfolioSettings) -> Dynamics:
    if settings.price is not None:
        if "persistence" not in model.data:
            raise SolverError(
                "Only the paper's dynamics set a `price`, and its estimator cannot run on this panel. Use "
                "`margin`, "
                'or fit with `dynamics` set to "paper" to see why.'
            )
        return "paper"
    budgets = [settings.total_budget, *(own.budget for own in settings.channels)]
    if any(budget is not None for budget in budgets) and "learned" in model.data:
        return "learned"
    chosen: Dynamics = model.result.dynamics
    return chosen


def _margin(model: Model, settings: PortfolioSettings) -> Verdict | None:
    header = model.data.get("value_header")
    if settings.margin != 1 or header is None or _PROFIT.search(header):
        return None
    return "warn", (
        "`margin` is 1, so the plan takes every unit of `value` for profit. If that column holds sales, "
        "the plan spends too much and overstates its gain: set `margin` to the share of a sale that is "
        "profit."
    )


def _exports(result: PortfolioScenarioResult) -> dict[str, pl.DataFrame]:
    channels = pl.json_normalize(
        [each.model_dump(exclude={"curve"}) for each in result.channels], separator="_"
    )
    curves = [
        pl.DataFrame({"channel": each.name, **each.curve.model_dump()})
        for each in result.channels
        if each.curve
    ]
    return {
        "calendar": pl.DataFrame([entry.model_dump() for entry in result.calendar]),
        "channels": channels.select(name for name, kind in channels.schema.items() if kind != pl.Null),
        **({"curves": pl.concat(curves)} if curves else {}),
    }
