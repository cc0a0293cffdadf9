"""Learn every series' demand, backtest it, and choose the equation that plans prices."""

from collections import Counter
from dataclasses import replace

import numpy as np

from app.engines.pricing.bounds import Equation
from app.engines.pricing.model import SERIES_SHOWN, PricingModelResult
from app.engines.pricing.options import PricingOptions
from app.panels.table import Panel
from workers.jobs.contract import JobContext, Outcome
from workers.jobs.pricing import stored
from workers.jobs.pricing.fitting.checks import calendar_checks, finding, fit_checks
from workers.jobs.pricing.fitting.elasticity import Learner, year_of
from workers.jobs.pricing.fitting.panel import DEFAULT_NAMES, Track, past_periods, tracks
from workers.jobs.pricing.fitting.report import Report, backtest
from workers.jobs.pricing.fitting.series import Study, study
from workers.jobs.pricing.wording import named
from workers.jobs.seasons import Year
from workers.solvers.errors import SolverError
from workers.solvers.numerics.threads import Progress, within
from workers.solvers.pricing.estimation.backtest import (
    Scores,
    beats_elasticity,
    better_paper_equation,
    pooled,
    wapes,
)


def fit(panel: Panel, options: PricingOptions, context: JobContext) -> Outcome:
    assert panel.layout.calendar is not None
    calendar, end = panel.layout.calendar, past_periods(panel.frame, options)
    found = tracks(panel.frame, options)
    year = year_of(calendar, options, found)
    studies = _studies(found, year, end, options, within(context.progress, 0, 0.9))
    learned = {(one.series.firm, one.series.service) for one in studies}
    skipped = [track for track in found if (track.series.firm, track.series.service) not in learned]
    if not studies:
        raise SolverError(
            f"Nothing can be learned. For {named([skipped[0].series])}, {skipped[0].series.obstacle}. "
            "Upload a longer history in which prices move, or shorten `reference_window`."
        )
    scores = pooled([one.scores for one in studies])
    paper_equation = _paper_equation(options, studies)
    equation = _equation(options, studies, scores, paper_equation)
    data = {
        "calendar": calendar.model_dump(),
        "next_period": end,
        "unnamed": [column for column in DEFAULT_NAMES if column not in panel.frame.columns],
        "paper_equation": paper_equation,
        "wapes": wapes(scores),
    }
    if options.equation == "paper":  # The elasticity equation is then only a yardstick for plans.
        scores = _of_the_paper(scores)
        studies = [replace(one, scores=_of_the_paper(one.scores)) for one in studies]

    labels = [calendar.label(period) for period in range(end + options.forecast_periods)]
    forecaster = equation if equation == "elasticity" else next(iter(scores), equation)
    report = Report(studies, forecaster, labels[:end], labels[end:], options.backtest_horizon)
    checks = fit_checks(studies, [track.series for track in skipped], scores, equation, options)
    if equation == "elasticity":
        checks += calendar_checks(year, end)
    verdict = finding(scores, equation, options.backtest_horizon)
    result = PricingModelResult(
        summary=f"Learned demand for {len(studies):,} series. {verdict}{_elasticities(studies, equation)}",
        equation=equation,
        reference_window=options.reference_window,
        series_count=len(studies),
        methods=dict(Counter(one.method for one in studies)),
        backtest=backtest(scores, equation, options),
        periods_per_year=year.length,
        series=[report.shown(one) for one in _largest(studies)],
    )
    kept = [one.series for one in studies] + [track.series for track in skipped if track.on_sale]
    tables = report.tables(within(context.progress, 0.9, 1))
    return Outcome(result, checks, {**tables, stored.TABLE: stored.to_table(kept)}, data)


def _studies(
    found: list[Track], year: Year, end: int, options: PricingOptions, progress: Progress
) -> list[Study]:
    paper = options.equation == "paper"
    tried = [track for track in found if track.on_sale and not (paper and track.series.obstacle)]
    if not tried:
        return []
    share = [0.0]

    def waiting(fraction: float, stage: str) -> None:
        progress(share[0], stage)

    learner, studies = Learner(tried, year, end, options), []
    fits = zip(tried, learner.fits(waiting), learner.early_fits(options.backtest_share, waiting), strict=True)
    for done, (track, whole, early) in enumerate(fits):
        share[0] = done / len(tried)
        found_elastic = learner.study(track, whole) if whole else None
        if whole or not track.series.obstacle:
            studies.append(study(track, found_elastic, whole and early, options, waiting))
    return studies


def _of_the_paper(scores: Scores) -> Scores:
    kept = {name: score for name, score in scores.items() if name != "elasticity"}
    return kept if "additive" in kept else {}


def _having(studies: list[Study], equation: Equation) -> int:
    return sum(equation in one.series.equations for one in studies)


def _paper_equation(options: PricingOptions, studies: list[Study]) -> Equation:
    logged = _having(studies, "log")
    if options.method == "log" and not logged:
        raise SolverError(
            "The log model needs demand that is never negative and seldom zero. Set `method` to `auto`."
        )
    if options.method == "auto" and 2 * logged > _having(studies, "additive"):
        return better_paper_equation(pooled([_of_the_paper(one.scores) for one in studies]))
    return "log" if options.method == "log" else "additive"


def _equation(options: PricingOptions, studies: list[Study], scores: Scores, paper: Equation) -> Equation:
    elastic_count = _having(studies, "elasticity")
    if options.equation == "elasticity" and not elastic_count:
        raise SolverError(
            "The elasticity equation needs prices above zero that move, 12 periods or several series, and "
            "demand that is never negative and seldom zero. Set `equation` to `paper`, without its options."
        )
    if options.equation != "auto":
        return paper if options.equation == "paper" else "elasticity"
    # A trending price lets the additive equation mimic any trend in demand.
    trending = 2 * sum(one.series.trending for one in studies) > len(studies)
    beaten = not trending and beats_elasticity(wapes(scores), paper, options.backtest_horizon)
    return paper if beaten or 2 * elastic_count <= len(studies) else "elasticity"


def _elasticities(studies: list[Study], equation: Equation) -> str:
    found = [one.elasticity for one in studies if one.elasticity]
    if equation != "elasticity":
        return ""
    short, long = np.median([(one.short_run.estimate, one.long_run.estimate) for one in found], axis=0)
    whose = "demand" if len(found) == 1 else "the median series' demand"
    return f" A 1% rise in price changes {whose} by {short:+.2f}% at once, and by {long:+.2f}% if it lasts."


def _largest(studies: list[Study]) -> list[Study]:
    order = np.argsort([-one.revenue for one in studies], kind="stable")
    return [studies[row] for row in sorted(order[:SERIES_SHOWN])]
