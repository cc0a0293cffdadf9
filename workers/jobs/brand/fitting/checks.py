"""Verdicts on a brand model."""

import numpy as np
from scipy.special import ndtr

from app.engines.brand.model import BrandEstimate, BrandOptions
from app.engines.brand.parameters import BrandParameters
from app.vocabulary.schema import Check
from workers.jobs.brand.fitting.panel import Stores
from workers.jobs.checks import Verdict, as_checks
from workers.jobs.wording import listed
from workers.solvers.brand.estimation.estimate import Estimate
from workers.solvers.brand.estimation.search import CARRYOVER_LIMITS
from workers.solvers.brand.estimation.seasonal import FOLLOWS
from workers.solvers.brand.planning.game import QUARTERS
from workers.solvers.numerics.seasons import seasonal_share

Coefficients = dict[str, BrandEstimate]

LITTLE_CARRYOVER = 0.15
WIDE_CARRYOVER = 0.5
WEAK_INSTRUMENTS = 10
SMALL_OUTSIDE_SHARE = 0.05
MANY_ZEROS = 0.25
FEW_PERIODS = 12
COLLINEAR_RATIO = 2.5
ROUGH_QUADRATURE = 0.01
MANY_PRICE_LOVERS = 0.1


def parameter_checks(parameters: BrandParameters) -> list[Check]:
    return as_checks({"price": _price(parameters), "advertising": _advertising(parameters, {})})


def fit_checks(
    stores: Stores,
    found: Estimate,
    options: BrandOptions,
    parameters: BrandParameters,
    coefficients: Coefficients,
) -> list[Check]:
    return as_checks(
        {
            "convergence": _convergence(found),
            "carryover": _carryover(found, options, coefficients["carryover"]),
            "promotion_effects": _promotion_effects(stores, coefficients) if options.dynamics else None,
            "advertising": _advertising(parameters, coefficients),
            "price": _price(parameters, coefficients["price_coefficient"]),
            "instruments": _instruments(stores, found),
            "inversion": _inversion(found),
            "heterogeneity": _heterogeneity(found, options),
            "outside_good": _outside_good(stores),
            "zero_sales": _zero_sales(stores),
            "periods": _periods(stores),
            "seasonal_spend": _seasonal_spend(stores, options),
        }
    )


def _convergence(found: Estimate) -> Verdict:
    search = found.search
    if not search.converged:
        return (
            "fail",
            "The search did not reach an optimum. Try more `starts`, or fewer `random` coefficients.",
        )
    if search.starts > 1 and search.starts_agreeing == 1:
        return "warn", f"Only 1 of {search.starts} starts reached the best fit. Try more `starts`."
    return "pass", f"{search.starts_agreeing} of {search.starts} starts reached the best fit."


def _carryover(found: Estimate, options: BrandOptions, carryover: BrandEstimate) -> Verdict:
    if not options.dynamics:
        return "pass", "The fit has no dynamics: advertising and promotion act only in their own period."
    if options.fixed.carryover is not None:
        return (
            "warn",
            f"Carryover was fixed at {carryover.estimate:.2f}; every long-term figure rests on that.",
        )
    value, within = carryover.estimate, found.carryover_within_stores
    advice = "Do not rely on long-term effects or forward-looking budgets."
    if value < LITTLE_CARRYOVER:
        return "warn", (
            f"This panel shows no lasting equity: carryover is {value:.2f}, near zero, so shocks to equity "
            f"and to demand cannot be told apart either. {advice}"
        )
    if within is not None and within < LITTLE_CARRYOVER:
        return "warn", (
            f"This panel shows no lasting equity: carryover of {value:.2f} falls to {within:.2f} once each "
            f"store may favour some brands for good (`store_effects`: `store_brand`). {advice}"
        )
    if value >= CARRYOVER_LIMITS[1] - 1e-4:
        return "fail", (
            f"Carryover ran to its limit of {value:.2f}, so it is not identified and long-term effects are "
            "unbounded. Try `store_effects`: `store_brand`, longer periods, or a `fixed` carryover."
        )
    if carryover.low is None or carryover.high is None:
        return "warn", f"Carryover is not identified: other values fit as well as {value:.2f}. {advice}"
    interval = f"{value:.2f} (95% interval {max(carryover.low, 0):.2f} to {min(carryover.high, 1):.2f})"
    if carryover.high - carryover.low > WIDE_CARRYOVER or carryover.low <= 0:
        return "warn", f"Carryover is barely identified, at {interval}. {advice}"
    if within is not None and within < value - WIDE_CARRYOVER / 2:
        return "warn", (
            f"Carryover is {interval}, but {within:.2f} once each store may favour some brands for good. "
            "Fit with `store_effects`: `store_brand`."
        )
    return "pass", f"Equity lasts: carryover per period is {interval}."


