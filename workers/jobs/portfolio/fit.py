"""Fit a portfolio model to a `customers` panel."""

from app.engines.portfolio.options import PortfolioOptions
from app.panels.table import Panel
from workers.jobs.contract import JobContext, Outcome
from workers.jobs.portfolio.fitting import report, storing
from workers.jobs.portfolio.fitting.checks import check_fit
from workers.jobs.portfolio.fitting.findings import examine
from workers.solvers.numerics.threads import within


def fit(panel: Panel, options: PortfolioOptions, context: JobContext) -> Outcome:
    findings = examine(panel, options, within(context.progress, 0, 0.9))
    checks = check_fit(findings)
    return Outcome(
        report.result(findings, checks),
        checks,
        tables=storing.tables(findings, within(context.progress, 0.9, 1)),
        data=storing.facts(findings).model_dump(mode="json"),
    )
