"""Verdicts on a fit, in words that an analyst can act on."""

import numpy as np

from app.engines.portfolio.options import LEVERS
from app.vocabulary.schema import Check
from workers.jobs.checks import Verdict, as_checks
from workers.jobs.portfolio.fitting.backtest import backtest_report
from workers.jobs.portfolio.fitting.checks import backtest_verdict
from workers.jobs.portfolio.fitting.paper.findings import Findings
from workers.jobs.portfolio.fitting.paper.terms import transform
from workers.jobs.wording import listed, rough_amount
from workers.solvers.portfolio.paper.estimation.beliefs import Interval, interval
from workers.solvers.portfolio.paper.estimation.floor import GREATEST_SHARE

SIGNIFICANCE = 0.05

_FEWEST_IN_A_SEGMENT = 30
_MOST_RETURNING, _MOST_WRITTEN_OFF = 0.25, 0.1
_LEAST_BEND = 0.5
_SHAPE_SIGNIFICANCE, _SLOPE_SLACK = 0.001, 0.25
_NAMES_SHOWN = 8


def check_fit(findings: Findings) -> list[Check]:
    verdicts = {
        "hansen": _hansen(findings),
        "ar2": _ar2(findings),
        "instruments": _instruments(findings),
        "persistence": _persistence(findings),
        "effort": _effort(findings),
        "response": _response(findings),
        "response_unit": _response_unit(findings),
        "effort_by_state": _effort_by_state(findings),
        "mass": _shared_lever(findings, "mass", "mass spend"),
        "price": _shared_lever(findings, "price", "price"),
        "segments": _segments(findings),
        "controls": _controls(findings),
        "floor": _floor(findings),
        "churn": _churn(findings),
        "lift_tests": _lift_tests(findings),
        "backtest": backtest_verdict(backtest_report(findings.history, findings.backtest)),
        "stale_customers": _stale_customers(findings),
        "convergence": _convergence(findings),
    }
    return as_checks(verdicts)


def _stated(effect: Interval) -> str:
    estimate, low, high = map(rough_amount, (effect.estimate, effect.low, effect.high))
    return f"{estimate}, 95% interval {low} to {high}"


def _p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def _listed(names: list[str]) -> str:
    return listed(names, _NAMES_SHOWN)


def _hansen(findings: Findings) -> Verdict:
    if (test := findings.gmm.solution.hansen) is None:
        return "warn", (
            "The Hansen test cannot be run, so nothing tests the instruments. It needs more instruments than "
            "coefficients: use system or difference GMM with a range of `instrument_lags`."
        )
    figures = f"{test.value:.1f} on {test.df} degrees of freedom, {_p(test.p)}"
    if test.p >= SIGNIFICANCE:
        return "pass", f"The Hansen test finds no conflict among the instruments ({figures})."
    return "warn", (
        f"The Hansen test rejects the instruments ({figures}): the effects may reflect who was targeted, not "
        'what the spend did. Compare `method: "difference"` and `period_dummies`, and run a lift test or a '
        "holdout before moving much money."
    )


def _ar2(findings: Findings) -> Verdict:
    if (test := findings.gmm.ar[1]) is None:
        return "warn", "The AR(2) test cannot be run: it needs customers with 5 or more periods in a row."
    figures = f"z = {test.value:.2f}, {_p(test.p)}"
    if test.p >= SIGNIFICANCE:
        return "pass", f"The AR(2) test finds no pattern left in the noise ({figures})."
    return "warn", (
        f"The AR(2) test finds that good and bad spells last longer than the model allows ({figures}), which "
        "biases the estimates. Try longer periods, or start `instrument_lags` at 3."
    )


def _instruments(findings: Findings) -> Verdict:
    solution = findings.gmm.solution
    figures = f"{solution.instruments:,} instruments for {solution.customers:,} customers"
    if 2 * solution.instruments <= solution.customers:
        return "pass", f"There are {figures}."
    return "warn", (
        f"There are too many instruments ({figures}): they overfit, and the Hansen test loses its power. "
        "Set `collapse` to true, shorten `instrument_lags`, or use fewer segments."
    )


def _persistence(findings: Findings) -> Verdict:
    effects, lags = findings.effects, findings.options.value_lags
    first = effects.average("persistence")
    assert first is not None
    start = findings.terms.regressor["persistence"]
    polynomial = np.zeros(lags[-1] + 1)
    polynomial[0], polynomial[lags] = 1, -effects.beliefs.estimates[start : start + len(lags)]
    if (root := np.abs(np.roots(polynomial)).max(initial=0)) >= 1:
        return "fail", (
            f"Persistence is unstable ({root:.3f} in size, and it must be below 1): value would grow without "
            "limit. Take out trend with `period_dummies`, or try another `method`."
        )
    if len(lags) > 1:
        return "warn", (
            f"Persistence is stable (largest root {root:.3f}), but a plan needs a model with `value_lags` "
            "of [1]."
        )
    if max(-first.low, first.high) >= 1:
        return (
            "warn",
            f"Persistence may be unstable ({_stated(first)}), so long-run values are very uncertain.",
        )
    if by_state := effects.average("effort_by_state"):
        responses = transform(findings.options, "effort", np.array(findings.history.range("effort")))
        if np.abs(first.estimate + by_state.estimate * responses).max() >= 1:
            return "warn", (
                "Persistence becomes unstable at some of the panel's levels of effort, through "
                "`effort_by_state`. Set a lower `effort.max` in a plan, or fit without it."
            )
    return "pass", f"Persistence is stable ({_stated(first)})."


