"""Solve a brand scenario."""

import numpy as np

from app.engines.brand.scenario import BrandScenarioResult
from app.engines.brand.settings import BrandSettings
from workers.jobs.brand import comparisons, layouts
from workers.jobs.brand.economics import elasticities
from workers.jobs.brand.question import Question, pose
from workers.jobs.brand.solve_checks import scenario_checks
from workers.jobs.contract import JobContext, Model, Outcome
from workers.jobs.wording import rough_amount
from workers.solvers.brand.certify import FINER, Solution, solve_game
from workers.solvers.brand.futures import Paths, follow
from workers.solvers.numerics.threads import Progress, within


def solve(model: Model, settings: BrandSettings, context: JobContext) -> Outcome:
    question, progress = pose(model, settings), context.progress
    solution = _equilibrium(question, within(progress, 0, 0.3))
    budgets = comparisons.budgets(question, solution, within(progress, 0.3, 0.55))
    gains, replies = comparisons.against_today(question, solution, within(progress, 0.55, 0.9))
    paths = _futures(question, solution, within(progress, 0.9, 0.95))
    bands, path_table = layouts.paths(question, paths)
    states, decisions = layouts.decisions(question, solution.play)
    first = states[0]
    result = BrandScenarioResult(
        summary="",
        brands=question.names,
        players=[question.names[j] for j in question.players],
        budget_scope=model.result.budget_scope,
        discount=question.discount,
        states=states,
        equilibrium=layouts.certificate(solution),
        total_spend=sum(first.advertising[j] + first.promotion_spend[j] for j in question.players),
        gains=gains,
        budgets=budgets,
        best_replies=replies,
        elasticities=elasticities(question.parameters),
        paths=bands,
        curves=layouts.curves(question, solution.equilibrium.refined(FINER)),
        parameters=question.parameters,
    )
    checks = scenario_checks(question, result, model)
    result.summary = _summary(question, result)
    if question.discount and any(check.name == "carryover" for check in checks):
        result.summary += " They count on a carryover that is in doubt: compare the myopic budgets."
    policy = layouts.policy(question, solution.equilibrium, within(progress, 0.95, 1))
    tables = {"decisions": decisions, "policy": policy, "paths": path_table}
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
    sentences.append(
        f"These budgets are for {place} in one period of quarter {first.quarter}, at a discount factor of "
        f"{question.discount:.4g}{rivals}."
    )
    return " ".join(sentences)
