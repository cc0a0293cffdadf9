"""The paper's estimator, from a panel to all that a model stores of it."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
from scipy.special import expit

from app.engines.contract import Json
from app.engines.portfolio.channels import channels_of
from app.engines.portfolio.model import PortfolioModelResult
from app.engines.portfolio.options import PortfolioOptions
from app.panels.table import Panel
from workers.jobs.checks import as_checks
from workers.jobs.contract import Outcome
from workers.jobs.portfolio import stored
from workers.jobs.portfolio.fitting.paper import report, storing
from workers.jobs.portfolio.fitting.paper.checks import check_fit
from workers.jobs.portfolio.fitting.paper.findings import examine
from workers.jobs.portfolio.history import read_history
from workers.jobs.portfolio.practice import PRACTICE, practice_table, replay_of, replayed_periods, usual_of
from workers.jobs.wording import listed
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress, blocks, map_threads, together, within
from workers.solvers.portfolio.curves import RESPONSES, Curve, response_to
from workers.solvers.portfolio.learned.books import Singles
from workers.solvers.portfolio.paper.estimation.customers import expected_value
from workers.solvers.portfolio.paper.estimation.rows import Rows

_CUSTOMERS_AT_ONCE = 2**14


def fit_paper(
    panel: Panel, options: PortfolioOptions, progress: Progress, rows: Rows | None = None
) -> Outcome:
    progress(0, "reading the panel")
    [direct] = channels_of(panel.layout, options.channels, "direct")
    media = channels_of(panel.layout, options.channels, "mass")
    # Release 0.1.0 took `mass_<name>` beside `effort` for an extra column, and its numbers stand.
    used = len(media) == 1 and (media == ["mass"] or direct != "effort" or options.dynamics != "paper")
    names = {"effort": direct, **({"mass": media[0]} if used else {})}
    tests = [test for test in options.lift_tests if test.channel in (None, *names.values())]
    frame = panel.frame.drop("effort", "mass", strict=False).with_columns(
        panel.frame[column].alias(lever) for lever, column in names.items()
    )
    history = read_history(replace(panel, frame=frame), options, rows)
    findings = examine(history, options.model_copy(update={"lift_tests": tests}), within(progress, 0, 0.9))
    checks = check_fit(findings)
    if media and not used:
        message = f"The paper's dynamics leave out {listed(media)}. The learned ones plan every mass channel."
        checks += as_checks({"channels": ("warn", message)})
    year = panel.layout.calendar and panel.layout.calendar.periods_per_year
    periods = replayed_periods(int(history.rows.periods[-1]) + 1, year or options.periods_per_year)

    def describe() -> tuple[pl.DataFrame, stored.Facts, PortfolioModelResult]:
        own = {"names": names, "mass_year": history.last_year("mass", periods)}
        facts = storing.facts(findings).model_copy(update=own)
        return (
            practice_table(history, {direct: "effort"}, periods),
            facts,
            report.result(findings, names, periods),
        )

    tables, described = together(lambda: storing.tables(findings, within(progress, 0.9, 1)), describe)
    practice, facts, result = described
    staying = practice.filter(findings.staying)
    tables["forecast"] = _forecast(facts, tables, replay_of(staying, direct), options.forecast_periods)
    data = {**facts.model_dump(mode="json"), **panel_facts(panel)}
    return Outcome(result, checks, {**tables, PRACTICE: practice}, data)


def panel_facts(panel: Panel) -> Json:
    """What a scenario needs of the panel itself: its header for `value`, and a calendar from the coming
    period."""
    column, calendar = panel.layout.column("value"), panel.layout.calendar
    assert calendar is not None
    origin = calendar.origin + calendar.step * (panel.frame.select(pl.col("period").max()).item() + 1)
    return {
        "value_header": column.header if column else "value",
        "coming": {**calendar.model_dump(), "origin": origin},
    }


def _forecast(
    facts: stored.Facts, tables: dict[str, pl.DataFrame], replay: Singles, periods: int
) -> pl.DataFrame:
    customers, curve = (
        tables[stored.CUSTOMERS],
        Curve(RESPONSES.index(facts.response), float(facts.response_unit)),
    )
    with np.errstate(all="ignore"):
        push = usual_of(replay, partial(response_to, curve))
    sales = map_threads(
        lambda some: _mean_path(
            facts, stored.Customers.from_frame(customers[some]), curve, push[some], periods
        ),
        blocks(len(push), _CUSTOMERS_AT_ONCE),
    )
    coming, total = np.hstack(sales)
    table = pl.DataFrame({"customer": customers["customer"], "next": coming, "total": total}).fill_nan(0)
    gone = tables.get(stored.DEPARTED, table.select("customer").clear())
    return pl.concat([table, gone.with_columns(next=pl.lit(0.0), total=pl.lit(0.0))])


def _mean_path(
    facts: stored.Facts, people: stored.Customers, curve: Curve, push: Floats, periods: int
) -> Floats:
    """(2, customers): sales under current practice, in the next period and in all. An unstable equation is
    cut off before it overflows."""
    with np.errstate(all="ignore"):
        shift = people.intercept + people.effort * push
        if facts.mass_year:
            shift = shift + people.mass * response_to(curve, np.array(facts.mass_year)).mean()
        if facts.recent_price:
            shift = shift + people.price * facts.recent_price**people.price_power
        state, staying = people.state, np.ones(len(people))
        persistence, sales = facts.persistence + people.effort_by_state * push, np.zeros((2, len(people)))
        for period in range(periods):
            if facts.has_churn:
                staying = staying * expit(
                    -(people.churn_intercept + people.churn_state * state + people.churn_effort * push)
                )
            state = expected_value(persistence * state + shift, people.noise_sd, facts.floor).clip(
                -1e18, 1e18
            )
            state[np.isnan(state)] = 0
            sales[int(period > 0) :] += staying * state
    return sales