def _effort(findings: Findings) -> Verdict:
    if findings.options.roles.effort == "excluded":
        return "warn", "Effort is excluded from the model, so a plan spends as little of it as it may."
    if (effect := findings.effects.average("effort")) is None:
        return "fail", (
            "The effect of effort is not identified: effort does not vary apart from the other columns. "
            "Vary it within customers over time, or supply `lift_tests`."
        )
    if not effect.excludes_zero:
        return "warn", (
            f"The effect of effort cannot be distinguished from zero ({_stated(effect)}), so a plan's spend "
            "may earn nothing. Add data or `lift_tests`."
        )
    if effect.estimate < 0:
        return "warn", (
            f"The effect of effort is negative ({_stated(effect)}), so a plan will cut it. If effort goes to "
            "customers who are already fading, confirm this with a lift test first."
        )
    return "pass", f"Effort raises value ({_stated(effect)}, per unit of response)."


def _response(findings: Findings) -> Verdict | None:
    if (shape := findings.shape) is None:
        return None
    form = f"`{findings.options.response}`"
    # A floor bends the linear fit upward by itself: it hides less of the response where effort is high.
    steeper = shape.slope_ratio * (1 - findings.floor.share) > 1 + _SLOPE_SLACK
    if shape.p >= _SHAPE_SIGNIFICANCE or not (steeper or shape.slope_ratio < 1 - _SLOPE_SLACK):
        return "pass", f"The panel shows no clear and large departure from the {form} response to effort."
    return "warn", (
        f"The response to effort does not follow {form} ({_p(shape.p)}): at an effort of "
        f"{rough_amount(shape.effort)}, a little more does about {shape.slope_ratio:z.1f} times what the "
        "model says, so a plan may spend far from the best amount. Try another `response`, or another "
        "`response_unit` with `log1p`: 100 for a panel in cents."
    )


def _response_unit(findings: Findings) -> Verdict | None:
    options, most = findings.options, findings.history.range("effort")[1]
    if options.response != "log1p" or not 0 < most < _LEAST_BEND * options.response_unit:
        return None
    return "warn", (
        f"Effort is never above {most:g}, so with a `response_unit` of {options.response_unit:g} the "
        "response is nearly a straight line, and a plan will spend all or nothing. If the panel is in "
        "thousands, set `response_unit` to 0.001, and likewise for other units."
    )


def _effort_by_state(findings: Findings) -> Verdict | None:
    if (effect := findings.effects.average("effort_by_state")) is None:
        return None
    if not effect.excludes_zero:
        return "warn", (
            "How the effect of effort changes with value cannot be distinguished from zero "
            f"({_stated(effect)}). Turn `effort_by_state` off, or a plan will favour customers for no sound "
            "reason."
        )
    direction = "higher" if effect.estimate > 0 else "lower"
    return "pass", f"Effort does more for customers whose latest value is {direction} ({_stated(effect)})."


def _shared_lever(findings: Findings, lever: str, words: str) -> Verdict | None:
    if lever not in findings.terms.by_group:
        return None
    held = f"A plan holds {words} at its recent level. Vary it more over time, or supply `lift_tests`."
    if (effect := findings.effects.average(lever)) is None:
        cause = (
            "`period_dummies` absorb it" if findings.options.period_dummies else "it does not vary on its own"
        )
        return "warn", f"The effect of {words} is not identified: {cause}. {held}"
    periods = len(findings.history.rows.periods)
    figures = f"{_stated(effect)}, allowing for common shocks in {periods} periods"
    if findings.usable(lever):
        return "pass", f"The effect of {words} is clear ({figures})."
    if not effect.excludes_zero:
        return "warn", f"The effect of {words} cannot be distinguished from zero ({figures}). {held}"
    fault = "is negative" if lever == "mass" else "has value rising with price"
    return "warn", f"The effect of {words} {fault} ({figures}), which suggests that it follows demand. {held}"


