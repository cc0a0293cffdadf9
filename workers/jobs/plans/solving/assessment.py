"""Everything that a scenario works out about each customer."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from app.engines.plans.model import Forecaster
from app.engines.plans.scenario import PlansSettings
from workers.jobs.contract import Model
from workers.jobs.plans import stored
from workers.jobs.plans.menus import Menus, resolve_menus, terms_of
from workers.jobs.plans.solving.forecasts import Doubts, forecast, whole_cycles
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats, Ints
from workers.solvers.numerics.threads import Progress, within
from workers.solvers.plans.cycles import MEAN_CYCLE
from workers.solvers.plans.day import E0, E
from workers.solvers.plans.estimation.backtest import supported_horizon
from workers.solvers.plans.estimation.trend import Dynamics
from workers.solvers.plans.planning import repricing, scoring
from workers.solvers.plans.planning.cycle_totals import FEE, QUOTA
from workers.solvers.plans.planning.scoring import Offers, Scores

MONTH_DAYS = range(28, 32)
LIKELY = 0.5


@dataclass(frozen=True)
class Past:
    """Whole past cycles, sorted by customer and date."""

    cycles: pl.DataFrame
    owner: Ints
    usage: Floats


@dataclass(frozen=True)
class Assessment:
    """Arrays are (customers,) or (customers, plans). Where `menus.known` is false, `now` means nothing."""

    settings: PlansSettings
    fitted: bool
    names: pl.Series
    habits: Floats
    menus: Menus
    terms: Floats
    scores: Scores
    today_terms: Floats
    today: Scores
    now: Scores
    past: Past
    method: Forecaster
    horizon: int | None
    doubts: Doubts | None
    least_chance: float

    @cached_property
    def eta(self) -> Floats:
        return self.habits[:, E] - self.habits[:, E0]

    @cached_property
    def boldest(self) -> Ints:
        """The order with no regard to how likely a saving is."""
        return scoring.rank(self.scores, self.settings.rank_by, self.eta, _holds(self.menus, self.terms))

    @cached_property
    def order(self) -> Ints:
        return self._careful(self.boldest, self.terms, slice(len(self.terms)))

    def _careful(self, order: Ints, terms: Floats, columns: slice) -> Ints:
        """Put first the best plan that is the customer's own or likely to save, if theirs is on the menu."""
        if self.doubts is None or not self.least_chance:
            return order
        held = _holds(self.menus, terms)
        free = ~held.any(axis=1) | np.isinf(self.now.cost)
        allowed = held | ~(self.doubts.chance[:, columns] < self.least_chance) | free[:, None]
        first = np.take_along_axis(allowed, order, axis=1).argmax(axis=1)
        places = np.argsort(np.arange(len(terms)) != first[:, None], axis=1, kind="stable")
        return np.take_along_axis(order, places, axis=1)

    def doubt(self, name: str) -> Floats:
        """A field of `Doubts`, for the recommended plan; NaN where it or the saving is not known."""
        if self.doubts is None:
            return np.full(len(self.habits), np.nan)
        values = getattr(self.doubts, name)[np.arange(len(self.habits)), self.order[:, 0]]
        return np.where(np.isnan(self.saving), np.nan, values)

    @cached_property
    def best(self) -> Scores:
        return self.scores.pick(self.order[:, 0])

    @cached_property
    def recommended(self) -> pl.Series:
        return self.plan_names.gather(self.order[:, 0])

    @cached_property
    def plan_names(self) -> pl.Series:
        return pl.Series([plan.name for plan in self.menus.proposed])

    @cached_property
    def switching(self) -> Bools:
        same_terms = (self.terms[self.order[:, 0]] == self.menus.own_terms).all(axis=1)
        return np.asarray(
            self.menus.known & ~same_terms & self.recommended.ne_missing(self.menus.own_names).to_numpy()
        )

    @cached_property
    def today_best(self) -> Scores | None:
        if not self.menus.today:
            return None
        order = scoring.rank(
            self.today, self.settings.rank_by, self.eta, _holds(self.menus, self.today_terms)
        )
        return self.today.pick(self._careful(order, self.today_terms, slice(len(self.terms), -1))[:, 0])

    @cached_property
    def saving(self) -> Floats:
        """NaN where either cost is not known."""
        valued = self.menus.known & np.isfinite(self.now.cost) & np.isfinite(self.best.cost)
        return np.where(valued, np.where(valued, self.now.cost, 0) - self.best.cost, np.nan)

    @cached_property
    def offers(self) -> Offers:
        most_off = self.settings.max_discount * self.terms[:, FEE]
        offers, known = (
            scoring.best_offers(self.scores, self.now, self.settings.unit_cost, most_off),
            self.menus.known,
        )
        return Offers(np.where(known, offers.plan, -1), offers.discount * known, offers.gain * known)

    @cached_property
    def own_bounds(self) -> tuple[Floats, Floats]:
        """Eq. 26 for the current plan, against today's menu or else the proposed one."""
        rivals, terms = (self.today, self.today_terms) if self.menus.today else (self.scores, self.terms)
        own = self.now.utility, self.menus.own_terms[:, FEE]
        low, high = scoring.eta_bounds(*own, rivals.utility, terms[:, FEE], self.eta)
        return np.where(self.menus.known, low, -np.inf), np.where(self.menus.known, high, np.inf)

    @cached_property
    def past_bills(self) -> Floats:
        """(past cycles, plans)"""
        return repricing.bills(self.past.usage[:, None], self.terms)

    @cached_property
    def options(self) -> dict[str, Floats]:
        """The fields of `PlansOption`, in the menu's order of plans."""
        scores, owner, count = self.scores, self.past.owner, len(self.habits)
        by_plan = [
            (
                repricing.means(bills, owner, count),
                *repricing.ranges(bills, owner, count),
                repricing.means((self.past.usage > terms[QUOTA]) * 1.0, owner, count),
                *scoring.eta_bounds(
                    utility, np.full(count, terms[FEE]), scores.utility, self.terms[:, FEE], self.eta
                ),
            )
            for terms, bills, utility in zip(self.terms, self.past_bills.T, scores.utility.T, strict=True)
        ]
        names = (
            "past_bill",
            "past_bill_low",
            "past_bill_high",
            "past_overage_share",
            "eta_lower",
            "eta_upper",
        )
        return {
            "expected_cost": scores.cost,
            "expected_utility": scores.utility,
            "expected_usage": scores.usage,
            "expected_bill": scores.bill,
            "overage_probability": scores.overage,
            "lost_usage": scores.lost,
            "expected_top_ups": scores.packs,
            "expected_margin": scores.bill - self.settings.unit_cost * scores.usage,
            **{name: np.column_stack([plan[at] for plan in by_plan]) for at, name in enumerate(names)},
        }


