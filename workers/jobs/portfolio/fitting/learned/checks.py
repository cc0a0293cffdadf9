"""Verdicts on the learned dynamics, in words that an analyst can act on."""

import numpy as np
from scipy import linalg
from scipy.special import chdtrc

from app.engines.portfolio.channels import PortfolioChannelFit
from app.engines.portfolio.model import PortfolioBacktest
from app.vocabulary.schema import Check
from workers.jobs.checks import Verdict, as_checks
from workers.jobs.portfolio.fitting.checks import backtest_verdict, sizes_verdict
from workers.jobs.portfolio.fitting.learned.findings import LearnedFindings
from workers.jobs.portfolio.fitting.learned.market import FEWEST_PERIODS
from workers.jobs.portfolio.fitting.learned.report import stated
from workers.jobs.wording import listed

_PLACEBO_SIGNIFICANCE, _PLACEBO_CORRELATION = 0.002, 0.015
_SAME_PERIOD_SHARE, _LARGEST_DRIFT, _SHORT = 0.25, 0.6, 5
_EXPLORE = "publish with `explore`"
_HELD = "A plan keeps it at its usual level for the time of year."
_MASS_DOUBTS = {
    "periods": (
        f"There are too few periods to measure {{}}: it takes {FEWEST_PERIODS} or more, and 3 a channel. "
        f"{_HELD} Add history, use shorter periods, or give a lift test or a prior."
    ),
    "variation": (
        f"Spend on {{}} barely varies, so its effect cannot be seen. {_HELD} Vary it, or run a lift test."
    ),
    "season": (
        "Spend on {} moves with the season, the trend or a holiday, so the panel cannot tell their "
        f"effects apart. {_HELD} Change it out of step with the calendar, or run a lift test."
    ),
    "together": (
        f"Spend on {{}} moves with other channels, so the panel cannot tell their effects apart. {_HELD} "
        "Change one at a time, or run a lift test."
    ),
}


def _names(names: list[str]) -> str:
    return listed([f"`{name}`" for name in names], 8)


def check_learned(
    findings: LearnedFindings, fits: list[PortfolioChannelFit], backtest: PortfolioBacktest | None
) -> list[Check]:
    ledger, direct = findings.ledger, [fit for fit in fits if fit.kind == "direct" and fit.return_]
    verdicts = {
        "variation": _variation(findings),
        "effort": _effect(direct),
        "contact_sizes": sizes_verdict(
            ledger.direct, findings.model.support.sizes, "so a plan uses only those"
        ),
        "same_period": _same_period(findings, direct),
        "placebo": _placebo(findings),
        "experiment": _experiment(findings),
        "mass": _effect([fit for fit in fits if fit.kind == "mass" and fit.return_ and not fit.held]),
        **{
            f"mass_{doubt}": ("warn", _MASS_DOUBTS[doubt].format(_names(names)))
            for doubt, names in findings.mass.doubts.items()
            if names
        },
        "mass_sampling": _sampling(findings),
        "backtest": backtest_verdict(backtest),
        "short_panel": _short(findings),
        "stale_customers": _stale(findings),
    }
    return as_checks(verdicts)


def _variation(findings: LearnedFindings) -> Verdict:
    ledger, model = findings.ledger, findings.model
    if not model.support.ranges.any():
        return "warn", (
            "The panel has no direct effort, so it cannot show what a contact returns. Run a test: contact a "
            "random half of the customers, record what it costs, and fit again."
        )
    if blind := [name for name, known in zip(ledger.direct, model.support.known, strict=True) if not known]:
        return "warn", (
            f"There is too little variation in {_names(blind)}: it is rare, the same for all, or follows a "
            "fixed rule, so its effect cannot be told from who got it. A plan keeps to current practice. "
            f"To learn it, {_EXPLORE}, or leave out a random share of those who would get it."
        )
    if untried := int(model.untried(findings.standing).any(axis=0).sum()):
        return "warn", (
            f"{untried:,} customers are of a kind whose effort has never varied, so a plan keeps them at "
            f"current practice. To learn what they would do, {_EXPLORE}."
        )
    return "pass", "Effort varies among customers with the same history, so its effect can be estimated."


