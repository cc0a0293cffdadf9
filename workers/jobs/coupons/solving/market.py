"""What a scenario starts from: the model's demand at today's prices, with owners and households."""

from collections.abc import Iterator

import numpy as np

from app.engines.coupons.model import CouponsModelResult
from app.engines.coupons.results import CouponsBrandUsed
from app.engines.coupons.settings import CouponsBrand, CouponsSettings, owners_of
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Check
from workers.jobs.contract import JobContext, Model
from workers.jobs.coupons.fitting.checks import name_segments, unclear_segments
from workers.jobs.coupons.solving.audience import Audience
from workers.jobs.coupons.stored import Facts, tastes_at
from workers.solvers.coupons.planning.market import Tastes
from workers.solvers.numerics.arrays import Bools, Floats


class Situation:
    """Arrays are by brand, and NaN where neither the settings nor the model give a value."""

    def __init__(self, model: Model, settings: CouponsSettings, context: JobContext) -> None:
        self.model, self.settings = model, settings
        self.result: CouponsModelResult = model.result
        self.facts = Facts.model_validate(model.data) if model.options else None
        self.brands = self.result.brands
        owner_names = owners_of(settings, self.brands)
        self.owners = list(dict.fromkeys(owner_names))
        self.owner = np.array([self.owners.index(name) for name in owner_names])

        listed, means = {brand.name: brand for brand in settings.brands}, self.result.mean_prices or {}
        if self.by_households and self.facts and self.facts.median_prices:
            # Like the covariates and a price that the user gives, these are for a week with no promotion.
            means = dict(zip(self.brands, self.facts.median_prices, strict=True))
        given = [
            listed.get(name) or CouponsBrand.model_construct(name=name, owner=name) for name in self.brands
        ]
        self._prices = np.array([brand.price or means.get(brand.name) for brand in given], dtype=np.float64)
        self.wholesale = np.array([brand.wholesale_price for brand in given], dtype=np.float64)
        self.costs = np.array([brand.unit_cost for brand in given], dtype=np.float64)
        self.covariates = self._todays_covariates(given)

        self.audience = Audience(model, settings, context)
        self.tastes = self._tastes(self.audience.mixture.coefficients)
        sensitivity = -np.array([segment.price for segment in self.result.segments])
        self.bounded = np.flatnonzero(self.tastes.sensitivity > sensitivity).tolist()

    @property
    def prices(self) -> Floats:
        if missing := self.named(~(self._prices > 0)):
            raise InvalidInputError(
                f"This scenario needs today's shelf prices. In `brands`, give `price` for {missing}."
            )
        return self._prices

    @property
    def by_households(self) -> bool:
        return self.result.tastes == "households" and self.settings.goal == "campaign"

    def named(self, brands: Bools) -> str:
        return ", ".join(self.brands[j] for j in np.flatnonzero(brands))

    def unclear(self) -> list[int]:
        """The segments whose price coefficient is not clearly negative, unless the user has bounded it."""
        return [] if self.settings.min_price_sensitivity else unclear_segments(self.result)

    def drawn_tastes(self, draws: int) -> Iterator[Tastes]:
        """Tastes under the coefficients' sampling error; none for supplied parameters."""
        if self.facts is None:
            return
        coefficients = self.audience.mixture.coefficients
        noise = self.model.table("_noise")["value"].to_numpy().reshape(coefficients.size, -1)
        for normals in np.random.default_rng(self.settings.seed).standard_normal((draws, noise.shape[1])):
            yield self._tastes(coefficients + (noise @ normals).reshape(coefficients.shape))

    def brands_used(self, wholesale: Floats, costs: Floats, assumed: bool = False) -> list[CouponsBrandUsed]:
        """`assumed`: the costs that the settings lack are placeholders, not recovered."""
        filled = np.isnan(self.costs) & ~np.isnan(costs)
        amounts = [
            [None if np.isnan(value) else value for value in each]
            for each in (self._prices, wholesale, costs)
        ]
        return [
            CouponsBrandUsed(
                name=name,
                owner=self.owners[self.owner[j]],
                price=amounts[0][j],
                wholesale_price=amounts[1][j],
                unit_cost=amounts[2][j],
                cost_recovered=bool(filled[j]) and not assumed,
                cost_assumed=bool(filled[j]) and assumed,
            )
            for j, name in enumerate(self.brands)
        ]

    def assumption_checks(self) -> Iterator[Check]:
        if self.result.tastes == "households" and not self.by_households:
            message = (
                "The equilibrium uses the segments, which know no loyalty and forecast this panel less well."
            )
            yield Check(name="segments", status="warn", message=message)
        if (share := self.settings.category_share) is not None:
            message = (
                f"Every segment is assumed to buy in the category on {100 * share:.3g}% of trips"
                f"{', in place of the rates in the model' if self.result.outside_option else ''}. "
                "This drives the answer: try other values of `category_share`."
            )
            yield Check(name="outside_option", status="warn", message=message)
        elif not self.result.outside_option:
            message = (
                "The model has no outside option, so gains count brand switching only, and amounts are for "
                "one purchase by every household. Give `category_share` to count extra purchases too."
            )
            yield Check(name="outside_option", status="warn", message=message)
        if self.by_households:
            return
        if self.bounded:
            message = (
                f"As asked, the price coefficient is set to {-self.tastes.sensitivity.min():g} in "
                f"{name_segments(self.result, self.bounded)}. That is an assumption, not an estimate."
            )
            yield Check(name="price_bound", status="warn", message=message)
        if unclear := [k for k in unclear_segments(self.result) if k not in self.bounded]:
            message = (
                f"The price coefficient is not clearly negative in {name_segments(self.result, unclear)}, "
                "so what coupons do there is uncertain."
            )
            yield Check(name="price_coefficients", status="warn", message=message)

    def _todays_covariates(self, given: list[CouponsBrand]) -> Floats:
        names: list[str] = self.model.options.covariates if self.model.options else []
        levels = np.array(self.facts.typical_covariates if self.facts else [[] for _ in given])
        for row, brand in zip(levels, given, strict=True):
            for name, level in brand.covariates.items():
                if name not in names:
                    raise InvalidInputError(
                        f"The model has no covariate `{name}`. It has: {', '.join(names) or 'none'}."
                    )
                row[names.index(name)] = level
        return levels

    def _tastes(self, coefficients: Floats) -> Tastes:
        tastes = tastes_at(coefficients, self.covariates, self.result.outside_option)
        least = self.settings.min_price_sensitivity
        if least and (tastes.sensitivity < least).any():
            tastes = tastes.with_sensitivity(np.maximum(tastes.sensitivity, least), self.prices)
        if self.settings.category_share is not None:
            tastes = tastes.with_category_share(self.settings.category_share, self.prices)
        return tastes
