"""Which dynamics a model's plans use, and whether the learned ones contradict the paper's."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from app.engines.portfolio.channels import Dynamics
from app.engines.portfolio.model import PortfolioModelResult
from workers.jobs.checks import Verdict
from workers.jobs.contract import Outcome
from workers.jobs.portfolio import stored
from workers.jobs.portfolio.fitting.learned.findings import Pilot
from workers.solvers.portfolio.backtest import Backtest
from workers.solvers.portfolio.curves import RESPONSES, Curve, response_to
from workers.solvers.portfolio.learned.books import Singles
from workers.solvers.portfolio.learned.estimation import held_out

_AS_GOOD, _CONTRADICTED = (4, 0.02), (16, 0.2)
"""Of the paper's excess misfit: an allowance for chance, and a share of what the effect itself explains."""
_FORECAST_SLACK, _MOSTLY_ZERO = 1.015, 0.5


@dataclass(frozen=True)
class Contest:
    excess: float
    signal: float

    def within(self, limits: tuple[float, float]) -> bool:
        return self.excess <= limits[0] + limits[1] * max(self.signal, 0)

    @property
    def verdict(self) -> Verdict:
        if self.within(_CONTRADICTED):
            return "pass", "The response learned from the data does not contradict the paper's equation."
        return "warn", (
            "The response learned from the data contradicts the paper's equation: on held-out customers it "
            "predicts far better what follows unplanned effort. A plan from the equation may lose money. "
            'Fit with `dynamics` set to "learned", and compare.'
        )


def contest(pilot: Pilot, paper: Outcome) -> Contest:
    facts, ledger = stored.Facts.model_validate(paper.data), pilot.ledger
    slopes = paper.tables[stored.CUSTOMERS].select("customer", "effort", "effort_by_state")
    curve = Curve(RESPONSES.index(facts.response), float(facts.response_unit))
    least, rival = facts.effort_range.min if facts.effort_range else 0.0, []
    for block, books in enumerate(pilot.study.pilot):
        ids = ledger.history.ids.gather(ledger.members(block)).to_frame()
        own = ids.join(slopes, on="customer", how="left", maintain_order="left")
        effort, by_state = (
            own.select(pl.col("effort", "effort_by_state").fill_null(strategy="mean").fill_null(0))
            .to_numpy()
            .T
        )
        spent = books.effort[0] if ledger.options.same_period else np.roll(books.effort[0], -1, axis=0)
        pushes = response_to(curve, np.fmax(spent, least)) - response_to(curve, least)
        caused: Singles = np.zeros_like(books.sales)
        for period in range(books.periods - 1):
            slope = effort / ledger.unit + by_state * np.nan_to_num(books.sales[period])
            caused[period + 1] = np.clip(facts.persistence, -1, 1) * caused[period] + slope * pushes[period]
        rival.append(caused)
    return Contest(*held_out.contest(pilot.study, pilot.dynamics, pilot.walks, rival))


def choose(pilot: Pilot, paper: Outcome, backtest: Backtest | None) -> tuple[Dynamics, str, Contest | None]:
    """Under `auto`. The paper's equation is the simpler, so it wins wherever it predicts as well."""
    result, ledger = paper.result, pilot.ledger
    assert isinstance(result, PortfolioModelResult)
    options, effort = ledger.options, result.effects.get("effort")
    zeros = np.mean([np.mean(books.sales[~np.isnan(books.sales)] == 0) for books in pilot.study.pilot])
    obstacles = {
        "the paper's estimator fails a check on this panel": any(c.status == "fail" for c in paper.checks),
        "only they use an experiment's draws": ledger.drawn is not None,
        "only they use `priors`, `holidays` and `attributes`": options.priors
        or options.holidays
        or len(ledger.traits) > len(options.segments),
        "the paper's equation has room for one mass channel": len(ledger.mass) > 1,
        "most periods have no sales, which the paper's equation cannot describe": zeros > _MOSTLY_ZERO,
        "the paper's equation assumes a curve that so few sizes of contact cannot show": len(pilot.sizes[0]),
        "the paper's estimator finds no clear effect of effort": not (effort and (effort.low or 0) > 0),
    }
    if obstacle := next((words for words, applies in obstacles.items() if applies), None):
        return "learned", f"The learned dynamics are used, as {obstacle}.", None
    if (
        backtest
        and result.backtest
        and result.backtest.customer_mean.rmse
        and backtest.misses["customer_mean"].rmse
    ):
        theirs = result.backtest.model.rmse / result.backtest.customer_mean.rmse
        if theirs > _FORECAST_SLACK * backtest.misses["model"].rmse / backtest.misses["customer_mean"].rmse:
            return (
                "learned",
                "The learned dynamics predict held-out periods better than the paper's equation.",
                None,
            )
    found = contest(pilot, paper)
    if not found.within(_AS_GOOD):
        return "learned", "The learned dynamics predict held-out customers' response to effort better.", found
    return (
        "paper",
        "The paper's equation predicts held-out sales, and the response to effort, as well as the learned "
        "dynamics.",
        found,
    )
