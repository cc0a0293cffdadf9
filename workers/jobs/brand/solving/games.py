"""A scenario's settings and its model, merged into the games to solve."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from app.engines.brand.parameters import BrandParameters
from app.engines.brand.settings import (
    FORWARD_LOOKING,
    MAX_GRID,
    BrandSettings,
    BrandTerms,
    check_settings,
    per_period,
    tracked_brands,
)
from app.vocabulary.errors import InvalidInputError
from workers.jobs.brand.economics import market_of, per_brand, todays_actions, with_costs
from workers.jobs.brand.stored import LEVERS, History
from workers.jobs.contract import Model
from workers.jobs.wording import rough_amount
from workers.solvers.brand.market import Market
from workers.solvers.brand.planning.certify import Numerics
from workers.solvers.brand.planning.game import QUARTERS, Game, action_bounds, make_game, pool_rivals
from workers.solvers.numerics.arrays import Floats, Ints

MAX_UTILITY = 60


@dataclass(frozen=True)
class Question:
    """Arrays run over all the model's brands; `tracked` and `players` index them."""

    settings: BrandSettings
    parameters: BrandParameters
    history: History | None
    assumptions: list[str]
    tracked: list[int]
    players: list[int]
    equity: Floats
    """(states, brands)"""
    seasons: Ints
    """From 0: quarters, or periods of the calendar where there is one."""
    cautious: bool
    reins: Mapping[int, Floats] = field(default_factory=dict)
    """By brand, (lever, 2): narrower limits, for caution."""

    @cached_property
    def quarter_of(self) -> Ints:
        """Each season's quarter, from 0."""
        return _quarters(self.parameters)

    @cached_property
    def names(self) -> list[str]:
        return [brand.name for brand in self.parameters.brands]

    @property
    def discount(self) -> float:
        given = self.settings.discount
        return per_period(FORWARD_LOOKING, self.parameters) if given is None else given

    @property
    def asked_states(self) -> tuple[Floats, Ints]:
        """The tracked brands' equity, and the quarters."""
        return self.equity[:, self.tracked], self.seasons

    @property
    def typical_states(self) -> tuple[Floats, Ints]:
        """Likewise for the panel's periods, if there is a panel."""
        if self.history is None:
            return self.asked_states
        seasons = np.array(self.history.quarters)
        if calendar := self.parameters.calendar:
            seasons = np.round(np.arange(-len(seasons), 0) % self.parameters.periods_per_year).astype(
                np.int64
            )
            seasons %= len(calendar)
        return np.array(self.history.equity)[:, self.tracked], seasons

    @cached_property
    def market(self) -> Market:
        return market_of(self.parameters)

    @cached_property
    def today(self) -> Floats:
        return todays_actions(self.parameters, self.market)

    @cached_property
    def limits(self) -> Floats:
        """(brands, lever, 2), in money. A lever that is held or unmeasured stays at today's level."""
        terms = {terms.name: terms for terms in self.settings.brands}
        limits = np.empty((len(self.names), 2, 2))
        for j, brand in enumerate(self.parameters.brands):
            own = terms.get(brand.name) or BrandTerms(name=brand.name)
            for k, lever in enumerate(LEVERS):
                most = getattr(own, f"max_{lever}")
                limits[j, k] = getattr(own, f"min_{lever}"), np.inf if most is None else most
                if lever == "advertising" and self.cautious and self.history:
                    limits[j, k] = _within_the_panel(self.history, j, brand.advertising or 0, own)
                if j not in self.players:
                    limits[j, k] = getattr(brand, lever)
                elif self.history and self.history.unmeasured[lever][j]:
                    limits[j, k] = np.clip(getattr(brand, lever), *limits[j, k])
            limits[j] = self.reins.get(j, limits[j])
        return limits

    @cached_property
    def pool(self) -> Floats:
        """Each brand's part of the share of the pooled rivals."""
        return self._posed(0)[1]

    def game(self, discount: float) -> Game:
        return self._posed(discount)[0]

    def numerics(self, starts: int | None = None) -> Numerics:
        settings, most = self.settings, MAX_GRID[len(self.tracked)]
        return Numerics(most, settings.grid, settings.state_range, starts or settings.starts, settings.seed)

    def spend(self, actions: Floats) -> tuple[Floats, Floats]:
        """From the tracked brands' actions (..., tracked, 2) to every brand's advertising and promotion."""
        money = np.zeros((*actions.shape[:-2], len(self.names), 2))
        money[..., self.tracked, 0], money[..., self.tracked, 1] = (
            self.market.advertising(actions),
            actions[..., 1],
        )
        # Also gives held brands their own figures, free of rounding.
        money = np.clip(money, self.limits[..., 0], self.limits[..., 1])
        return money[..., 0], money[..., 1]

    def shares(self, options: Floats) -> Floats:
        """From the options' shares (..., options) to every brand's."""
        shares = options[..., -1:] * self.pool
        shares[..., self.tracked] = options[..., : len(self.tracked)]
        return shares

    def _posed(self, discount: float) -> tuple[Game, Floats]:
        market = self.market
        low, high = (market.actions(*self.limits[..., side].T) for side in (0, 1))
        high = np.maximum(low, np.minimum(high, action_bounds(market, discount)[..., 1]))
        game = make_game(market, discount, np.stack([low, high], axis=-1))
        if len(self.tracked) == len(self.names):
            return game, np.zeros(len(self.names))
        return pool_rivals(game, self.tracked, self.equity[0], np.nan_to_num(self.today))


