"""A fit's result, as the API gives it."""

from dataclasses import asdict

import numpy as np

from app.engines.portfolio import model
from app.engines.portfolio.channels import PortfolioChannelFit, PortfolioCurve, PortfolioInterval
from workers.jobs.portfolio.fitting.backtest import backtest_report
from workers.jobs.portfolio.fitting.paper.findings import Findings
from workers.jobs.portfolio.fitting.paper.terms import EFFECTS, lever_source, transform
from workers.jobs.portfolio.history import History
from workers.jobs.wording import rough_amount
from workers.solvers.numerics.arrays import Floats
from workers.solvers.portfolio.paper.estimation.beliefs import Interval, interval
from workers.solvers.portfolio.paper.estimation.gmm import Statistic

_CURVE_POINTS, _LAGS_SHOWN = 21, 12
_HISTORY_PERIODS = 120
_METHODS = {"system": "System GMM", "difference": "Difference GMM", "anderson_hsiao": "Anderson-Hsiao"}


def result(findings: Findings, names: dict[str, str], replayed: int) -> model.PortfolioModelResult:
    """`names` are the panel's own for `effort` and `mass`; `replayed` periods make current practice."""
    effects, floor, calendar = findings.effects, findings.floor, findings.history.panel.layout.calendar
    coefficients = _coefficients(findings)
    curve = _response_curve(findings)
    return model.PortfolioModelResult(
        summary=_summary(findings, curve),
        channels=[_channel(findings, lever, name, replayed) for lever, name in names.items()],
        customers=int(findings.staying.sum()),
        mean_state=findings.state[findings.staying].mean(),
        response=findings.options.response,
        coefficients=coefficients,
        not_identified=[name for name in findings.terms.named if name not in coefficients],
        effects={name: _effect(found) for name in EFFECTS if (found := effects.average(name))},
        tests=_tests(findings),
        sample=_sample(findings),
        segments=_segments(findings),
        floor=None if floor.level is None else model.PortfolioFloorFit(level=floor.level, share=floor.share),
        churn=_churn(findings),
        backtest=backtest_report(findings.history, findings.backtest),
        lift_tests=[
            model.PortfolioLiftResult(
                lever=lift.test.lever,
                segment=lift.test.segment,
                fitted=_effect_if_any(lift.fitted),
                test=_effect(lift.measured),
                combined=_effect(lift.combined),
            )
            for lift in effects.lifts
        ],
        response_curve=curve,
        history=period_history(findings.history, ["effort"]),
        periods_per_year=calendar.periods_per_year if calendar else None,
    )


def _summary(findings: Findings, curve: model.PortfolioResponseCurve | None) -> str:
    persistence = findings.effects.average("persistence")
    assert persistence is not None
    sentences = [
        f"{_METHODS[findings.options.method]} on {findings.gmm.solution.customers:,} customers and "
        f"{len(findings.history.rows.periods):,} periods: {persistence.estimate:z.0%} of a change in a "
        "customer's value carries into the next period."
    ]
    if curve:
        middle = _CURVE_POINTS // 2
        sentences.append(
            f"Raising effort from {rough_amount(curve.effort[0])} to {rough_amount(curve.effort[middle])} "
            f"changes the average customer's next value by {rough_amount(curve.lift[middle])} (95% interval "
            f"{rough_amount(curve.low[middle])} to {rough_amount(curve.high[middle])})."
        )
    if findings.floor.binding is not None:
        sentences.append("This allows for the floor on value, which `coefficients` do not.")
    if findings.history.has("mass") and not findings.usable("mass"):
        sentences.append("There is no usable effect of mass spend, so a plan holds it at its recent level.")
    return " ".join(sentences)


def _channel(findings: Findings, lever: str, name: str, replayed: int) -> PortfolioChannelFit:
    history, options, effect = findings.history, findings.options, findings.effects.average(lever)
    (least, most), customers = history.range(lever), history.rows.customers
    spent, kind = history.period_means(lever), "direct" if lever == "effort" else "mass"
    fit = {"name": name, "kind": kind, "held": lever == "mass" and not findings.usable(lever), "return": None}
    fit["spend"] = np.nan_to_num(spent[-replayed:]).mean() * (customers if lever == "effort" else 1)
    persistence = findings.effects.average("persistence")
    if effect is None or persistence is None or abs(persistence.estimate) >= 1 or not most:
        return PortfolioChannelFit.model_validate(fit)
    start = transform(options, lever, np.array(least if options.response == "log" else 0.0))
    pushed = np.nanmean(history.rows.period_means(lever_source(history, options, lever))) - start
    lasting = 1 / (1 - persistence.estimate)
    half = (effect.high - effect.low) / 2
    half = np.hypot(half, effect.estimate * lasting * (persistence.high - persistence.low) / 2)
    whole = (effect.estimate + np.array([0, -half, half])) * lasting * (1 if lever == "effort" else customers)
    estimate, low, high = whole * pushed / np.nanmean(spent)
    spend = np.linspace(least, most, _CURVE_POINTS)
    sales, lows, highs = np.outer(whole, transform(options, lever, spend) - start).tolist()
    fit["return"] = PortfolioInterval(estimate=estimate, low=min(low, high), high=max(low, high))
    fit["lags"] = [0.0, *(estimate / lasting * persistence.estimate ** np.arange(_LAGS_SHOWN))]
    fit["curve"] = PortfolioCurve(spend=spend.tolist(), sales=sales, low=lows, high=highs)
    return PortfolioChannelFit.model_validate(fit)


