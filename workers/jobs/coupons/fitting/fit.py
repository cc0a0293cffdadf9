"""Fit the latent-class logit to a `purchases` panel."""

import math
from collections.abc import Iterable
from dataclasses import asdict

import numpy as np
import polars as pl

from app.engines.coupons.model import (
    MAX_BRANDS,
    CouponsCandidate,
    CouponsFirstStage,
    CouponsHeldOut,
    CouponsHouseholdModel,
    CouponsModelResult,
    CouponsOptions,
    CouponsSegment,
    CouponsStandardErrors,
)
from app.engines.coupons.panel import odd_prices
from app.panels.table import Panel
from app.vocabulary.errors import InvalidInputError
from workers.jobs.contract import JobContext, Outcome
from workers.jobs.coupons.fitting.checks import clearly_negative, fit_checks
from workers.jobs.coupons.fitting.households import learn_tastes
from workers.jobs.coupons.fitting.panel import fit_first_stage, numbers, read_histories, with_control
from workers.jobs.coupons.stored import POPULATION, Facts, membership_table, tastes_at
from workers.solvers.coupons.estimation.control import FirstStage, control_errors
from workers.solvers.coupons.estimation.estimate import Estimator, Fit, Search
from workers.solvers.coupons.estimation.likelihood import membership
from workers.solvers.coupons.estimation.trips import Trips
from workers.solvers.coupons.planning.market import Households
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import within

_UNDECLARED = "Mark the brand that was bought, or set the option `no_purchase_trips` if nothing was."


def fit(panel: Panel, options: CouponsOptions, context: JobContext) -> Outcome:
    frame, brands = panel.frame, _brands(panel.frame)
    histories = read_histories(
        frame,
        brands,
        options.covariates,
        None if options.no_purchase_trips or panel.layout.has_no_purchase_rows else _UNDECLARED,
    )
    trips, stage = histories.trips, None
    base = _base_brand(trips, brands, options)
    if options.instruments:
        context.progress(0.02, "regressing price on the instruments")
        stage = fit_first_stage(frame, trips, options.covariates, options.instruments)
        trips = with_control(trips, stage.intercepts, stage.slopes, numbers(frame, options.instruments))

    context.progress(0.05, "fitting 1 segment")
    names = [*(f"brand {name}" for name in brands), *(f"`{name}`" for name in ("price", *options.covariates))]
    search = Search(options.starts, options.search_customers, options.max_iterations, options.seed)

    def moves() -> Iterable[Floats]:
        if stage is None:
            return ()
        return control_errors(stage, trips.brand, numbers(frame, [*options.covariates, *options.instruments]))

    estimator = Estimator(
        trips, base, names + ["the price residual"] * bool(stage), search, context.progress, moves
    )
    searching = within(context.progress, 0.1, 0.5)
    if options.segments == "auto":
        fits = estimator.fit_while_bic_falls(options.max_segments, searching)
    else:
        fits = [estimator.fit(options.segments, searching)]
    best = min(fits, key=lambda each: (not each.summit.converged, each.bic))

    context.progress(0.5, "forecasting held-out trips")
    held_out = estimator.held_out(best)
    own = learn_tastes(trips, base, estimator.fit(1), best, options, within(context.progress, 0.55, 1))
    households = Households(membership(trips, best.mixture), np.ones(trips.households))
    facts, prices = _facts(frame, histories.trips, stage), trips.brand_means()[:, 0]
    shares = tastes_at(best.mixture.coefficients, np.array(facts.typical_covariates), trips.outside).shares(
        prices
    )
    result = CouponsModelResult(
        summary=_own_summary(own.report, trips) if own and own.used else _summary(best, trips),
        tastes="households" if own and own.used else "segments",
        households=own.report if own else None,
        brands=brands,
        segments=[_segment(best, k, options.covariates, shares[k]) for k in range(best.segments)],
        outside_option=trips.outside,
        customers=trips.households,
        trips=len(trips.start),
        base_brand=None if base is None else brands[base],
        mean_prices=dict(zip(brands, prices, strict=True)),
        log_likelihood=best.log_likelihood,
        parameter_count=best.parameters,
        bic=best.bic,
        converged=best.summit.converged,
        starts=best.starts,
        starts_reaching_best=best.starts_reaching_best,
        candidates=[_candidate(each, len(brands)) for each in fits],
        held_out=CouponsHeldOut(**asdict(held_out)) if held_out else None,
        first_stage=_first_stage(stage) if stage else None,
    )
    checks = fit_checks(result, options, trips.purchases(households.membership), odd_prices(frame))
    tables = {
        "membership": membership_table(histories.customers, households).with_columns(trips=trips.counts),
        "_noise": pl.DataFrame({"value": best.noise.ravel()}),
    }
    if own:
        checks.append(own.check)
        tables[POPULATION], facts.households = own.table, own.data
    return Outcome(result, checks, tables, facts.model_dump())


