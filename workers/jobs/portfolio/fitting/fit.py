"""Fit a portfolio model to a `customers` panel, under either dynamics or both."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from app.engines.contract import Result
from app.engines.portfolio.channels import channels_of
from app.engines.portfolio.model import PortfolioModelResult
from app.engines.portfolio.options import PortfolioOptions
from app.panels.table import Panel
from app.vocabulary.schema import Check
from workers.jobs.checks import as_checks
from workers.jobs.contract import JobContext, Outcome
from workers.jobs.portfolio.fitting import choosing
from workers.jobs.portfolio.fitting.backtest import backtest_report
from workers.jobs.portfolio.fitting.checks import sizes_verdict
from workers.jobs.portfolio.fitting.learned import findings, report, stored
from workers.jobs.portfolio.fitting.learned.checks import check_learned
from workers.jobs.portfolio.fitting.learned.ledger import Ledger
from workers.jobs.portfolio.fitting.paper.fit import fit_paper, panel_facts
from workers.jobs.portfolio.fitting.paper.report import period_history
from workers.jobs.portfolio.history import History, read_history, rows_of
from workers.jobs.portfolio.offloaded import SETTLING_PART, map_beside
from workers.jobs.portfolio.practice import PRACTICE, practice_table
from workers.jobs.portfolio.stored import CUSTOMERS
from workers.solvers.errors import SolverError
from workers.solvers.numerics.threads import together, within
from workers.solvers.portfolio.backtest import Backtest
from workers.solvers.portfolio.learned.estimation.settling import settling_input
from workers.solvers.portfolio.paper.estimation.rows import Rows


def fit(panel: Panel, options: PortfolioOptions, context: JobContext) -> Outcome:
    rows = rows_of(panel)
    if options.dynamics == "paper":
        paper, doubts = _paper_and_second_opinion(panel, rows, options, context)
        return _as_paper(paper, "The paper's dynamics were asked for.", doubts)
    paper_if_any, pilot = together(
        lambda: _paper_if_it_runs(panel, rows, options, context),
        lambda: _pilot_or_error(panel, rows, options, context),
    )
    if isinstance(pilot, SolverError):
        if paper_if_any is None or options.dynamics == "learned":
            raise pilot
        return _as_paper(paper_if_any, f"The learned dynamics cannot be fitted. {pilot}", [])
    context.progress(0.45, "backtesting")
    backtest, reason, contest = pilot.backtest(), "The learned dynamics were asked for.", None
    if options.dynamics == "auto" and paper_if_any is None:
        reason = "The learned dynamics are used, as the paper's estimator cannot run on this panel."
    elif options.dynamics == "auto" and paper_if_any:
        dynamics, reason, contest = choosing.choose(pilot, paper_if_any, backtest)
        if dynamics == "paper" and contest:
            # The learned dynamics are kept too, for settings that only they can honour.
            learned = _learn(pilot, backtest, context)
            both = _as_paper(paper_if_any, reason, as_checks({"dynamics": contest.verdict}))
            data = {
                **both.data,
                **learned.data,
                "learned_checks": [check.model_dump() for check in learned.checks],
            }
            return replace(both, tables={**learned.tables, **both.tables}, data=data)
    learned = _learn(pilot, backtest, context)
    if paper_if_any and contest is None and pilot.ledger.history.has("price"):
        contest = choosing.contest(pilot, paper_if_any)
    return _as_learned(learned, paper_if_any, reason, contest)


def _history(panel: Panel, rows: Rows, options: PortfolioOptions) -> History:
    return read_history(panel, options.model_copy(update={"churn": None}), rows)


def _paper_if_it_runs(
    panel: Panel, rows: Rows, options: PortfolioOptions, context: JobContext
) -> Outcome | None:
    if len(channels_of(panel.layout, options.channels, "direct")) != 1:
        return None
    try:
        return fit_paper(panel, options, within(context.progress, 0, 0.45), rows)
    except SolverError:
        return None


def _pilot_or_error(
    panel: Panel, rows: Rows, options: PortfolioOptions, context: JobContext
) -> findings.Pilot | SolverError:
    try:
        draws = context.draws(options.experiment, panel) if options.experiment else None
        ledger = Ledger(_history(panel, rows, options), options, draws)
        return findings.run_pilot(ledger, findings.PILOT_BLOCKS, within(context.progress, 0, 0))
    except SolverError as error:
        return error


def _paper_and_second_opinion(
    panel: Panel, rows: Rows, options: PortfolioOptions, context: JobContext
) -> tuple[Outcome, list[Check]]:
    """The opinion is that of the learned dynamics, on one block of the customers."""
    fit_own, study = partial(fit_paper, panel, options, within(context.progress, 0, 0.95), rows), None
    if options.roles.effort != "excluded":
        with suppress(SolverError):
            ledger = Ledger(_history(panel, rows, options), options, None)
            study = findings.study_of(ledger, 1)
    if study is None:
        return fit_own(), []
    [settled], paper = map_beside(context, SETTLING_PART, [settling_input(study)], fit_own)
    pilot = findings.settled_pilot(ledger, study, settled)
    return paper, _second_opinion(pilot, paper) if pilot else []


def _second_opinion(pilot: findings.Pilot, paper: Outcome) -> list[Check]:
    advice = "so the amounts between are the `response`'s guess: give them and 0 as `effort.menu`"
    sizes = sizes_verdict(pilot.ledger.direct, pilot.sizes, advice)
    return as_checks({"dynamics": choosing.contest(pilot, paper).verdict, "contact_sizes": sizes})


def _learn(pilot: findings.Pilot, backtest: Backtest | None, context: JobContext) -> Outcome:
    found = findings.examine_all(pilot, context, within(context.progress, 0.5, 0.9))
    context.progress(0.9, "writing the report")
    ledger, fits, customers = pilot.ledger, report.channels(found), stored.customers_table(found)
    result = PortfolioModelResult(
        summary=report.summary(found, fits),
        dynamics="learned",
        channels=fits,
        sales_split=report.sales_split(found, fits),
        learned_backtest=backtest_report(ledger.history, backtest, ledger.unit),
        customers=ledger.customers,
        mean_state=customers["state"].to_numpy().mean(),
        response=ledger.options.response,
        effects={},
        history=period_history(ledger.history, [name for name in ledger.direct if ledger.has_effort(name)]),
        periods_per_year=ledger.year.length,
    )
    practice = practice_table(
        ledger.history, {name: name for name in ledger.direct if ledger.has_effort(name)}, ledger.replayed
    )
    tables = {
        CUSTOMERS: customers,
        stored.FORECAST: stored.forecast_table(found, practice),
        stored.STANDING: stored.standing_table(customers, found.standing),
        PRACTICE: practice,
    }
    data = {"learned": stored.data(found), **panel_facts(ledger.history.panel)}
    return Outcome(result, check_learned(found, fits, result.learned_backtest), tables, data)


def _as_paper(paper: Outcome, reason: str, checks: Sequence[Check]) -> Outcome:
    every = [*paper.checks, *checks]
    return replace(
        paper,
        result=_finished(paper.result.model_copy(update={"dynamics_reason": reason}), every),
        checks=every,
    )


def _as_learned(
    learned: Outcome, paper: Outcome | None, reason: str, contest: choosing.Contest | None
) -> Outcome:
    """The paper's figures stay, and so do its checks, which block only a plan that uses it."""
    result = _finished(learned.result.model_copy(update={"dynamics_reason": reason}), learned.checks)
    if paper is None:
        return replace(learned, result=result)
    result = paper.result.model_copy(
        update={name: getattr(result, name) for name in result.model_fields_set - {"effects"}}
    )
    taken = {check.name for check in learned.checks}
    aside = [check.set_aside("the paper's estimator") for check in paper.checks if check.name not in taken]
    own = [*paper.checks, *as_checks({"dynamics": contest.verdict if contest else None})]
    return Outcome(
        result,
        [*learned.checks, *aside],
        {**learned.tables, **paper.tables, stored.FORECAST: learned.tables[stored.FORECAST]},
        {**paper.data, **learned.data, "paper_checks": [check.model_dump() for check in own]},
    )


def _finished(result: Result, checks: Sequence[Check]) -> Result:
    names = ", ".join(check.name for check in checks if check.status == "warn")
    return result.model_copy(
        update={"summary": result.summary + (names and f" Read the warnings on {names}.")}
    )
