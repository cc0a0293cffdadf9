"""Solve a brand scenario: the equilibrium, other horizons, and best replies to today's spend."""

from dataclasses import dataclass

import numpy as np

from app.engines.brand.scenario import (
    BrandBestReply,
    BrandBudget,
    BrandCertificate,
    BrandGain,
    BrandScenarioResult,
    Horizon,
)
from app.engines.brand.settings import BrandSettings
from workers.jobs.brand import layouts
from workers.jobs.brand.economics import amount, elasticities, per_brand
from workers.jobs.brand.question import Question, pose
from workers.jobs.brand.solve_checks import scenario_checks
from workers.jobs.contract import JobContext, Model, Outcome
from workers.solvers.brand.certify import FINER, Solution, solve_game
from workers.solvers.brand.futures import Draws, follow, gain_deviations
from workers.solvers.brand.game import QUARTERS
from workers.solvers.numerics.arrays import Bools, Floats, Ints
from workers.solvers.numerics.threads import Progress, within

TWO_YEAR_DISCOUNT = 0.5
FORWARD_DISCOUNT = 0.95
"""Both per quarter, as in the paper."""


@dataclass(frozen=True)
class States:
    equity: Floats
    """(states, tracked brands)"""
    quarters: Ints


def solve(model: Model, settings: BrandSettings, context: JobContext) -> Outcome:
    question, progress = pose(model, settings), context.progress
    asked = States(question.equity[:, question.tracked], question.quarters)
    typical = _typical_states(question, asked)
    # One solution serves the states asked for and those that budgets are averaged over.
    both = (
        asked
        if typical is asked
        else States(
            np.vstack([asked.equity, typical.equity]), np.concatenate([asked.quarters, typical.quarters])
        )
    )
    game = question.game(settings.discount)
    solution = solve_game(game, both.equity, both.quarters, question.numerics(), within(progress, 0, 0.3))
    budgets = _budgets(question, solution, typical, within(progress, 0.3, 0.55))
    gains, replies = _against_today(question, solution, within(progress, 0.55, 0.9))
    shocks = np.random.default_rng(settings.seed).standard_normal(
        (settings.periods, settings.paths, game.n_brands)
    )
    starts = np.zeros(settings.paths, np.int64)
    paths = follow(
        solution.equilibrium,
        asked.equity[starts],
        asked.quarters[starts],
        shocks,
        within(progress, 0.9, 0.95),
    )
    bands, path_table = layouts.paths(question, paths)
    states, decisions = layouts.decisions(question, solution.play)
    first = states[0]
    result = BrandScenarioResult(
        summary="",
        brands=question.names,
        players=[question.names[j] for j in question.players],
        budget_scope=model.result.budget_scope,
        states=states,
        equilibrium=certificate(solution),
        total_spend=sum(first.advertising[j] + first.promotion_spend[j] for j in question.players),
        gains=gains,
        budgets=budgets,
        best_replies=replies,
        elasticities=elasticities(question.parameters),
        paths=bands,
        curves=layouts.curves(question, solution.equilibrium.refined(FINER)),
        parameters=question.parameters,
    )
    result.summary = _summary(question, result)
    policy = layouts.policy(question, solution.equilibrium, within(progress, 0.95, 1))
    tables = {"decisions": decisions, "policy": policy, "paths": path_table}
    return Outcome(result, scenario_checks(question, result, model), tables)


def certificate(solution: Solution) -> BrandCertificate:
    equilibrium = solution.equilibrium
    return BrandCertificate(
        converged=solution.converged,
        iterations=equilibrium.sweeps,
        deviation_gain=solution.deviation_gain,
        deviation_gain_share=solution.deviation_gain_share,
        starts=solution.starts,
        starts_agreeing=solution.starts_agreeing,
        other_equilibria=solution.other_equilibria,
        grid=equilibrium.grid.size,
        grid_error=solution.grid_error,
        state_range=equilibrium.grid.limits.tolist(),
        stays_in_range=solution.stays_in_range,
    )


def _typical_states(question: Question, asked: States) -> States:
    if question.history is None or not question.settings.compare:
        return asked
    return States(np.array(question.history.equity)[:, question.tracked], np.array(question.history.quarters))


