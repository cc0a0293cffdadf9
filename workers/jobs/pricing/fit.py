"""Learn every series' demand, backtest it, and choose the equation that plans prices."""

from collections import Counter

import numpy as np

from app.engines.pricing.common import Equation
from app.engines.pricing.model import SERIES_SHOWN, PricingModelResult, PricingOptions
from app.panels.table import Panel
from workers.jobs.contract import JobContext, Outcome
from workers.jobs.pricing import fit_checks, fit_report, stored
from workers.jobs.pricing.studies import Study, study
from workers.jobs.pricing.tracks import DEFAULT_NAMES, tracks
from workers.jobs.pricing.wording import named
from workers.solvers.errors import SolverError
from workers.solvers.numerics.threads import within
from workers.solvers.pricing.backtest import Scores, better_equation, pooled


def fit(panel: Panel, options: PricingOptions, context: JobContext) -> Outcome:
    found = tracks(panel.frame, options.reference_window, options.forecast_periods)
    usable = [track for track in found if not track.series.obstacle]
    skipped = [track.series for track in found if track.series.obstacle]
    if not usable:
        raise SolverError(
            f"Nothing can be learned. For {named(skipped[:1])}, {skipped[0].obstacle}. "
            "Upload a longer history in which prices move, or shorten `reference_window`."
        )
    studies = []
    for done, track in enumerate(usable):
        share = 0.9 * done / len(usable)
        studies.append(study(track, options, within(context.progress, share, share)))
    scores = pooled([one.scores for one in studies])
    equation = _equation(options, studies, scores)

    assert panel.layout.calendar is not None
    calendar, end = panel.layout.calendar, int(panel.frame["period"].to_numpy().max()) + 1
    labels = [calendar.label(period) for period in range(end + options.forecast_periods)]
    report = fit_report.Report(studies, next(iter(scores), equation), labels[:end], labels[end:])
    checks = fit_checks.checks(studies, skipped, scores, equation, options.forecast_periods)
    result = PricingModelResult(
        summary=f"Learned demand for {len(studies):,} series. {fit_checks.finding(scores, equation)}",
        equation=equation,
        reference_window=options.reference_window,
        series_count=len(studies),
        methods=dict(Counter(one.method for one in studies)),
        backtest=fit_report.backtest(scores, equation),
        series=[report.shown(one) for one in _largest(studies)],
    )
    kept = [one.series for one in studies] + [
        one.series for one in found if one.on_sale and one.series.obstacle
    ]
    tables = report.tables(within(context.progress, 0.9, 1))
    data = {
        "calendar": calendar.model_dump(),
        "next_period": end,
        "unnamed": [column for column in DEFAULT_NAMES if column not in panel.frame.columns],
    }
    return Outcome(result, checks, {**tables, stored.TABLE: stored.to_table(kept)}, data)


def _equation(options: PricingOptions, studies: list[Study], scores: Scores) -> Equation:
    logged = sum("log" in one.series.equations for one in studies)
    if options.method == "log" and not logged:
        raise SolverError(
            "The log model needs demand that is never negative and seldom zero. Set `method` to `auto`."
        )
    if options.method == "auto" and 2 * logged > len(studies):
        return better_equation(scores)
    return "log" if options.method == "log" else "additive"


def _largest(studies: list[Study]) -> list[Study]:
    order = np.argsort([-one.revenue for one in studies], kind="stable")
    return [studies[row] for row in sorted(order[:SERIES_SHOWN])]