def _within_the_panel(history: History, brand: int, today: float, terms: BrandTerms) -> tuple[float, float]:
    """Limits on advertising where the user gave none: sales say nothing of spend that was never tried."""
    low, high = terms.min_advertising, terms.max_advertising
    if high is None:
        high = max(history.highest["advertising"][brand], today, low)
    if not low and history.least_advertising:
        low = min(history.least_advertising[brand], today, high)
    return low, high


def _quarters(parameters: BrandParameters) -> Ints:
    return np.array([period.quarter - 1 for period in parameters.calendar or ()] or range(QUARTERS))


def first_season(parameters: BrandParameters, quarter: int) -> int:
    return int(np.argmax(_quarters(parameters) == quarter))


def pose(model: Model, settings: BrandSettings) -> Question:
    check_settings(settings, model.result.parameters)
    parameters = _overridden(model.result.parameters, settings)
    names = [brand.name for brand in parameters.brands]
    parameters, assumptions = with_costs(parameters, settings.players or names)
    players = [j for j, name in enumerate(names) if name in (settings.players or names)]
    equity, seasons = (
        per_brand(parameters, "equity")[None],
        [0 if parameters.calendar else parameters.quarter - 1],
    )
    if settings.states:
        equity = np.array([state.equity for state in settings.states])
        seasons = [first_season(parameters, state.quarter - 1) for state in settings.states]
    history = History.model_validate(model.data) if model.data else None
    tracked, cautious = tracked_brands(settings, parameters), settings.cautious
    if cautious is None:
        cautious = model.options is not None and model.options.approach != "paper"
    question = Question(
        settings, parameters, history, assumptions, tracked, players, equity, np.array(seasons), cautious
    )
    _require_playable(question)
    _require_plausible(question)
    return question


def _overridden(parameters: BrandParameters, settings: BrandSettings) -> BrandParameters:
    shared = settings.model_dump(
        include={"market_size", "pass_through", "demand_shock_sd"}, exclude_none=True
    )
    fields = {"price", "wholesale_price", "unit_cost", *LEVERS}
    own = {terms.name: terms.model_dump(include=fields, exclude_none=True) for terms in settings.brands}
    brands = [brand.model_copy(update=own.get(brand.name)) for brand in parameters.brands]
    return parameters.model_copy(update=shared | {"brands": brands})


def _require_playable(question: Question) -> None:
    market = question.market
    for j, name in enumerate(question.names):
        if j not in question.players and np.isnan(question.today[j]).any():
            raise InvalidInputError(
                f"{name!r} is not among the `players`, so it keeps today's spend, which the model lacks. "
                "Give its `advertising` and `promotion` in `settings.brands`."
            )
        if market.margin[j] <= 1e-15:
            raise InvalidInputError(
                f"{name!r} has no margin: its `unit_cost` is not below its `wholesale_price`. "
                "Give both, per unit, in `settings.brands`."
            )
    for j in question.players:
        if question.limits[j, 1, 0] > (whole := market.pass_through * market.margin[j]):
            raise InvalidInputError(
                f"The least promotion of {question.names[j]!r} would cost more than its margin. "
                f"Lower `min_promotion`, or today's `promotion`, to at most {rough_amount(whole)}."
            )


def _require_plausible(question: Question) -> None:
    """Mismatched units give shares of exactly 0 or 1, and budgets that would look sound."""
    market = question.market
    seasons = market.season_effects[:, None] if market.calendar is None else market.calendar
    resting = np.abs(market.base_utility + question.equity + seasons[:, None]).max(axis=(0, 1))
    most = np.minimum(market.actions(*question.limits[..., 1].T), action_bounds(market, 0)[..., 1])
    lift = np.maximum(market.promotion_coefficient + market.promotion_equity_effect, 0)
    noise = 4 * market.equity_sd / np.sqrt(1 - market.carryover**2)
    sizes = {
        "intercept, price, season and equity": resting,
        "advertising": market.advertising_effect * most[:, 0],
        "promotion": lift * most[:, 1],
        "`equity_sd`": np.full_like(resting, noise),
    }
    for source, utilities in sizes.items():
        if utilities[j := int(utilities.argmax())] > MAX_UTILITY:
            raise InvalidInputError(
                f"The utility of {question.names[j]!r} from {source} reaches {utilities[j]:.3g} in size, "
                "which puts its share at 0 or 1. Check that prices and effects are in the same units."
            )
