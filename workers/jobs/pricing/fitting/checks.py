"""Verdicts on a fitted pricing model."""

from collections.abc import Mapping, Sequence

import numpy as np

from app.engines.pricing.bounds import FORECASTERS, Equation
from app.engines.pricing.options import PricingOptions
from app.vocabulary.schema import Check
from workers.jobs.checks import check
from workers.jobs.pricing.fitting.series import Study
from workers.jobs.pricing.stored import Logarithmic, Series
from workers.jobs.pricing.wording import UNLOGGED, named, sign_check
from workers.jobs.seasons import Year
from workers.solvers.pricing.estimation.backtest import (
    FAR_BEHIND,
    TIED,
    Contest,
    Scores,
    best_baseline,
    verdict,
    wapes,
)
from workers.solvers.pricing.estimation.sensitivity import UNUSABLE_R_HAT

EXPLOSIVE = 1.02
"""Carry-over beyond this is more than sampling error around demand that keeps its level."""
WEAK_INSTRUMENTS = 10
UNTESTED = "The history is too short, or its early prices too steady, to test the forecasts."


def fit_checks(
    studies: list[Study], skipped: list[Series], scores: Scores, equation: Equation, options: PricingOptions
) -> list[Check]:
    modelled = [one.series for one in studies if equation in one.series.equations]
    unmodelled = [one.series for one in studies if equation not in one.series.equations]
    found = [
        elasticity_backtest(wapes(scores), options.backtest_horizon)
        if equation == "elasticity"
        else _backtest(scores, equation),
        _equation(scores) if equation == "log" else None,
        _convergence(studies) if equation != "elasticity" else None,
        sign_check([one for one in modelled if one.equations[equation].doubtful(options.forecast_periods)]),
        stability_check(modelled) if equation == "log" else None,
        _coverage(skipped, unmodelled, equation),
        _trend(modelled),
        _instruments(studies) if options.instruments else None,
    ]
    return [one for one in found if one]


def over_horizon(contest: Contest, equation: str) -> str:
    return (
        f"over {contest.periods} period{'s' * (contest.periods > 1)} ahead it missed by "
        f"{contest.errors[equation]:.1%} of demand, against {contest.errors[contest.baseline]:.1%} for "
        "the best "
        f"simple forecast, {FORECASTERS[contest.baseline]}."
    )


def elasticity_backtest(errors: Mapping[str, Sequence[float]], horizon: int) -> Check:
    if "elasticity" not in errors:
        return check("backtest", "warn", f"{UNTESTED} Treat plans as trials.")
    contest = Contest.of(errors, horizon)
    figures = over_horizon(contest, "elasticity")
    if contest.within("elasticity", TIED):
        outcome = "won" if contest.within("elasticity", 1) else "tied"
        return check("backtest", "pass", f"The elasticity equation {outcome} its backtest: {figures}")
    remedy = "Add the `covariates` or `holidays` that move demand, or drop periods from before a break."
    # Its forecasts mostly miss the level of demand, which scales a plan's gain and leaves its prices right.
    if contest.within("elasticity", FAR_BEHIND) or Contest.of(errors, 1).within("elasticity", FAR_BEHIND):
        return check("backtest", "warn", f"The elasticity equation lost its backtest: {figures} {remedy}")
    message = f"The elasticity equation lost its backtest by far: {figures} Do not set prices by it. {remedy}"
    return check("backtest", "fail", message)


def _trend(series: list[Series]) -> Check | None:
    if not (trending := [one for one in series if one.trending]):
        return None
    return check(
        "price_trend",
        "warn",
        f"The price of {named(trending)} trends with time, so its effect is hard to tell from anything else "
        "that does, and early prices are no guide to limits. If that is inflation, upload prices in today's "
        "money.",
    )


def _instruments(studies: list[Study]) -> Check:
    strengths = [(one.series, one.elasticity.instrument_strength or 0) for one in studies if one.elasticity]
    least = f"the first stage's F statistic is as low as {min(value for _, value in strengths):,.1f}"
    if weak := [series for series, value in strengths if value < WEAK_INSTRUMENTS]:
        message = (
            f"The instruments barely move the price of {named(weak)}: {least}. Its elasticity is unsure."
        )
        return check("instruments", "warn", message)
    return check("instruments", "pass", "The instruments move every price: each F statistic is 10 or more.")