def _effect(fits: list[PortfolioChannelFit]) -> Verdict | None:
    returns = {fit.name: fit.return_ for fit in fits if fit.return_}
    if not returns:
        return None
    figures = "; ".join(f"`{name}` {stated(found)}" for name, found in returns.items())
    if unclear := [name for name, found in returns.items() if found.low <= 0]:
        return "warn", f"{_names(unclear)} may cause no sales on balance. Sales per unit spent: {figures}."
    return "pass", f"Spend causes sales. Per unit spent: {figures}."


def _same_period(findings: LearnedFindings, fits: list[PortfolioChannelFit]) -> Verdict | None:
    drawn = findings.model.estimate.experimented | findings.tested
    resting = [
        fit
        for fit in fits
        if fit.return_
        and fit.hidden_cause
        and not drawn[findings.ledger.direct.index(fit.name)]
        and fit.return_.low > 0
        and fit.lags[0] > _SAME_PERIOD_SHARE * fit.return_.estimate
    ]
    if not resting:
        return None
    strengths = ", ".join(f"{fit.hidden_cause:.1%} for `{fit.name}`" for fit in resting)
    return "warn", (
        "Much of the effect comes in the period of the spend, and no logged experiment stands behind it. If "
        "contacts follow orders, or are aimed by something that is not in the panel, it is overstated. A "
        "hidden cause would cancel it if it explained this much of what history leaves unexplained in both "
        f"effort and sales: {strengths}. Unless effort was given at random, {_EXPLORE} to settle it."
    )


def _placebo(findings: LearnedFindings) -> Verdict | None:
    history, failing, tested = findings.survey.history, [], False
    for channel, name in enumerate(findings.ledger.direct):
        spread, moments = history.placebo_spread[channel], history.placebo[channel]
        if not findings.model.support.known[channel] or not spread.any():
            continue
        inverse, rank = linalg.pinvh(spread, rtol=1e-2, return_rank=True)
        statistic, tested = float(moments @ inverse @ moments), True
        large = statistic > _PLACEBO_CORRELATION**2 * history.variation[channel, 0]
        if large and chdtrc(rank, statistic) < _PLACEBO_SIGNIFICANCE:
            failing.append(name)
    if failing:
        return "warn", (
            f"{_names(failing)} seems to cause sales that came before it, which it cannot. The firm aims it "
            "by something that the model misses, so its effect is probably misstated. Add that to "
            f"`attributes`, or {_EXPLORE}."
        )
    return (
        ("pass", "Effort does not seem to cause earlier sales, as it would if its aim were misread.")
        if tested
        else None
    )


def _experiment(findings: LearnedFindings) -> Verdict | None:
    ledger, found = findings.ledger, findings.model.estimate
    if ledger.options.experiment is None:
        return None
    if not found.experimented.any():
        return "warn", (
            "The market named in `experiment` has no draws in this panel's periods, so the fit rests on "
            "history. Check its name, and that it was published with `explore`."
        )
    if overruled := np.flatnonzero(found.overruled).tolist():
        figures = "; ".join(
            f"`{ledger.direct[place]}` does {'less' if drawn < seen else 'more'} than history suggests"
            for place, (seen, _, drawn, _) in zip(overruled, found.contrasts[overruled], strict=True)
        )
        return "warn", (
            f"The experiment and the history disagree by more than chance: {figures}. The firm probably "
            "aims by something that is not in the panel. The experiment wins: the plan rests on its draws "
            "alone."
        )
    return "pass", "The experiment's draws do not conflict with the history, and are combined with it."


def _sampling(findings: LearnedFindings) -> Verdict | None:
    if findings.mass.drift <= _LARGEST_DRIFT:
        return None
    return "warn", (
        "The sampling of the mass channels' effects had not settled, so their intervals are rough. Model "
        "fewer channels, or give lift tests."
    )


def _short(findings: LearnedFindings) -> Verdict | None:
    if (periods := findings.ledger.periods) >= _SHORT:
        return None
    return "warn", (
        f"With {periods} periods the panel cannot show how long an effect lasts or how customers change, so "
        "rely on the coming period's gain, and not on long-run values."
    )


def _stale(findings: LearnedFindings) -> Verdict | None:
    if not (count := int(findings.ledger.history.latest_values()[1].sum())):
        return None
    return "warn", (
        f"{count:,} of {findings.ledger.customers:,} customers have no value in the last period, and are "
        "planned for as they last were. If no row means no sales, upload with `missing=zero`."
    )