def _budgets(question: Question, main: Solution, states: States, progress: Progress) -> list[BrandBudget]:
    """The paper's Tables 5 and 6."""
    if not question.settings.compare:
        return []
    own, quarters = question.settings.discount, QUARTERS / question.market.periods_per_year
    two_years = TWO_YEAR_DISCOUNT**quarters
    forward = own if own > two_years else FORWARD_DISCOUNT**quarters
    discounts: dict[Horizon, float] = {"myopic": 0.0, "two_year": two_years, "forward_looking": forward}
    budgets = []
    actual = [per_brand(question.parameters, lever).tolist() for lever in ("advertising", "promotion")]
    if question.history:
        actual = [question.history.mean["advertising"], question.history.mean["promotion"]]
    if np.isfinite(actual).all():
        budgets.append(
            BrandBudget(
                horizon="actual", discount=None, advertising=actual[0], promotion=actual[1], equilibrium=None
            )
        )
    for step, (horizon, discount) in enumerate(discounts.items()):
        solution = main
        if discount != own:
            part = within(progress, step / len(discounts), (step + 1) / len(discounts))
            solution = solve_game(
                question.game(discount), states.equity, states.quarters, question.numerics(), part
            )
        advertising, promotion = question.spend(solution.play.actions[-len(states.equity) :])
        budgets.append(
            BrandBudget(
                horizon=horizon,
                discount=discount,
                advertising=advertising.mean(axis=0).tolist(),
                promotion=promotion.mean(axis=0).tolist(),
                equilibrium=certificate(solution),
            )
        )
    return budgets


def _against_today(
    question: Question, main: Solution, progress: Progress
) -> tuple[list[BrandGain], list[BrandBestReply]]:
    """What the equilibrium, and each player's best reply to today's spend, gain over no one changing."""
    game, today = main.equilibrium.game, question.today[question.tracked]
    equity, quarters = question.equity[:1, question.tracked], question.quarters[:1]
    unknown, seats = np.isnan(today.sum(axis=1)), np.arange(game.n_brands)
    steps = iter(within(progress, n / 8, (n + 1) / 8) for n in range(8))

    def solved(held: Bools, starts: int | None = None) -> Solution:
        return solve_game(game.holding(held, today), equity, quarters, question.numerics(starts), next(steps))

    staying = None if unknown.any() else solved(seats >= 0, starts=1).play.values[0]

    def gains_of(solution: Solution) -> list[dict[str, float | None]]:
        if staying is None:
            return [{"gain": None, "low": None, "high": None} for _ in seats]
        gains = solution.play.values[0] - staying
        if question.history is None:
            return [{"gain": gain, "low": None, "high": None} for gain in gains]
        drawn = _draws(question)
        moves = gain_deviations(solution.equilibrium, equity[0], int(quarters[0]), today, drawn, next(steps))
        lows, highs = gains + np.quantile(moves, [0.05, 0.95], axis=0)
        return [
            {"gain": g, "low": low, "high": high} for g, low, high in zip(gains, lows, highs, strict=True)
        ]

    gains, replies, overall = [], [], gains_of(main)
    for j in question.players:
        seat, name = question.tracked.index(j), {"brand": question.names[j]}
        if staying is not None:
            gains.append(BrandGain.model_validate(name | overall[seat]))
        if question.settings.compare and not unknown[seats != seat].any():
            reply = main if len(question.players) == 1 else solved(seats != seat)
            advertising, promotion = question.spend(reply.play.actions[0])
            plan = {
                "advertising": advertising[j],
                "promotion": promotion[j],
                "value": reply.play.values[0, seat],
            }
            gain = (overall if reply is main else gains_of(reply))[seat]
            replies.append(
                BrandBestReply.model_validate({**name, **plan, **gain, "equilibrium": certificate(reply)})
            )
    return gains, replies


def _draws(question: Question) -> Draws:
    assert question.history is not None
    draws = {name: np.array(values) for name, values in question.history.draws.items()}
    return Draws(
        draws.pop("carryover"), **{name: values[:, question.tracked] for name, values in draws.items()}
    )


def _summary(question: Question, result: BrandScenarioResult) -> str:
    first, sentences = result.states[0], []
    for j in question.players:
        brand = question.parameters.brands[j]
        now = [f" (today {amount(x)})" if x is not None else "" for x in (brand.advertising, brand.promotion)]
        sentences.append(
            f"{brand.name} should spend {amount(first.advertising[j])} on advertising{now[0]} and take "
            f"{amount(first.promotion[j])} per unit off its price{now[1]}."
        )
    place = "the average store" if result.budget_scope == "store" else "the whole market"
    rivals = "" if len(question.players) == len(question.names) else ", with other brands at today's spend"
    sentences.append(
        f"These budgets are for {place} in one period of quarter {first.quarter}, at a discount factor of "
        f"{question.settings.discount:g}{rivals}."
    )
    return " ".join(sentences)
