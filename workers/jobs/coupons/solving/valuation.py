"""What each coupon is worth with each household: by its segments, or by its own tastes and loyalty."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import logit, logsumexp, ndtri

from app.vocabulary.errors import InvalidInputError
from workers.jobs.coupons.solving.market import Situation
from workers.jobs.coupons.stored import population_of
from workers.solvers.coupons.estimation import households
from workers.solvers.coupons.estimation.estimate import HELD_OUT_SHARE
from workers.solvers.coupons.estimation.household_kernels import sales_ahead
from workers.solvers.coupons.estimation.trips import Trips
from workers.solvers.coupons.planning.campaign import Menu, mass_by_option
from workers.solvers.coupons.planning.knapsack import Knapsack
from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.intervals import Band, band, normal_band
from workers.solvers.numerics.threads import Progress, blocks, map_threads

_COEFFICIENT_DRAWS = 400
_LONGEST_DEFAULT_HORIZON = 26
_TASTE_CELLS, _FEWEST_TASTES = 1_000_000, 24
_MOST_CELLS, _CELLS_AT_ONCE = 50_000_000, 500_000


@dataclass(frozen=True)
class Appraisal:
    existing_buyers: float
    cannibalised: float
    gain_range: Band | None


class Valuation(Protocol):
    truth: Knapsack
    """By the full history."""
    baseline: float

    @property
    def horizon(self) -> int | None:
        """The trips over which loyalty is counted."""

    def knowing(self, trips: int | None) -> Knapsack:
        """By each household's last so many trips; `truth` itself where that is all of them."""

    def appraise(self, choice: Ints) -> Appraisal: ...


class BySegments:
    """Every trip is alike, so the horizon does not matter."""

    horizon = None

    def __init__(self, situation: Situation, menu: Menu, progress: Progress) -> None:
        self._situation, self._menu, self._effects = situation, menu, menu.effects(situation.tastes)
        self._tick: Callable[[], None] = lambda: progress(0, "")
        self.truth = self._knapsack(situation.audience.truth.mass)
        self.baseline = float(situation.audience.truth.mass.sum(axis=0) @ self._effects.baseline)

    def _knapsack(self, mass: Floats) -> Knapsack:
        return Knapsack(mass, self._effects.gain, self._effects.spend, self._tick)

    def knowing(self, trips: int | None) -> Knapsack:
        known = self._situation.audience.knowing(trips)
        return self.truth if known is self._situation.audience.truth else self._knapsack(known.mass)

    def appraise(self, choice: Ints) -> Appraisal:
        """The range is that of the same coupons and memberships, under other coefficients that the data
        allow."""
        mass = mass_by_option(self._situation.audience.truth, choice, len(self._menu.brand))
        used, gains = np.unique(choice), []
        for drawn in self._situation.drawn_tastes(_COEFFICIENT_DRAWS):
            self._tick()
            gains.append((mass[:, used] * self._menu.only(used).effects(drawn).gain).sum())
        return Appraisal(
            float((mass * self._effects.spend_on_existing_buyers).sum()),
            float((mass * self._effects.cannibalised).sum()),
            band(np.array(gains)) if gains else None,
        )


@dataclass(frozen=True)
class _Drawn:
    """A block of households, as `sales_ahead` takes them."""

    utility: Floats
    sensitivity: Floats
    loyalty: Floats
    held: Ints
    habits: Floats


def _supported_horizon(trips: Trips) -> int:
    """As far beyond the median history, in proportion, as the held-out test forecasts."""
    reach = np.median(trips.counts) * HELD_OUT_SHARE / (1 - HELD_OUT_SHARE)
    return int(np.clip(round(reach), 1, _LONGEST_DEFAULT_HORIZON))