def _effect(found: Interval) -> model.PortfolioEffect:
    return model.PortfolioEffect(**asdict(found))


def _effect_if_any(found: Interval | None) -> model.PortfolioEffect | None:
    return _effect(found) if found else None


def _coefficients(findings: Findings) -> dict[str, model.PortfolioCoefficient]:
    coefficients = {}
    for name, loading in findings.terms.named.items():
        found = findings.linear.interval(loading)
        if findings.linear.identifies(loading) or (name in findings.terms.levels and found.std_error):
            clustered = interval(found.estimate, float(loading @ findings.gmm.covariance @ loading))
            fields = asdict(found) | {"std_error": clustered.std_error}
            coefficients[name] = model.PortfolioCoefficient(**fields, common_shock_std_error=found.std_error)
    return coefficients


def _tests(findings: Findings) -> model.PortfolioTests:
    def chi_squared(found: Statistic | None) -> model.PortfolioChiSquared | None:
        return model.PortfolioChiSquared(statistic=found.value, df=found.df, p=found.p) if found else None

    gmm = findings.gmm
    ar1, ar2 = (model.PortfolioSerialTest(z=found.value, p=found.p) if found else None for found in gmm.ar)
    return model.PortfolioTests(
        hansen=chi_squared(gmm.solution.hansen), sargan=chi_squared(gmm.sargan), ar1=ar1, ar2=ar2
    )


def _sample(findings: Findings) -> model.PortfolioSample:
    solution = findings.gmm.solution
    return model.PortfolioSample(
        customers=solution.customers,
        periods=len(findings.history.rows.periods),
        observations=solution.level_rows if findings.terms.design.system else solution.differenced_rows,
        differenced_observations=solution.differenced_rows,
        instruments=solution.instruments,
    )


def _segments(findings: Findings) -> list[model.PortfolioSegmentFit]:
    effects = findings.effects
    return [
        model.PortfolioSegmentFit(
            segment=label,
            customers=int(effects.members[group]),
            mean_value=effects.mean_value[group],
            effort=_effect_if_any(effects.in_group("effort", group)),
            mass=_effect_if_any(effects.in_group("mass", group)),
        )
        for group, label in enumerate(effects.labels)
        if effects.members[group]
    ]


def _churn(findings: Findings) -> model.PortfolioChurnFit | None:
    hazard, lifetimes = findings.hazard, findings.history.lifetimes
    if hazard is None or lifetimes is None:
        return None
    intercept, state, effort = map(_effect, hazard.intervals)
    return model.PortfolioChurnFit(
        intercept=intercept,
        state=state,
        effort=effort,
        rate=hazard.departures / hazard.rows,
        departed=int(lifetimes.departed.sum()),
        censored=int((lifetimes.inactive & ~lifetimes.departed).sum()),
    )


def _response_curve(findings: Findings) -> model.PortfolioResponseCurve | None:
    if (effect := findings.effects.average("effort")) is None:
        return None
    effort = np.linspace(*findings.history.range("effort"), _CURVE_POINTS)
    response = transform(findings.options, "effort", effort)
    lift, low, high = np.outer([effect.estimate, effect.low, effect.high], response - response[0]).tolist()
    return model.PortfolioResponseCurve(effort=effort.tolist(), lift=lift, low=low, high=high)


def period_history(history: History, direct: list[str]) -> model.PortfolioHistory:
    def last(means: Floats) -> list[float | None]:
        return [None if np.isnan(mean) else mean for mean in means[-_HISTORY_PERIODS:].tolist()]

    efforts = [history.period_means(name) for name in direct]
    return model.PortfolioHistory(
        periods=[history.label(period) for period in history.rows.periods[-_HISTORY_PERIODS:]],
        value=last(history.period_means("value")),
        effort=last(sum(efforts, np.zeros(len(history.rows.periods)))),
    )
