"""Verdicts on a brand scenario."""

import numpy as np

from app.engines.brand.scenario import BrandCertificate, BrandGain, BrandScenarioResult
from app.vocabulary.schema import Check
from workers.jobs.brand.solving import caution
from workers.jobs.brand.solving.games import Question
from workers.jobs.brand.stored import LEVERS
from workers.jobs.checks import Verdict, as_checks
from workers.jobs.contract import Model
from workers.jobs.wording import listed, rough_amount

DEVIATION_WARN, DEVIATION_FAIL = 1e-5, 1e-3
GRID_WARN, GRID_FAIL = 0.01, 0.1
INHERITED = ("carryover", "promotion_effects", "advertising")


def scenario_checks(
    question: Question, result: BrandScenarioResult, model: Model, boldest: list[BrandGain]
) -> list[Check]:
    verdicts: dict[str, Verdict | None] = {
        **_numerical(result.equilibrium),
        "comparisons": _comparisons(result),
        "costs": _costs(question),
        "held_spend": _held_spend(question),
        "extrapolation": _extrapolation(question, result),
    }
    gain = caution.doubts(question, boldest, result.gains)
    # Whoever reads only the budgets must still meet the doubts that they rest on.
    inherited = [one for one in model.checks if one.name in INHERITED and one.status != "pass"]
    return [*as_checks(verdicts), *filter(None, [gain]), *inherited]


def _numerical(found: BrandCertificate) -> dict[str, Verdict]:
    return {
        "convergence": _convergence(found),
        "deviation": _deviation(found),
        "uniqueness": _uniqueness(found),
        "state_range": _state_range(found),
        "accuracy": _accuracy(found),
    }


def _convergence(found: BrandCertificate) -> Verdict:
    if found.converged:
        return "pass", f"The equilibrium settled in {found.iterations} sweeps."
    return "fail", (
        f"The brands' plans were still changing after {found.iterations} sweeps: the game may have no stable "
        "equilibrium. Try limits on spend, a lower `discount`, or fewer `players`."
    )


def _deviation(found: BrandCertificate) -> Verdict:
    share = found.deviation_gain_share
    size = (
        f"{rough_amount(found.deviation_gain)} at the states reported, and {share:.1e} of its value anywhere"
    )
    if share <= DEVIATION_WARN:
        return "pass", f"By deviating alone, a brand gains at most {size}."
    return "warn" if share <= DEVIATION_FAIL else "fail", (
        f"This is not quite an equilibrium: by deviating alone, a brand gains up to {size}. "
        "Try limits on spend or a finer `grid`."
    )


def _uniqueness(found: BrandCertificate) -> Verdict:
    reached = f"{found.starts_agreeing} of {found.starts} starts reached this equilibrium"
    if found.other_equilibria:
        return (
            "warn",
            f"{reached} and {found.other_equilibria} reached another: rivals may not play this one.",
        )
    if found.starts_agreeing == 1:
        return "warn", f"{reached}, so nothing is known of others. Try more `starts`."
    return "pass", f"{reached}, and none reached another."


def _state_range(found: BrandCertificate) -> Verdict:
    ranges = ", ".join(f"{low:.2f} to {high:.2f}" for low, high in found.state_range)
    if found.stays_in_range:
        return "pass", f"Equity stays within the range solved ({ranges})."
    return "fail", (
        f"Equity starts outside the range solved ({ranges}) or leaves it, so values are extrapolated. "
        "Widen `state_range` or leave it out; if it was left out, limit spend."
    )


def _accuracy(found: BrandCertificate) -> Verdict:
    change = f"A coarser grid moves budgets and values by up to {found.grid_error:.2%}."
    if found.grid_error <= GRID_WARN:
        return "pass", change
    advice = "Raise `grid`, ask for states closer together, or limit spend."
    return "warn" if found.grid_error <= GRID_FAIL else "fail", f"{change} {advice}"


def _comparisons(result: BrandScenarioResult) -> Verdict | None:
    others = {
        f"the {b.horizon.replace('_', '-')} budgets": b.equilibrium for b in result.budgets if b.equilibrium
    }
    others |= {f"the best reply of {reply.brand}": reply.equilibrium for reply in result.best_replies}
    if not others:
        return None
    doubtful = [
        f"{label} ({', '.join(failed)})"
        for label, found in others.items()
        if (failed := [name for name, verdict in _numerical(found).items() if verdict[0] == "fail"])
    ]
    if doubtful:
        return "warn", f"Do not use these comparisons, which failed their own checks: {'; '.join(doubtful)}."
    return "pass", "No other horizon or best reply failed those checks."


def _costs(question: Question) -> Verdict:
    if question.assumptions:
        return "warn", (f"Budgets rest on assumed costs: {'; '.join(question.assumptions)}. Give your own.")
    return "pass", "Margins and pass-through were given."


def _held_spend(question: Question) -> Verdict | None:
    history = question.history
    held = [
        f"the {lever} of {question.names[j]}"
        for j in question.players
        for lever in LEVERS
        if history and history.unmeasured[lever][j]
    ]
    if not held:
        return None
    return "warn", f"The panel does not show the effect of {listed(held)}, so that is kept at today's level."


def _extrapolation(question: Question, result: BrandScenarioResult) -> Verdict | None:
    if question.history is None:
        return None
    beyond = []
    for lever in LEVERS:
        planned = np.max([getattr(state, lever) for state in (*result.states, *result.calendar)], axis=0)
        highest = question.history.highest[lever]
        beyond += [
            f"the {lever} of {question.names[j]} "
            f"({rough_amount(planned[j])} against {rough_amount(highest[j])})"
            for j in question.players
            if planned[j]
            > highest[j] * (1 - 1e-9 if question.cautious and lever == "advertising" else 1 + 1e-9)
        ]
    if beyond:
        return "warn", (
            f"Planned spend reaches or passes the highest in the panel for {listed(beyond)}. "
            "Set `max_advertising` or `max_promotion`, or test it first."
        )
    usual = np.mean([state.advertising for state in result.calendar or result.states], axis=0)
    kept_up = question.history.sustained
    if kept_up and (
        untried := [
            f"{question.names[j]} ({rough_amount(usual[j])} against {rough_amount(kept_up[j])})"
            for j in question.players
            if usual[j] > kept_up[j] * (1 + 1e-9)
        ]
    ):
        return "warn", (
            f"The plan keeps up more advertising than the panel ever did for {listed(untried)}. "
            "Returns may diminish faster there than the gain allows: raise spend in steps, and refit."
        )
    return "pass", "Planned spend is within what the panel has seen."