class ByHouseholds:
    """Amounts are means over the horizon's trips, so a coupon earns the loyalty that it builds within
    them."""

    def __init__(self, situation: Situation, menu: Menu, progress: Progress) -> None:
        self._situation, self._menu, self._trips = situation, menu, situation.audience.trips
        if (cells := self._trips.households * len(menu.brand)) > _MOST_CELLS:
            raise InvalidInputError(
                f"Households times coupons is {cells:,}, and the limit is {_MOST_CELLS:,}. Raise `step` "
                "or lower `cap`."
            )
        population, self._price_doubt = population_of(situation.model)
        self._draws = int(np.clip(_TASTE_CELLS // self._trips.households, _FEWEST_TASTES, households.KEPT))
        self._population = population.thinned(self._draws)
        self.horizon = situation.settings.horizon or _supported_horizon(self._trips)
        self._outside = situation.tastes.outside
        self._progress: Progress = lambda _, stage: progress(0, stage)
        self._full = list(self._drawn(self._trips))
        self.truth, self.baseline = self._knapsack(self._full)

    def _drawn(self, trips: Trips) -> Iterator[_Drawn]:
        situation, frame, brands = self._situation, self._population.frame, trips.brands
        settings, memories, centred = situation.settings, self._population.memories, frame.centred(trips)
        held = households.last_brands(trips)
        today = np.column_stack([situation.prices, situation.covariates])
        today = (today - frame.centres[:, : today.shape[1]]) / frame.scales[: today.shape[1]]
        errors = np.random.default_rng(settings.seed).permutation(
            ndtri((np.arange(self._draws) + 0.5) / self._draws)
        )
        size = max(1, _CELLS_AT_ONCE // (self._draws * len(self._menu.brand)))
        drawn = households.draw_tastes(trips, self._population, settings.seed, self._progress)
        for block, vectors in drawn:
            each = zip(vectors.swapaxes(0, 1), memories, strict=True)
            habits = np.stack([frame.habits(centred.of(block), *one) for one in each], axis=1)
            vectors[..., frame.price_at] += self._price_doubt * errors
            coefficients = frame.coefficients(vectors)
            utility = (
                coefficients[..., :brands] + coefficients[..., brands : brands + today.shape[1]] @ today.T
            )
            if settings.category_share is not None:
                favoured = coefficients[..., -1:] * (
                    (np.arange(brands) == held[block, None])[:, None]
                    + (memories / (1 - memories))[:, None] * habits
                )
                utility += logit(settings.category_share) - logsumexp(
                    utility + favoured, axis=2, keepdims=True
                )
            sensitivity = np.maximum(
                -coefficients[..., brands] / frame.scales[0], settings.min_price_sensitivity or 0
            )
            for rows in blocks(len(utility), size):
                yield _Drawn(
                    utility[rows],
                    sensitivity[rows],
                    coefficients[rows, :, -1].copy(),
                    held[block][rows],
                    habits[rows],
                )

    def _sales(self, drawn: _Drawn, options: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        """For (households, options), the first being no coupon: the coupon, then the parts of
        `sales_ahead`."""
        menu = self._menu
        brand, coupon = menu.brand[options], menu.coupon[options]
        earned, sold, usual = sales_ahead(
            drawn.utility,
            drawn.sensitivity,
            drawn.loyalty,
            drawn.held,
            drawn.habits,
            self._population.memories,
            self._outside,
            menu.margins,
            brand,
            coupon,
            self.horizon,
        )
        return coupon[..., None], earned, sold, usual

    def _knapsack(self, parts: list[_Drawn]) -> tuple[Knapsack, float]:
        def value(drawn: _Drawn) -> Floats:
            coupon, earned, sold, _ = self._sales(
                drawn, np.tile(np.arange(len(self._menu.brand)), (len(drawn.utility), 1))
            )
            return np.array([(earned - coupon * sold).mean(axis=2), (coupon * sold).mean(axis=2)])

        profit, spend = np.hstack(map_threads(value, parts, self._progress, "valuing coupons"))
        return Knapsack(None, profit - profit[:, :1], spend, lambda: self._progress(0, "")), float(
            profit[:, 0].sum()
        )

    def knowing(self, trips: int | None) -> Knapsack:
        if trips is None or trips >= self._trips.counts.max():
            return self.truth
        if trips:
            return self._knapsack(list(self._drawn(self._trips.latest(trips))))[0]
        alike = (
            np.broadcast_to(table.mean(axis=0), table.shape) for table in (self.truth.gain, self.truth.spend)
        )
        return Knapsack(None, next(alike), next(alike), self.truth.tick)

    def appraise(self, choice: Ints) -> Appraisal:
        """The range is over the posterior of the population and of these households' tastes."""
        totals, done = np.zeros((3, self._draws)), 0
        for drawn in self._full:
            self._progress(0, "drawing the range")
            chosen, done = choice[done : done + len(drawn.utility)], done + len(drawn.utility)
            coupon, earned, sold, usual = self._sales(drawn, np.column_stack([0 * chosen, chosen]))
            change, margin = earned[:, 1] - earned[:, 0], self._menu.margins[self._menu.brand[chosen], None]
            coupon, sold, usual = coupon[:, 1], sold[:, 1], usual[:, 1]
            parts = change - coupon * sold, coupon * np.minimum(usual, sold), margin * (sold - usual) - change
            totals += np.sum(parts, axis=1)
        gain = normal_band(totals[0].mean(), totals[0].std(ddof=1))
        return Appraisal(float(totals[1].mean()), float(totals[2].mean()), gain)
