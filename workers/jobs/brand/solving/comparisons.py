"""What an equilibrium is set beside: other planning horizons, and today's spend."""

from dataclasses import asdict, dataclass

import numpy as np

from app.engines.brand.scenario import BrandBestReply, BrandBudget, BrandGain, Horizon
from app.engines.brand.settings import FORWARD_LOOKING, TWO_YEAR, per_period
from workers.jobs.brand.economics import per_brand
from workers.jobs.brand.solving.games import Question
from workers.jobs.brand.solving.reports import certificate
from workers.jobs.brand.stored import LEVERS
from workers.solvers.brand.planning.certify import Solution, solve_game
from workers.solvers.brand.planning.paths import Draws, gain_deviations
from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.numerics.intervals import bands
from workers.solvers.numerics.threads import Progress, within


@dataclass(frozen=True)
class _Gain:
    gain: float | None = None
    low: float | None = None
    high: float | None = None


def budgets(question: Question, main: Solution, progress: Progress) -> list[BrandBudget]:
    """The paper's Tables 5 and 6. The main solution's last states are the typical ones."""
    if not question.settings.compare:
        return []
    own, two_years = question.discount, per_period(TWO_YEAR, question.parameters)
    forward = own if own > two_years else per_period(FORWARD_LOOKING, question.parameters)
    discounts: dict[Horizon, float] = {"myopic": 0.0, "two_year": two_years, "forward_looking": forward}
    (equity, quarters), found = question.typical_states, _actual(question)
    for step, (horizon, discount) in enumerate(discounts.items()):
        solution, part = main, within(progress, step / len(discounts), (step + 1) / len(discounts))
        if discount != own:
            solution = solve_game(question.game(discount), equity, quarters, question.numerics(), part)
        advertising, promotion = question.spend(solution.play.actions[-len(equity) :])
        found.append(
            BrandBudget(
                horizon=horizon,
                discount=discount,
                advertising=advertising.mean(axis=0).tolist(),
                promotion=promotion.mean(axis=0).tolist(),
                equilibrium=certificate(solution),
            )
        )
    return found


def values_today(question: Question, progress: Progress) -> Floats | None:
    """The tracked brands' values if no one changes; None where today's spend is unknown."""
    if np.isnan(question.today[question.tracked]).any():
        return None
    return np.asarray(_holding(question, np.ones(len(question.tracked), bool), progress, 1).play.values[0])


def gains(question: Question, main: Solution, staying: Floats | None, progress: Progress) -> list[BrandGain]:
    """What the equilibrium gains each player over no one changing."""
    found = _gains(question, main, staying, progress)
    players = question.players if staying is not None else []
    return [BrandGain(brand=question.names[j], **asdict(found[question.tracked.index(j)])) for j in players]


def best_replies(
    question: Question, main: Solution, overall: list[BrandGain], staying: Floats | None, progress: Progress
) -> list[BrandBestReply]:
    """Each player's best reply to today's spend."""
    unknown = np.isnan(question.today[question.tracked].sum(axis=1))
    seats, steps, replies = np.arange(len(unknown)), len(question.players), []
    for step, j in enumerate(question.players):
        seat, part = question.tracked.index(j), within(progress, step / steps, (step + 1) / steps)
        if not question.settings.compare or unknown[seats != seat].any():
            continue
        reply, gain = main, _Gain(**overall[step].model_dump(exclude={"brand"})) if overall else _Gain()
        if len(question.players) > 1:
            reply = _holding(question, seats != seat, within(part, 0, 0.9))
            gain = _gains(question, reply, staying, within(part, 0.9, 1))[seat]
        advertising, promotion = question.spend(reply.play.actions[0])
        replies.append(
            BrandBestReply(
                brand=question.names[j],
                advertising=advertising[j],
                promotion=promotion[j],
                value=reply.play.values[0, seat],
                equilibrium=certificate(reply),
                **asdict(gain),
            )
        )
    return replies


def _actual(question: Question) -> list[BrandBudget]:
    history = question.history
    spent = [
        history.mean[lever] if history else per_brand(question.parameters, lever).tolist() for lever in LEVERS
    ]
    if not np.isfinite(spent).all():
        return []
    return [
        BrandBudget(
            horizon="actual", discount=None, advertising=spent[0], promotion=spent[1], equilibrium=None
        )
    ]


def _holding(question: Question, held: Bools, progress: Progress, starts: int | None = None) -> Solution:
    """From the first state, with some of the tracked brands at today's spend."""
    game = question.game(question.discount).holding(held, question.today[question.tracked])
    equity, quarters = question.asked_states
    return solve_game(game, equity[:1], quarters[:1], question.numerics(starts), progress)


def _gains(question: Question, solution: Solution, staying: Floats | None, progress: Progress) -> list[_Gain]:
    """By tracked brand; `staying` holds their values if no one changes."""
    if staying is None:
        return [_Gain() for _ in question.tracked]
    gained = solution.play.values[0] - staying
    if question.history is None:
        return [_Gain(gain) for gain in gained]
    drawn = {name: np.array(values) for name, values in question.history.draws.items()}
    shared = {name: drawn.pop(name) for name in ("carryover", "shape") if name in drawn}
    draws = Draws(**shared, **{name: values[:, question.tracked] for name, values in drawn.items()})
    (equity, quarters), today = question.asked_states, question.today[question.tracked]
    moves = gain_deviations(solution.equilibrium, equity[0], int(quarters[0]), today, draws, progress)
    lows, highs = gained + bands(moves)
    return [_Gain(*figures) for figures in zip(gained, lows, highs, strict=True)]
