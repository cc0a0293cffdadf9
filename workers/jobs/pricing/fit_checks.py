"""Verdicts on a fitted pricing model."""

from app.engines.pricing.common import FORECASTERS, Equation
from app.schema import Check
from workers.jobs.pricing.stored import Logarithmic, Series
from workers.jobs.pricing.studies import Study
from workers.jobs.pricing.wording import check, named, sign_check
from workers.solvers.pricing.backtest import Scores, best_baseline, verdict
from workers.solvers.pricing.learning import UNUSABLE_R_HAT

EXPLOSIVE = 1.02
"""Carry-over beyond this is more than sampling error around demand that keeps its level."""


def checks(
    studies: list[Study], skipped: list[Series], scores: Scores, equation: Equation, ahead: int
) -> list[Check]:
    modelled = [one.series for one in studies if equation in one.series.equations]
    unlogged = [one.series for one in studies if equation not in one.series.equations]
    found = [
        _backtest(scores, equation),
        _equation(scores) if equation == "log" else None,
        _convergence(studies),
        sign_check([one for one in modelled if one.equations[equation].doubtful(ahead)]),
        stability_check(modelled) if equation == "log" else None,
        _coverage(skipped, unlogged),
    ]
    return [one for one in found if one]


def _contest(scores: Scores, equation: str) -> str:
    rival = best_baseline(scores)
    return (
        f"{FORECASTERS[equation].capitalize()} {verdict(scores, equation)} its backtest: one period ahead "
        f"it missed by {scores[equation].wape:.1%} of demand, against {scores[rival].wape:.1%} for the best "
        f"simple forecast, {FORECASTERS[rival]}."
    )


def finding(scores: Scores, equation: Equation) -> str:
    if equation not in scores:
        return "The history is too short, or its early prices too steady, to test the forecasts."
    replaced = equation == "log" and verdict(scores, "additive") == "lost"
    return (
        _contest(scores, equation)
        + " It plans prices in place of the additive equation, which lost." * replaced
    )


def _backtest(scores: Scores, equation: Equation) -> Check:
    outcome = verdict(scores, equation)
    if outcome == "untested":
        return check("backtest", "warn", f"{finding(scores, equation)} Treat plans as trials.")
    if outcome == "won":
        return check("backtest", "pass", _contest(scores, equation))
    other = "additive" if equation == "log" else "log"
    remedy = (
        f"Fit again with `method` `auto`: {FORECASTERS[other]} won."
        if verdict(scores, other) == "won"
        else "Try another `reference_window`, or a history with more price changes."
    )
    return check("backtest", "fail", f"{_contest(scores, equation)} Do not set prices by it. {remedy}")


def _equation(scores: Scores) -> Check | None:
    if verdict(scores, "additive") != "lost":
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


def _coverage(skipped: list[Series], unlogged: list[Series]) -> Check:
    faults = []
    if skipped:
        faults.append(f"Nothing was learned for {named(skipped)}. For the first, {skipped[0].obstacle}.")
    if unlogged:
        faults.append(f"There is no log model for {named(unlogged)}, as demand is negative or often zero.")
    if faults:
        return check("coverage", "warn", f"{' '.join(faults)} Their prices will not be planned.")
    return check("coverage", "pass", "Every series was learned.")
