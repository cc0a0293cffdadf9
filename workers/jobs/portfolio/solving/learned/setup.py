"""Turn the stored learned dynamics and a scenario's settings into the solver's problem, or say why not."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np
import polars as pl

from app.engines.portfolio.settings import PortfolioEffort, PortfolioSettings
from workers.jobs.portfolio.fitting.learned.stored import StoredLearned
from workers.jobs.portfolio.practice import usual_of
from workers.jobs.portfolio.solving import channel_settings
from workers.jobs.portfolio.solving.limits import do_not_contact, effort_limits, limits_of, segment_places
from workers.jobs.portfolio.stored import Range
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats, Ints
from workers.solvers.portfolio.curves import Curve
from workers.solvers.portfolio.learned.planning.aggregate import TAIL, Medium, Purse
from workers.solvers.portfolio.learned.planning.direct import Channel, Cost
from workers.solvers.portfolio.learned.planning.plan import Crowd, Problem

_LONGEST_YEAR = 156


@dataclass(frozen=True)
class DirectTerms:
    """One direct channel's terms."""

    name: str
    terms: PortfolioEffort
    channel: Channel
    usual_limits: tuple[float, float]
    segment_limits: Floats
    """(segments, 2)"""
    limits: Floats
    """(2, customers), before any cap by state."""
    barred: Bools
    """(customers,); so are the rest."""
    held: Bools
    usual: Floats
    usual_cost: Floats
    habit: Floats
    """An amount that continues current practice and is on the menu."""

    def ceiling(self, states: Floats) -> Floats:
        least, most = self.limits
        if (share := self.terms.max_share_of_state) is None:
            return np.asarray(most)
        return self.on_menu(np.clip(share * states, least, most))

    def on_menu(self, amounts: Floats) -> Floats:
        if not len(menu := np.union1d(0, self.channel.menu)) > 1:
            return amounts
        return menu[np.searchsorted(menu, amounts * (1 + 1e-6), "right") - 1]

    def bounds(self, states: Floats, kept: float, held_share: float) -> Floats:
        """(2, customers), with everyone keeping at least the share `kept` of current practice."""
        least, most = self.limits[0], self.ceiling(states)
        if not (kept or self.held.any()):
            return np.array([least, most])
        share = np.where(self.held, held_share, min(kept, held_share))
        if len(self.channel.menu):
            # An amount cannot be split, so that share of the customers keeps all of theirs.
            share = 1.0 * (np.arange(len(share)) * 0.6180339887 % 1 < share)
        floor = np.clip(share * self.habit, least, most)
        return np.array([floor, np.where(self.held, floor, most)])


@dataclass(frozen=True)
class Setup:
    stored: StoredLearned
    settings: PortfolioSettings
    segments: list[str]
    group: Ints
    states: Floats
    direct: list[DirectTerms]
    strangers: pl.Series
    horizon: int
    kept: float = 0
    """The share of current practice that stays, where the gain from leaving it is in doubt."""
    direct_cap: float = inf

    @property
    def usual_direct(self) -> float:
        return float(sum(each.usual_cost.sum() for each in self.direct))

    def problem(self, budget: float | None) -> Problem:
        settings, model = self.settings, self.stored.model
        periods = max(self.horizon, settings.simulation.periods)
        total = inf if settings.total_budget is None else settings.total_budget
        purse = Purse(inf if budget is None else budget, total, self.horizon, not settings.leave_unspent)
        media = [_medium(self, place, periods) for place in range(len(self.stored.mass))]
        problem = Problem(
            model,
            self.crowd(self.states, 1),
            [each.channel for each in self.direct],
            media,
            purse,
            float(settings.margin or 1),
            settings.discount,
            periods,
            settings.simulation.customers,
            self.direct_cap,
        )
        return _affordable(self, problem)

    def crowd(self, states: Floats, held_share: float) -> Crowd:
        limits = np.array([each.bounds(states, self.kept, held_share) for each in self.direct])
        return Crowd(self.stored.standing, limits, np.ones(len(states)))


def prepare(stored: StoredLearned, settings: PortfolioSettings) -> Setup:
    channel_settings.require_channels(settings, stored.direct + stored.mass)
    if not stored.customers.height:
        raise SolverError("Every customer of this model has been erased.")
    if settings.mass.min and not stored.mass:
        raise SolverError(
            "`mass.min` asks for mass spend, but the model has none. Remove it, or model `mass`."
        )
    segments, group = segment_places(stored.customers["segment"])
    ids, untried, direct = stored.customers["customer"], stored.model.untried(stored.standing), []
    barred, strangers = do_not_contact(ids, ids, settings.do_not_contact)
    for place, name in enumerate(stored.direct):
        own, unknown = do_not_contact(ids, ids, channel_settings.own_terms(settings, name).do_not_contact)
        direct.append(_direct_terms(stored, settings, place, (segments, group), barred | own, untried[place]))
        strangers = pl.concat([strangers, unknown]).unique().sort()
    horizon = settings.horizon or min(stored.model.year, _LONGEST_YEAR)
    return Setup(
        stored, settings, segments, group, stored.customers["state"].to_numpy(), direct, strangers, horizon
    )


