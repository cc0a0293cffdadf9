"""Fit a brand model to a panel."""

from typing import Any

import numpy as np
import polars as pl
from pydantic import ValidationError
from scipy.special import logsumexp, stdtrit

from app.engines.brand.model import (
    BrandEquityPath,
    BrandErrors,
    BrandEstimate,
    BrandFitReport,
    BrandModelResult,
    BrandOptions,
)
from app.engines.brand.parameters import BrandParameters
from app.panels.table import Panel
from app.vocabulary.schema import invalid_fields
from app.vocabulary.wording import counted
from workers.jobs.brand.economics import elasticities, with_costs
from workers.jobs.brand.fitting.calendar import Fitted, fit_on_calendar
from workers.jobs.brand.fitting.checks import fit_checks
from workers.jobs.brand.fitting.panel import Stores, lay_out
from workers.jobs.brand.stored import LEVERS, History
from workers.jobs.contract import JobContext, Outcome
from workers.jobs.wording import listed
from workers.solvers.brand.estimation.estimate import Estimate, estimate
from workers.solvers.brand.estimation.sales import Specification
from workers.solvers.brand.estimation.shapes import sustained
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats

HISTORY_PERIODS = 120
SHARED = (
    "price_coefficient",
    "promotion_coefficient",
    "carryover",
    "equity_sd",
    "demand_shock_sd",
    "price_sd",
    "promotion_sd",
)
OWN = ("intercept", "advertising_effect", "promotion_equity_effect")


def fit(panel: Panel, options: BrandOptions, context: JobContext) -> Outcome:
    stores = lay_out(panel, options)
    if options.approach == "paper":
        fitted = Fitted(stores, estimate(stores.sales, specification(options), context.progress))
    else:
        fitted = fit_on_calendar(stores, options, specification(options), context.progress)
    stores, found = fitted.stores, fitted.estimate
    weights = stores.sizes / stores.sizes.sum()
    # Small shares grow exponentially with utility, so this is the store effect that keeps total sales.
    offset = logsumexp(found.store_effects, axis=0, b=weights[:, None])
    filtered, smoothed = (np.tensordot(weights, paths, 1) for paths in (found.filtered, found.smoothed))
    parameters = _parameters(fitted, offset, filtered[:, -1])
    coefficients = _coefficients(fitted, parameters, options)
    checks = fit_checks(stores, found, options, parameters, coefficients)
    costed, assumptions = with_costs(parameters, stores.brands)
    lasts = next(check for check in checks if check.name == "carryover")
    report = _report(stores, found, options)
    result = BrandModelResult(
        summary=f"Fitted {listed(stores.brands)} in {counted(report.stores, 'store')} over "
        f"{counted(report.periods, 'period')}. The mean price elasticity is "
        f"{report.mean_price_elasticity:.2f}. {lasts.message}",
        parameters=parameters,
        budget_scope=stores.scope,
        std_errors=BrandErrors.model_validate(_shaped(stores, found.errors)),
        coefficients=coefficients,
        elasticities=elasticities(costed),
        assumptions=assumptions,
        periods=stores.periods,
        equity_paths=[
            BrandEquityPath(brand=name, filtered=filtered[j].tolist(), smoothed=smoothed[j].tolist())
            for j, name in enumerate(stores.brands)
        ],
        fit=report,
    )
    history = _history(stores, found, smoothed)
    return Outcome(result, checks, _tables(stores, found, offset), history.model_dump(mode="json"))


def specification(options: BrandOptions) -> Specification:
    return Specification(
        method=options.method,
        random=tuple(options.random),
        dynamics=options.dynamics,
        store_effects=options.store_effects,
        instruments_by_brand=options.instruments_by_brand,
        instrument_lags=options.instrument_lags,
        rival_instruments=options.rival_instruments,
        clustered=options.std_errors == "clustered",
        fixed=options.fixed.model_dump(exclude_none=True),
        nodes=options.nodes,
        starts=options.starts,
        seed=options.seed,
    )


def _plain(numbers: Floats) -> Any:
    """Nested lists, with None for what is not finite."""
    return np.where(np.isfinite(numbers), np.asarray(numbers, dtype=object), np.array(None)).tolist()


def _shaped(stores: Stores, quantities: dict[str, Floats]) -> dict[str, Any]:
    """Estimates, or their errors, in the shape of `parameters`."""
    shaped = {name: _plain(quantities[name]) for name in (*SHARED, "season_effects")}
    shaped["taste_covariance"] = _plain(quantities["taste_covariance"]) or None
    shaped["brands"] = [
        {"name": name} | {field: _plain(quantities[field][j]) for field in OWN}
        for j, name in enumerate(stores.brands)
    ]
    return shaped