def _segments(findings: Findings) -> Verdict | None:
    effects = findings.effects
    if len(effects.labels) < 2:
        return None
    fitted = np.bincount(findings.history.segments.group, findings.customers.counts > 0)
    faults: dict[str, list[str]] = {}
    for group in np.flatnonzero(effects.members).tolist():
        effect, label = effects.in_group("effort", group), effects.labels[group]
        if fitted[group] < _FEWEST_IN_A_SEGMENT:
            faults.setdefault(
                f"Errors are unreliable with under {_FEWEST_IN_A_SEGMENT} customers", []
            ).append(label)
        if "effort" in effects.identified and effect is None:
            faults.setdefault("The effect of effort is not identified, and counts as 0,", []).append(label)
        elif effect and effect.low <= 0:
            fault = "is negative" if effect.excludes_zero else "cannot be distinguished from zero"
            faults.setdefault(f"The effect of effort {fault}", []).append(label)
    if not faults:
        return "pass", f"Each of the {len(effects.labels)} segments has enough customers and a clear effect."
    sentences = [f"{fault} in: {_listed(labels)}." for fault, labels in faults.items()]
    return "warn", " ".join([*sentences, "Merge small segments, or test effort in these."])


def _controls(findings: Findings) -> Verdict | None:
    if not (controls := findings.options.controls):
        return None
    names = [f"{control.name}@{lag}" for control in controls for lag in control.lags]
    if lost := [name for name in names if not findings.linear.identifies(findings.terms.named[name])]:
        return "warn", f"Not identified, as other columns account for them: {_listed(lost)}. Drop them."
    if levers := [control.name for control in controls if control.name in LEVERS]:
        return "warn", (
            f"A plan holds controls at their recent levels, so it ignores what {_listed(levers)} does as one."
        )
    return "pass", "Every control is identified. A plan holds each at the customer's recent level."


def _floor(findings: Findings) -> Verdict | None:
    floor = findings.floor
    if floor.level is not None:
        return "pass", (
            f"{floor.share:.1%} of rows lie on the floor of {rough_amount(floor.level)}; `effects` and plans "
            "allow for it."
        )
    if not floor.share:
        return None
    cause = (
        "that is too many to correct for" if floor.share > GREATEST_SHARE else "its correction did not settle"
    )
    return "warn", (
        f"{floor.share:.0%} of rows lie on the lowest value, but {cause}. The model has no floor, and may "
        "overrate effort on dormant customers. Use longer periods, or set `churn`."
    )


def _churn(findings: Findings) -> Verdict | None:
    hazard, lifetimes = findings.hazard, findings.history.lifetimes
    if lifetimes is None:
        return None
    if hazard is None:
        return (
            "warn",
            "Churn is not identified, as nobody was seen to leave. A plan takes it that nobody does.",
        )
    if (returning := lifetimes.returns / (lifetimes.returns + hazard.departures)) > _MOST_RETURNING:
        return "warn", (
            f"In {returning:.0%} of the inactive runs that were long enough to count, the customer came "
            "back, so many who seem gone are not. Raise `churn.inactive_periods`."
        )
    if (missed := findings.history.sales_written_off()) > _MOST_WRITTEN_OFF:
        return "warn", (
            f"Customers who seemed gone went on to make {missed:.0%} of later sales in this panel, so a plan "
            "writes off many who will buy. Raise `churn.inactive_periods`, or use the learned dynamics."
        )
    effort, rate = (
        hazard.intervals[2],
        f"{hazard.departures / hazard.rows:.1%} of active customers leave each period",
    )
    if effort.std_error and effort.high >= 0:
        fault = "seems to drive them away" if effort.excludes_zero else "has no clear effect on that"
        return "warn", (
            f"{rate}, and effort {fault} (log-odds {_stated(effort)}). A plan uses the estimate as it is."
        )
    return "pass", f"{rate} ({hazard.departures:,} departures seen)."


def _lift_tests(findings: Findings) -> Verdict | None:
    if not (lifts := findings.effects.lifts):
        return None
    for number, lift in enumerate(lifts, 1):
        if lift.fitted is None:
            continue
        variance = lift.fitted.std_error**2 + lift.measured.std_error**2
        if interval(lift.fitted.estimate - lift.measured.estimate, variance).excludes_zero:
            return "warn", (
                f"Lift test {number} ({_stated(lift.measured)}) disagrees with the panel "
                f"({_stated(lift.fitted)}), so their combination is less sure than it looks. Check the "
                "test's unit; if it is right, trust the experiment."
            )
    return "pass", "The lift tests do not conflict with the panel, and are combined with it."


def _stale_customers(findings: Findings) -> Verdict | None:
    if not (count := int(findings.stale.sum())):
        return None
    return "warn", (
        f"{count:,} of {len(findings.stale):,} customers have no value in the last period. A plan takes "
        "their latest value as their state. If they may have left, set `churn`; if no row means no sales, "
        "upload with `missing=zero`."
    )


def _convergence(findings: Findings) -> Verdict | None:
    hazard, floor = findings.hazard, findings.floor
    if hazard and not hazard.converged:
        return "fail", "The fit of churn did not converge. Look for extreme values, or fit without `churn`."
    if floor.binding is not None and not (floor.settled and findings.customers.settled):
        return (
            "fail",
            "The correction for the floor did not converge. Use longer periods, or set `floor` to null.",
        )
    return ("pass", "The fit converged.") if hazard or floor.binding is not None else None