def assess(model: Model, settings: PlansSettings, progress: Progress) -> Assessment:
    customers, fitted = model.table("customers"), model.parameters is None
    if customers.is_empty():
        raise SolverError("Every customer of this model has been erased. Fit a new one.")
    menus = resolve_menus(customers, settings, fitted)
    terms, today_terms = (
        terms_of(menus.proposed, settings.cycle_days),
        terms_of(menus.today, settings.cycle_days),
    )
    listed = np.vstack([terms, today_terms])
    habits = scoring.with_largest_quota(stored.habits_of(customers), listed[:, QUOTA])
    scores = scoring.score(habits, listed, within(progress, 0, 0.7))
    held = _holds(menus, listed)
    now, unlisted = scores.pick(held.argmax(axis=1)), menus.known & ~held.any(axis=1)
    if unlisted.any():
        own = scoring.score(habits[unlisted], menus.own_terms[unlisted, None], within(progress, 0.7, 0.8))
        for array, values in zip(now.arrays(), own.arrays(), strict=True):
            array[unlisted] = values[:, 0]
    cycles, doubts, horizon = model.table("cycles"), None, None
    if "dynamics" in model.data and cycles["whole"].any():
        whole = whole_cycles(cycles, customers)
        horizon = settings.horizon or supported_horizon(np.diff(whole.starts))
        every = Scores(*map(np.column_stack, zip(scores.arrays(), now.arrays(), strict=True)))
        every, doubts = forecast(
            whole,
            Dynamics(**model.data["dynamics"]),
            model.result.forecast,
            every,
            listed,
            menus.own_terms,
            habits[:, E] > 0,
            horizon,
            within(progress, 0.8, 1),
        )
        scores, now = every.columns(slice(-1)), every.pick(np.full(len(habits), -1))
    least_chance = settings.min_saving_chance
    if least_chance is None:
        careful = (
            model.options and model.options.forecast != "paper" and settings.rank_by != "expected_utility"
        )
        least_chance = LIKELY if careful else 0
    return Assessment(
        settings=settings,
        fitted=fitted,
        names=customers["customer"],
        habits=habits,
        menus=menus,
        terms=terms,
        scores=scores.columns(slice(len(terms))),
        today_terms=today_terms,
        today=scores.columns(slice(len(terms), None)),
        now=now,
        past=_past(cycles, customers, settings.cycle_days),
        method=model.result.forecast,
        horizon=horizon,
        doubts=doubts,
        least_chance=least_chance,
    )


def _holds(menus: Menus, terms: Floats) -> Bools:
    """(customers, plans) The plan has the very terms of the customer's current one."""
    return np.column_stack([menus.known & (menus.own_terms == plan).all(axis=1) for plan in terms])


def _past(cycles: pl.DataFrame, customers: pl.DataFrame, cycle_days: int) -> Past:
    """Monthly totals are kept as they were, and stretched only to a cycle of another length."""
    positions = customers.select("customer").with_row_index("owner")
    whole = cycles.filter("whole").join(positions, on="customer", maintain_order="left")
    stretch = 1 if cycle_days in MONTH_DAYS else cycle_days / MEAN_CYCLE
    whole = whole.select("owner", "customer", "cycle_start", pl.col("usage") * stretch)
    return Past(whole.drop("owner"), whole["owner"].cast(pl.Int64).to_numpy(), whole["usage"].to_numpy())