def _parameters(fitted: Fitted, offset: Floats, latest: Floats) -> BrandParameters:
    stores, found, periods = fitted.stores, fitted.estimate, len(fitted.stores.periods)
    shaped = _shaped(stores, found.values | {"intercept": found.values["intercept"] + offset})
    recent = {
        name: stores.mean(name, stores.year)
        for name in ("price", "wholesale_price", "unit_cost", *LEVERS)
        if name in stores.columns
    }
    for j, brand in enumerate(shaped["brands"]):
        brand |= {name: float(means[j]) for name, means in recent.items()}
        brand["wholesale_price"] = brand.get("wholesale_price") or None
        brand["equity"] = float(found.values["carryover"] * latest[j]) + 0.0
    shaped |= {
        "market_size": stores.market_size,
        "advertising_unit": stores.advertising_unit,
        "periods_per_year": stores.periods_per_year,
        "quarter": int(stores.quarters[periods]) + 1,
    }
    if fitted.coming is not None:
        label = stores.timetable.calendar.label
        shaped["calendar"] = [
            {
                "period": label(stores.first + index),
                "quarter": int(stores.quarters[index]) + 1,
                "effects": effects,
            }
            for index, effects in enumerate(fitted.coming.tolist(), periods)
        ]
    try:
        return BrandParameters.model_validate(shaped)
    except ValidationError as error:
        raise SolverError(
            f"The estimates are too extreme to use ({invalid_fields(error.errors())}). "
            "Look for columns that barely vary or are in the wrong units."
        ) from None


def _coefficients(
    fitted: Fitted, parameters: BrandParameters, options: BrandOptions
) -> dict[str, BrandEstimate]:
    stores, found = fitted.stores, fitted.estimate
    clusters = stores.periods_with_sales if options.std_errors == "clustered" else stores.sales.rows
    critical = float(stdtrit(max(clusters - 1, 1), 0.975))
    values = found.values | {"intercept": np.array([brand.intercept for brand in parameters.brands])}

    def described(name: str, index: tuple[int, ...] = ()) -> BrandEstimate:
        value, error = float(values[name][index]), _plain(found.errors[name][index])
        low, high = (None, None) if error is None else (value - critical * error, value + critical * error)
        return BrandEstimate(estimate=value, std_error=error, low=low, high=high)

    coefficients = {name: described(name) for name in SHARED}
    for name in (*OWN, "promotion_total"):
        coefficients |= {f"{name}[{brand}]": described(name, (j,)) for j, brand in enumerate(stores.brands)}
    for kind, index in found.terms:
        if kind == "season" and index is not None:
            coefficients[f"season_effects[{index + 1}]"] = described("season_effects", (index,))
        elif kind == "control":
            coefficients["price_control"] = described("price_control")
    for name, value, error in fitted.effects:
        reach = critical * error
        coefficients[name] = BrandEstimate(
            estimate=value, std_error=error, low=value - reach, high=value + reach
        )
    return coefficients


def _report(stores: Stores, found: Estimate, options: BrandOptions) -> BrandFitReport:
    return BrandFitReport(
        stores=len(stores.names),
        periods=stores.periods_with_sales,
        rows=stores.sales.rows,
        instruments=stores.instruments,
        log_likelihood=found.objective if options.method == "likelihood" else None,
        objective=found.objective if options.method == "gmm" else None,
        first_stage_f=found.first_stage.strength if found.first_stage else None,
        mean_price_elasticity=found.mean_price_elasticity,
        converged=found.search.converged,
        starts=found.search.starts,
        starts_agreeing=found.search.starts_agreeing,
    )


def _history(stores: Stores, found: Estimate, smoothed: Floats) -> History:
    values, sales = found.values, stores.sales
    first = smoothed[:, 0] - values["advertising_effect"] * sales.advertising[..., 0].mean(axis=0)
    first -= values["promotion_equity_effect"] * sales.promotion[..., 0].mean(axis=0)
    states = np.vstack([first, values["carryover"] * smoothed.T[:-1]])
    brands, terms = range(sales.n_brands), found.terms
    promotion_term = "promotion_equity" if values["carryover"] else "promotion"
    return History(
        equity=states[-HISTORY_PERIODS:].tolist(),
        quarters=stores.quarters[: len(stores.periods)][-HISTORY_PERIODS:].tolist(),
        mean={lever: stores.mean(lever, HISTORY_PERIODS).tolist() for lever in LEVERS},
        highest={lever: np.nanmax(stores.columns[lever], axis=(0, 2)).tolist() for lever in LEVERS},
        least_advertising=np.nanmin(stores.columns["advertising"], axis=(0, 2)).tolist(),
        sustained=sustained(
            np.expm1(sales.advertising) * stores.advertising_unit, float(values["carryover"])
        ).tolist(),
        unmeasured={
            "advertising": [("advertising", j) not in terms for j in brands],
            "promotion": [not {(promotion_term, j), (promotion_term, None)} & {*terms} for j in brands],
        },
        draws={
            "carryover": np.clip(found.draws["carryover"], 0, 0.99)[:, None].tolist(),
            "advertising_effect": found.draws["advertising_effect"].tolist(),
            "promotion_now": found.draws["promotion_total"].tolist(),
            "promotion_next": found.draws["promotion_next"].tolist(),
        }
        | ({"shape": found.draws["shape"].tolist()} if "shape" in found.draws else {}),
    )


def _tables(stores: Stores, found: Estimate, offset: Floats) -> dict[str, pl.DataFrame]:
    store, brand, period = np.nonzero(stores.sales.seen)
    equity = {
        "store": pl.Series(stores.names).gather(store),
        "brand": pl.Series(stores.brands).gather(brand),
        "period": pl.Series(stores.periods).gather(period),
        "filtered": found.filtered[stores.sales.seen],
        "smoothed": found.smoothed[stores.sales.seen],
        "store_effect": (found.store_effects - offset)[store, brand],
        "mean_utility": found.mean_utilities[stores.sales.seen],
    }
    return {"equity": pl.DataFrame(equity)}