def _promotion_effects(stores: Stores, coefficients: Coefficients) -> Verdict:
    own = {name: coefficients[f"promotion_equity_effect[{name}]"] for name in stores.brands}
    if unmeasured := [name for name, effect in own.items() if effect.std_error is None]:
        return (
            "warn",
            f"Promotion varies too little to measure its effect on equity for {listed(unmeasured)}.",
        )
    totals = {name: coefficients[f"promotion_total[{name}]"] for name in stores.brands}
    direct = coefficients["promotion_coefficient"].std_error or 0
    blurred = direct > COLLINEAR_RATIO * max(total.std_error or 0 for total in totals.values())
    if blurred or coefficients["carryover"].estimate < LITTLE_CARRYOVER:
        sums = listed([f"{total.estimate:.3g} for {name}" for name, total in totals.items()])
        return "warn", (
            "Promotion's direct effect and its effect on equity are nearly collinear, and may be large with "
            f"opposite signs. Trust only their sum: {sums}."
        )
    return "pass", "Promotion's direct effect can be told apart from its effect on equity."


def _advertising(parameters: BrandParameters, coefficients: Coefficients) -> Verdict:
    effects = {b.name: coefficients.get(f"advertising_effect[{b.name}]") for b in parameters.brands}
    if unmeasured := [name for name, effect in effects.items() if effect and effect.std_error is None]:
        return "warn", f"Advertising varies too little to measure its effect for {listed(unmeasured)}."
    if useless := [brand.name for brand in parameters.brands if brand.advertising_effect <= 0]:
        return (
            "warn",
            f"Advertising adds no equity for {listed(useless)}, so the budget will be the least allowed.",
        )
    if unsure := [name for name, effect in effects.items() if effect and (effect.low or 0) <= 0]:
        return (
            "warn",
            f"Advertising's effect cannot be told from zero for {listed(unsure)}.",
        )
    return "pass", "Advertising adds to every brand's equity."


def _price(parameters: BrandParameters, estimate: BrandEstimate | None = None) -> Verdict:
    slope = parameters.price_coefficient
    if slope >= 0:
        return "fail" if estimate else "warn", (
            f"The price coefficient is {slope:.3g}: higher prices would not lower sales. Check the units of "
            "price and, for a fit, find an instrument that moves price but not demand."
        )
    if estimate and (estimate.high or 0) >= 0:
        return "warn", f"The price coefficient of {slope:.3g} cannot be told from zero."
    lovers = float(ndtr(slope / parameters.price_sd)) if parameters.price_sd else 0
    if lovers > MANY_PRICE_LOVERS:
        return "warn", f"`price_sd` is so large that {lovers:.0%} of shoppers would prefer higher prices."
    return "pass", "Higher prices lower sales."


def _instruments(stores: Stores, found: Estimate) -> Verdict:
    first, names = found.first_stage, listed([f"`{name}`" for name in stores.instruments])
    if first is None:
        return "warn", (
            "Too few instruments: price has none. If prices rise when demand is high, shoppers are "
            "more sensitive to price than estimated. Name a cost column in `instruments`."
        )
    if first.exact:
        return "warn", f"Price is an exact function of {names}, so it is in effect not instrumented."
    if first.strength < WEAK_INSTRUMENTS:
        return "warn", (
            f"The instruments ({names}) are weak: first-stage F is {first.strength:.1f}, below "
            f"{WEAK_INSTRUMENTS}. The price coefficient may be far off."
        )
    return "pass", f"The instruments ({names}) move price: first-stage F is {first.strength:,.0f}."