def calendar_checks(year: Year, periods: int) -> list[Check]:
    past, coming = (year.events(times).sum(axis=0) for times in np.split(np.arange(2 * periods), 2))
    faults = [
        f"{holiday.name} never falls in the history, so its effect is unknown."
        if not before
        else f"{holiday.name} has no coming date, so plans leave it out."
        for holiday, before, after in zip(year.holidays, past, coming, strict=False)
        if not before or not (after or holiday.yearly)
    ]
    if year.length and periods <= year.length:
        faults.append("The history is no longer than a year, so a season cannot be told from price or trend.")
    return [Check(name="calendar", status="warn", message=" ".join(faults))] if faults else []


def _contest(scores: Scores, equation: str) -> str:
    rival = best_baseline(scores)
    return (
        f"{FORECASTERS[equation].capitalize()} {verdict(scores, equation, 1)} its backtest: one period ahead "
        f"it missed by {scores[equation].wape:.1%} of demand, against {scores[rival].wape:.1%} for the best "
        f"simple forecast, {FORECASTERS[rival]}."
    )


def finding(scores: Scores, equation: Equation, horizon: int) -> str:
    if equation not in scores:
        return UNTESTED
    if equation == "elasticity":
        return elasticity_backtest(wapes(scores), horizon).message
    replaced = equation == "log" and verdict(scores, "additive", 1) == "lost"
    return (
        _contest(scores, equation)
        + " It plans prices in place of the additive equation, which lost." * replaced
    )


def _backtest(scores: Scores, equation: Equation) -> Check:
    outcome = verdict(scores, equation, 1)
    if outcome == "untested":
        return check("backtest", "warn", f"{UNTESTED} Treat plans as trials.")
    if outcome == "won":
        return check("backtest", "pass", _contest(scores, equation))
    other = "additive" if equation == "log" else "log"
    remedy = (
        f"Fit again with `method` `auto`: {FORECASTERS[other]} won."
        if verdict(scores, other, 1) == "won"
        else "Fit with `equation` `elasticity`, another `reference_window`, or more price changes."
    )
    return check("backtest", "fail", f"{_contest(scores, equation)} Do not set prices by it. {remedy}")


def _equation(scores: Scores) -> Check | None:
    if verdict(scores, "additive", 1) != "lost":
        return None
    return check(
        "equation",
        "warn",
        f"{_contest(scores, 'additive')} It assumes that demand won by a price cut stays for good. Plans "
        "use the log model, which fits how much stays; the moving sensitivity is shown for information "
        "only.",
    )


def _convergence(studies: list[Study]) -> Check | None:
    mixings = [(one.series, one.mixing) for one in studies if one.mixing]
    if not mixings:
        return None
    worst = max(mixing.r_hat for _, mixing in mixings)
    fewest = min(mixing.effective_draws for _, mixing in mixings)
    figures = f"R-hat is at most {worst:.3f}, with at least {fewest:,.0f} effective draws"
    if not (unsound := [series for series, mixing in mixings if not mixing.sound]):
        return check("convergence", "pass", f"The chains agree: {figures}.")
    return check(
        "convergence",
        "fail" if worst > UNUSABLE_R_HAT else "warn",
        f"The chains have not settled for {named(unsound)}: {figures}. Raise `draws`, or use `method` "
        "`auto`.",
    )


def stability_check(series: list[Series]) -> Check:
    logs = [(one, log) for one in series if isinstance(log := one.equations["log"], Logarithmic)]
    if explosive := [one for one, log in logs if abs(log.coefficients[1]) > EXPLOSIVE]:
        message = (
            f"For {named(explosive)}, carry-over is beyond 1, so demand would grow or swing without limit."
        )
        return check("stability", "fail", f"{message} Use the additive equation, or leave these series out.")
    return check("stability", "pass", "No series' carry-over makes its demand explode.")


def _coverage(skipped: list[Series], unmodelled: list[Series], equation: Equation) -> Check:
    faults = []
    if skipped:
        faults.append(f"Nothing was learned for {named(skipped)}. For the first, {skipped[0].obstacle}.")
    if unmodelled:
        faults.append(
            f"{FORECASTERS[equation].capitalize()} was not fitted to {named(unmodelled)}. For the first, "
            f"{unmodelled[0].obstacle or UNLOGGED}."
        )
    if faults:
        return check("coverage", "warn", f"{' '.join(faults)} Their prices will not be planned.")
    return check("coverage", "pass", "Every series was learned.")
