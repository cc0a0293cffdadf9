"""Solve a brand scenario."""

import numpy as np

from app.engines.brand.scenario import BrandScenarioResult
from app.engines.brand.settings import BrandSettings
from workers.jobs.brand.economics import elasticities
from workers.jobs.brand.solving import caution, comparisons, reports
from workers.jobs.brand.solving.checks import scenario_checks
from workers.jobs.brand.solving.games import Question, pose
from workers.jobs.contract import JobContext, Model, Outcome
from workers.jobs.wording import listed, rough_amount
from workers.solvers.brand.planning.certify import FINER, Solution, solve_game
from workers.solvers.brand.planning.paths import Paths, follow
from workers.solvers.numerics.threads import Progress, within


def solve(model: Model, settings: BrandSettings, context: JobContext) -> Outcome:
    question, progress = pose(model, settings), context.progress
    pulse = within(progress, 0.3, 0.3)
    solution = _equilibrium(question, within(progress, 0, 0.3))
    staying = comparisons.values_today(question, pulse)
    gains = boldest = comparisons.gains(question, solution, staying, pulse)
    for step in caution.STEPS:
        if not (question.cautious and caution.unsure(gains)):
            break
        question = caution.narrowed(question, gains, _year(question, solution, pulse), step)
        solution = _equilibrium(question, pulse)
        gains = comparisons.gains(question, solution, staying, pulse)
    budgets = comparisons.budgets(question, solution, within(progress, 0.3, 0.55))
    replies = comparisons.best_replies(question, solution, gains, staying, within(progress, 0.55, 0.9))
    paths = _futures(question, solution, within(progress, 0.9, 0.95))
    bands, path_table = reports.paths(question, paths)
    states, decisions = reports.decisions(question, solution.play)
    first = states[0]
    result = BrandScenarioResult(
        summary="",
        brands=question.names,
        players=[question.names[j] for j in question.players],
        budget_scope=model.result.budget_scope,
        discount=question.discount,
        states=states,
        equilibrium=reports.certificate(solution),
        total_spend=sum(first.advertising[j] + first.promotion_spend[j] for j in question.players),
        gains=gains,
        held_back=[question.names[j] for j in question.reins],
        budgets=budgets,
        best_replies=replies,
        elasticities=elasticities(question.parameters),
        paths=bands,
        curves=reports.curves(question, solution.equilibrium.refined(FINER)),
        parameters=question.parameters,
    )
    tables = {"decisions": decisions, "paths": path_table}
    if question.parameters.calendar:
        year = _year(question, solution, within(progress, 0.95, 0.95))
        result.calendar, tables["calendar"] = reports.calendar(question, year)
    checks = scenario_checks(question, result, model, boldest)
    result.summary = _summary(question, result)
    if question.discount and any(check.name == "carryover" for check in checks):
        result.summary += " They count on a carryover that is in doubt: compare the myopic budgets."
    tables["policy"] = reports.policy(question, solution.equilibrium, within(progress, 0.95, 1))
    return Outcome(result, checks, tables)


def _equilibrium(question: Question, progress: Progress) -> Solution:
    """One solution serves the states asked for and, after them, those that budgets are averaged over."""
    states = [question.asked_states]
    if question.history and question.settings.compare:
        states.append(question.typical_states)
    equity, quarters = (np.concatenate(part) for part in zip(*states, strict=True))
    return solve_game(question.game(question.discount), equity, quarters, question.numerics(), progress)


def _futures(question: Question, solution: Solution, progress: Progress) -> Paths:
    settings, (equity, quarters) = question.settings, question.asked_states
    shocks = np.random.default_rng(settings.seed).standard_normal(
        (settings.periods, settings.paths, equity.shape[1])
    )
    first = np.zeros(settings.paths, np.int64)
    return follow(solution.equilibrium, equity[first], quarters[first], shocks, progress)


def _year(question: Question, solution: Solution, progress: Progress) -> Paths:
    """From the first state, with no shocks."""
    (equity, seasons), parameters = question.asked_states, question.parameters
    periods = len(parameters.calendar or ()) or max(1, round(parameters.periods_per_year))
    return follow(solution.equilibrium, equity[:1], seasons[:1], np.zeros((periods, 1, 1)), progress)


def _summary(question: Question, result: BrandScenarioResult) -> str:
    first, sentences = result.states[0], []
    for j in question.players:
        brand = question.parameters.brands[j]
        now = [
            f" (today {rough_amount(x)})" if x is not None else ""
            for x in (brand.advertising, brand.promotion)
        ]
        sentences.append(
            f"{brand.name} should spend {rough_amount(first.advertising[j])} on advertising{now[0]} and take "
            f"{rough_amount(first.promotion[j])} per unit off its price{now[1]}."
        )
    place = "the average store" if result.budget_scope == "store" else "the whole market"
    rivals = "" if len(question.players) == len(question.names) else ", with other brands at today's spend"
    calendar = question.parameters.calendar
    when = (
        f"period {calendar[question.seasons[0]].period}"
        if calendar
        else f"one period of quarter {first.quarter}"
    )
    sentences.append(
        f"These budgets are for {place} in {when}, at a discount factor of {question.discount:.4g}{rivals}."
    )
    if result.held_back:
        sentences.append(
            f"A larger change could lose money for {listed(result.held_back)}, so it stays small."
        )
    return " ".join(sentences)