def _brands(frame: pl.DataFrame) -> list[str]:
    brands: list[str] = frame["brand"].unique().sort().to_list()
    if len(brands) > MAX_BRANDS:
        raise InvalidInputError(
            f"The panel has {len(brands):,} brands, and the limit is {MAX_BRANDS}. Merge or drop the "
            "smallest."
        )
    return brands


def _base_brand(trips: Trips, brands: list[str], options: CouponsOptions) -> int | None:
    if options.base_brand is not None and options.base_brand not in brands:
        raise InvalidInputError(f"`base_brand` must be one of the panel's brands: {', '.join(brands)}.")
    if not (bought := trips.brand[trips.chosen[trips.chosen >= 0]]).size:
        raise InvalidInputError("Nothing was bought on any trip. Check the column `chosen`.")
    if trips.outside:
        return None
    if len(trips.brand) == len(trips.start):
        raise InvalidInputError(
            "Every trip lists one brand, so no choice was made. Add a row, with its price, for each brand "
            "that was on offer and not bought."
        )
    return int(bought.max()) if options.base_brand is None else brands.index(options.base_brand)


def _facts(frame: pl.DataFrame, trips: Trips, stage: FirstStage | None) -> Facts:
    switches = [((column == 0) | (column == 1)).all() for column in trips.attributes.T[1:]]
    # Not the minimum, which one odd price would set.
    prices = (
        frame.group_by("brand")
        .agg(lowest=pl.col("price").quantile(0.01), median=pl.col("price").median())
        .sort("brand")
    )
    return Facts(
        typical_covariates=np.where(switches, 0.0, trips.brand_means()[:, 1:]).tolist(),
        lowest_prices=prices["lowest"].to_list(),
        median_prices=prices["median"].to_list(),
        first_stage_intercepts=stage.intercepts.tolist() if stage else None,
        first_stage_slopes=stage.slopes.tolist() if stage else None,
    )


def _segment(fit: Fit, k: int, covariates: list[str], brand_shares: Floats) -> CouponsSegment:
    def named(values: Floats) -> dict[str, object]:
        known, brands = [_known(value) for value in values], len(brand_shares)
        return {
            "intercepts": known[:brands],
            "price": known[brands],
            "covariates": dict(zip(covariates, known[brands + 1 :], strict=False)),
            "control": known[-1] if len(known) > brands + 1 + len(covariates) else None,
        }

    errors = CouponsStandardErrors.model_validate(
        named(fit.std_errors[k]) | {"share": _known(fit.share_errors[k])}
    )
    rest = {"share": fit.mixture.shares[k], "std_errors": errors, "brand_shares": brand_shares.tolist()}
    return CouponsSegment.model_validate(named(fit.mixture.coefficients[k]) | rest)


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def _candidate(fit: Fit, brands: int) -> CouponsCandidate:
    prices = zip(fit.mixture.coefficients[:, brands], fit.std_errors[:, brands], strict=True)
    return CouponsCandidate(
        segments=fit.segments,
        log_likelihood=fit.log_likelihood,
        bic=fit.bic,
        converged=fit.summit.converged,
        starts_reaching_best=fit.starts_reaching_best,
        prices_clearly_negative=all(clearly_negative(price, _known(error)) for price, error in prices),
    )


def _first_stage(stage: FirstStage) -> CouponsFirstStage:
    return CouponsFirstStage(f_statistic=stage.f_statistic, df=stage.df, rows=stage.rows)


def _summary(fit: Fit, trips: Trips) -> str:
    shares = ", ".join(f"{share:.0%}" for share in fit.mixture.shares)
    prices = ", ".join(f"{price:.3g}" for price in fit.mixture.coefficients[:, trips.brands])
    data = f"{trips.households:,} households on {len(trips.start):,} trips"
    if fit.segments == 1:
        return f"{data} form one segment, with price coefficient {prices}. All would get the same coupon."
    return (
        f"{data} fall into {fit.segments} segments ({shares}), with price coefficients {prices}. "
        "The more negative the coefficient, the more a coupon moves the segment."
    )


def _own_summary(report: CouponsHouseholdModel, trips: Trips) -> str:
    return (
        f"{trips.households:,} households on {len(trips.start):,} trips each have tastes of their own. "
        "The median "
        f"price coefficient is {report.price.estimate:.3g}, and having bought a brand last multiplies "
        "its odds by "
        f"{math.exp(report.loyalty.estimate):.2f}."
    )