def _direct_terms(
    stored: StoredLearned,
    settings: PortfolioSettings,
    place: int,
    segments: tuple[list[str], Ints],
    barred: Bools,
    held: Bools,
) -> DirectTerms:
    name, support, replay = stored.direct[place], stored.model.support, stored.replays[place]
    own, (lowest, highest), sizes = (
        channel_settings.effort_terms(settings, name),
        support.ranges[place],
        support.sizes[place],
    )
    menu = np.unique(np.array(own.menu or [], np.float64))
    if own.menu is None and len(sizes) and (own.min or 0) <= sizes[-1]:
        menu = np.r_[[0.0] * bool(lowest == 0 or own.max is not None or own.min == 0), sizes]
    usual_limits, by_segment = effort_limits(
        own, settings, Range(min=lowest, max=highest), Curve(), menu, segments[0]
    )
    cost, budget = Cost(own.cost.scale, own.cost.power), channel_settings.own_terms(settings, name).budget
    channel = Channel(
        stored.model.responses[place],
        cost,
        menu,
        float(by_segment.max()),
        inf if budget is None else budget,
        stored.model.tires(place),
    )
    usual, customers = usual_of(replay), np.arange(len(barred))
    each = DirectTerms(
        name,
        own,
        channel,
        usual_limits,
        by_segment,
        np.where(barred, 0, by_segment[segments[1]].T),
        barred,
        held & ~barred,
        usual,
        usual_of(cost.of(replay.astype(np.float64))),
        usual,
    )
    if not len(menu):
        return each
    # Each customer repeats one of their own periods, and the periods are shared out evenly.
    repeated = np.nan_to_num(replay[customers % len(replay), customers]).astype(np.float64)
    return replace(each, habit=each.on_menu(repeated))


def _medium(setup: Setup, place: int, periods: int) -> Medium:
    settings, market, name = setup.settings, setup.stored.model.market, setup.stored.mass[place]
    own, past, usual = (
        channel_settings.mass_terms(settings, name),
        market.past[place],
        market.usual[place, : periods + TAIL],
    )
    cost = Cost(own.cost.scale, own.cost.power)
    least, most = limits_of(name, own, Range(min=past.min(), max=past.max()), Curve(), settings)
    if own.max_share_of_state is not None:
        most = max(min(most, own.max_share_of_state * float(setup.states.sum())), least)
    if (budget := channel_settings.own_terms(settings, name).budget) is not None:
        affordable = float(cost.amount(np.array(budget)))
        if (own.min or 0) > affordable:
            raise SolverError(
                f"The budget of `{name}`, {budget:,.2f}, cannot cover its `min` of {own.min:,.2f}."
            )
        least, most = min(least, affordable), min(most, affordable)
    limits = np.full(periods, least), np.full(periods, most)
    if market.held[place]:
        limits = (usual[:periods].clip(least, most),) * 2
    return Medium(past, usual, market.draws.shape[..., place], market.draws.lift[..., place], cost, *limits)


def _affordable(setup: Setup, problem: Problem) -> Problem:
    """Direct effort that is only kept as usual gives way to a budget. Limits do not."""
    purse, people = problem.purse, problem.population[: problem.periods]
    mass = problem.mass_costs(
        np.array([medium.least for medium in problem.media]).reshape(-1, problem.periods)
    ).sum(axis=0)

    def shortfall(crowd: Crowd) -> str | None:
        costs = [
            float(each.channel.cost.of(least).sum())
            for each, least in zip(setup.direct, crowd.limits[:, 0], strict=True)
        ]
        for each, cost in zip(setup.direct, costs, strict=True):
            if cost > each.channel.budget:
                return (
                    f"The budget of `{each.name}`, {each.channel.budget:,.2f}, cannot cover its least spend "
                    f"allowed, {cost:,.2f}."
                )
        direct, horizon = sum(costs), slice(purse.horizon)
        for words, money, needs in (
            ("A budget", purse.budget, (direct, mass[horizon].max())),
            ("A `total_budget`", purse.total, (direct * people[horizon].sum(), mass[horizon].sum())),
        ):
            if sum(needs) > money * (1 + 1e-12):
                held = ", or lower the `max` of a channel that is held" * bool(
                    setup.stored.model.market.held.any()
                )
                return (
                    f"{words} of {money:,.2f} cannot cover the least spend allowed: {needs[0]:,.2f} on "
                    f"direct effort and {needs[1]:,.2f} on mass marketing (limits that are not given come "
                    "from the panel). Raise the budget, or lower "
                    f"{'`mass.min`' if needs[1] else '`effort.min`'}{held}."
                )
        return None

    if shortfall(problem.crowd) is None:
        return problem
    if cause := shortfall(setup.crowd(setup.states, 0)):
        raise SolverError(cause)
    low, high = 0.0, 1.0
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (low, middle) if shortfall(setup.crowd(setup.states, middle)) else (middle, high)
    return replace(problem, crowd=setup.crowd(setup.states, low))