def _inversion(found: Estimate) -> Verdict:
    if not np.isfinite(found.quadrature_error):
        return (
            "fail",
            "The share inversion failed when tried with more nodes. Make fewer coefficients `random`.",
        )
    if found.quadrature_error > ROUGH_QUADRATURE:
        return "warn", (
            f"The share integral is rough: more nodes move a mean utility by {found.quadrature_error:.2g}. "
            "Raise `nodes`."
        )
    if failures := found.search.failed_inversions:
        return "warn", (
            f"The share inversion failed at {failures} trial points, which the search had to avoid; it "
            "succeeded at the estimates. Look for shares very near 0 or 1."
        )
    return "pass", "Mean utilities reproduce every share."


def _heterogeneity(found: Estimate, options: BrandOptions) -> Verdict | None:
    estimated = [name for name in options.random if getattr(options.fixed, f"{name}_sd", None) is None]
    if not estimated:
        return None
    if found.spread_on_limit:
        return "fail", "The spread over shoppers ran to its limit. Make fewer coefficients `random`."
    keys = {name: "taste_covariance" if name == "taste" else f"{name}_sd" for name in estimated}
    unsure = [
        f"`{name}`"
        for name, key in keys.items()
        if found.values[key].any() and not (np.abs(found.values[key]) > found.errors[key]).any()
    ]
    if unsure:
        return (
            "warn",
            f"The data say little about how shoppers differ in {listed(unsure)}. "
            "Take it out of `random`: other standard errors may be too small with it.",
        )
    if absent := [f"`{name}`" for name, key in keys.items() if not found.values[key].any()]:
        return "pass", f"Shoppers do not appear to differ in {listed(absent)}."
    return "pass", "The spread over shoppers is measured."


def _outside_good(stores: Stores) -> Verdict:
    smallest = 1 - stores.sales.shares.sum(axis=1).max()
    if smallest < SMALL_OUTSIDE_SHARE:
        return "warn", (
            f"In some store-period the brands leave only {smallest:.2%} of the market to the outside good, "
            "so the estimates hang on `market_size`. It should count shoppers who buy none of them."
        )
    return "pass", f"The outside good always has at least {smallest:.0%} of the market."


def _zero_sales(stores: Stores) -> Verdict:
    if not stores.unsold_rows:
        return "pass", "Every row has sales."
    part = stores.unsold_rows / (stores.unsold_rows + stores.sales.rows)
    return "fail" if part > MANY_ZEROS else "warn", (
        f"{stores.unsold_rows:,} rows ({part:.1%}) have zero sales and were treated as not on sale. If the "
        "brand was on the shelf, this understates its response: merge stores or use longer periods."
    )


def _seasonal_spend(stores: Stores, options: BrandOptions) -> Verdict | None:
    periods, sales = len(stores.periods), stores.sales
    if stores.year_is_assumed or stores.year < 2:
        return None
    if periods <= stores.year:
        return "warn", "The panel covers no more than a year, so spend cannot be told from the season."
    season = stores.timetable.season(stores.first + np.arange(periods))
    following = {
        f"the {lever} of {name} ({share:.0%})": share
        for lever, flows in (("advertising", sales.advertising), ("promotion", sales.promotion))
        for name, series in zip(stores.brands, flows.mean(axis=0), strict=True)
        if (share := seasonal_share(series, season)) > FOLLOWS
    }
    if not following:
        return "pass", "No brand's spend moves with the season."
    found = f"The time of year explains much of the variation in {listed(following)}."
    if not options.seasons or (options.approach == "paper" and stores.year > QUARTERS):
        return (
            "warn",
            f"{found} This fit may credit the season to it: fit with `approach` `calendar` and `seasons`.",
        )
    return "warn", f"{found} Its effect is measured only from departures from its usual pattern."


def _periods(stores: Stores) -> Verdict:
    if (count := stores.periods_with_sales) < FEW_PERIODS:
        return (
            "warn",
            f"With {count} periods, standard errors cannot allow well for shocks common to a period.",
        )
    if stores.year_is_assumed:
        return "warn", (
            "The panel has neither dates nor quarters, so its periods were taken to be quarters. "
            "If they are not, set `periods_per_year`."
        )
    if stores.year_is_guessed:
        return "warn", (
            f"The panel has no dates, and its sales repeat every {stores.year} periods, so that was "
            "taken to be a "
            "year. If it is not, set `periods_per_year`."
        )
    return "pass", f"The panel has {count} periods, {stores.periods_per_year:.3g} to a year."
