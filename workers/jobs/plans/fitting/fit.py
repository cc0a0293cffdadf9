"""Fit a `usage` panel, test the fit, and store it."""

from dataclasses import asdict
from typing import cast

import numpy as np
import polars as pl

from app.engines.plans.menu import MAX_PLANS
from app.engines.plans.model import (
    Forecaster,
    PlansBacktest,
    PlansCoverage,
    PlansDynamics,
    PlansHeterogeneity,
    PlansModelResult,
    PlansOptions,
    PlansPriceResponse,
)
from app.panels.table import Panel
from app.vocabulary.wording import counted
from workers.jobs.contract import JobContext, Outcome
from workers.jobs.plans import menus, stored
from workers.jobs.plans.fitting import checks
from workers.jobs.plans.fitting.panel import read_history
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.threads import within
from workers.solvers.plans import cycles
from workers.solvers.plans.cycles import History
from workers.solvers.plans.day import E
from workers.solvers.plans.estimation import evidence, shrinkage, trend
from workers.solvers.plans.estimation.backtest import Backtest, backtest
from workers.solvers.plans.estimation.estimate import Estimate, Method, estimate
from workers.solvers.plans.estimation.groups import THIN_DAYS, Groups

_USUAL_CYCLE = 30
_MEDIAN_VARIANCE = np.pi / 2  # of a median, over that of a mean


def fit(panel: Panel, options: PlansOptions, context: JobContext) -> Outcome:
    context.progress(0, "cutting billing cycles")
    history, customers = read_history(panel.frame, options)
    if (positive := int(history.tallies[:, cycles.POSITIVE].sum())) < THIN_DAYS:
        raise SolverError(
            f"Only {counted(positive, 'day')} with usage can be fitted, and {THIN_DAYS} are needed. "
            "Add history, and check that `overage_price` is blank only where usage cannot pass the quota."
        )
    fit_of, method = _fit_of_customer(customers, options), _method(options)
    groups = Groups.of(history, np.arange(len(history.customer)), fit_of)
    found = estimate(groups, method, within(context.progress, 0.05, 0.75))

    context.progress(0.75, "testing whether customers differ")
    differences = evidence.heterogeneity(history, fit_of if options.level == "segment" else fit_of * 0)
    today = menus.panel_menu(customers)
    menu = menus.terms_of(today, _USUAL_CYCLE) if 1 < len(today) <= menus.MAX_IMPLIED_PLANS else None
    variation, whole = evidence.cycle_variation(history), np.flatnonzero(history.whole)
    independent = max(variation, found.dispersion) < checks.MUCH_DISPERSION
    dynamics = None
    if len(whole):
        dynamics = trend.fit_dynamics(
            trend.cycles_of(history, whole, history.customer[whole], customers.height)
        )
    tested = backtest(
        history,
        fit_of,
        method,
        menu,
        independent,
        dynamics,
        lambda share, _: context.progress(0.8 + share / 5, "backtesting"),
    )

    errors = _typical_errors(found)
    share = np.append(np.full(len(stored.SUMS), np.median(found.reward_share)), [1, 1])
    result = PlansModelResult(
        summary="",
        customers=customers.height,
        fits=groups.count,
        coefficients=stored.described(stored.parameters_of(found.habits), _optional(errors * share)),
        sums=stored.described(found.habits, _optional(errors[: E + 1])),
        menu=today if len(today) <= MAX_PLANS else [],
        shrunk=found.shrunk,
        dispersion=found.dispersion,
        cycle_variation=variation,
        forecast=_forecaster(options, tested, dynamics is not None),
        dynamics=dynamics
        and PlansDynamics(**{name: getattr(dynamics, name) for name in PlansDynamics.model_fields}),
        coverage=_coverage(history),
        heterogeneity=differences
        and PlansHeterogeneity(**asdict(differences), customers_differ=differences.p < evidence.DIFFER_BELOW),
        price_response=PlansPriceResponse(
            **(
                asdict(found.response)
                if found.response
                else {"found": False, "effect": None, "std_error": None}
            ),
            not_identified=np.count_nonzero(~groups.identified[fit_of]),
            at_zero=np.count_nonzero(found.habits[fit_of, E] == 0),
        ),
        backtest=tested and PlansBacktest.model_validate(asdict(tested)),
    )
    review = checks.Review(options, result, groups, found, np.bincount(fit_of))
    result.summary = review.summary()
    tables = _tables(history, customers, groups, found, fit_of, options)
    return Outcome(result, review.checks(), tables, {"dynamics": asdict(dynamics)} if dynamics else {})


def _forecaster(options: PlansOptions, tested: Backtest | None, has_cycles: bool) -> Forecaster:
    if options.forecast == "auto":
        return cast(Forecaster, tested.winner) if tested else "model"
    if options.forecast == "paper":
        return "model"
    if not has_cycles:
        raise SolverError(
            f"`forecast` `{options.forecast}` needs a whole billing cycle. Add history, or leave it out."
        )
    return options.forecast


def _fit_of_customer(customers: pl.DataFrame, options: PlansOptions) -> Ints:
    """Customers with no segment make one of their own."""
    if options.level == "segment":
        return np.asarray(customers["segment"].fill_null("").rank("dense").to_numpy() - 1, np.int64)
    return (
        np.arange(customers.height) if options.level == "customer" else np.zeros(customers.height, np.int64)
    )


def _method(options: PlansOptions) -> Method:
    reference, penalty = options.reference, options.penalty
    shape = (*stored.SUMS, "zero_probability")
    prior = [getattr(penalty.prior, name) if penalty else None for name in (*stored.SUMS, "kappa")]
    return Method(
        shrink=options.shrinkage and options.level == "customer",
        reference=np.array([getattr(reference, name) for name in shape]) if reference else None,
        sensitivity=options.price_sensitivity,
        prior=np.array(prior, dtype=float),
        l1=penalty.l1 if penalty else 0.0,
        l2=penalty.l2 if penalty else 0.0,
    )


def _optional(values: Floats) -> list[float | None]:
    return [float(value) if np.isfinite(value) else None for value in values]


def _typical_errors(found: Estimate) -> Floats:
    """Of the median fit's sums, kappa and v. Shrinkage narrows the fits, so their own noise is added back."""
    errors = np.full(found.errors.shape[1], np.nan)
    for column in range(len(errors)):
        free = np.isfinite(found.errors[:, column])
        own = found.own_errors[free & np.isfinite(found.own_errors[:, column]), column]
        if free.mean() < 0.5 or not len(own):
            continue
        spread = shrinkage.robust_spread(found.habits[:, column])
        count = min(len(own), shrinkage.MAX_CUSTOMERS) if found.shrunk else len(own)
        errors[column] = np.sqrt((_MEDIAN_VARIANCE * spread**2 + np.median(own) ** 2) / count)
    return errors


def _coverage(history: History) -> PlansCoverage:
    tallies, days = history.tallies.sum(axis=0), len(history.days.usage)
    return PlansCoverage(
        days=days,
        days_fitted=tallies[cycles.POSITIVE] + tallies[cycles.ZEROS],
        cycles=len(history.whole),
        part_cycles=np.count_nonzero(~history.whole),
        missing_cycles=history.missing_cycles,
        missing_days=history.length.sum() - days,
        days_after_gaps=tallies[cycles.AFTER_GAP],
        days_at_cap=tallies[cycles.AT_CAP],
        days_over_cap=tallies[cycles.OVER_CAP],
    )


def _tables(
    history: History,
    customers: pl.DataFrame,
    groups: Groups,
    found: Estimate,
    fit_of: Ints,
    options: PlansOptions,
) -> dict[str, pl.DataFrame]:
    errors = found.errors.copy()
    errors[:, : E + 1] *= found.reward_share[:, None]
    fits = stored.frame_of(
        dict(zip(stored.PARAMETERS, stored.parameters_of(found.habits).T, strict=True))
        | {f"{name}_std_error": column for name, column in zip(stored.COEFFICIENTS, errors.T, strict=True)}
    ).with_columns(
        days_of_use=groups.positive.astype(np.int64),
        eta_identified=groups.identified,
        heavy_tailed=found.heavy_tailed,
        converged=found.converged,
    )
    tables = {
        "customers": customers.select(list(stored.LABELS)).hstack(fits[fit_of]),
        "cycles": pl.DataFrame(
            {
                "customer": customers["customer"].gather(history.customer),
                "cycle_start": history.opened.astype("M8[D]"),
                "days": history.length,
                "known_days": history.known_days,
                "usage": np.where(history.whole, history.total, history.tallies[:, cycles.TOTAL]),
                "whole": history.whole,
            }
        ),
    }
    if options.level == "segment":
        names = customers["segment"].gather(np.unique(fit_of, return_index=True)[1])
        tables["segments"] = pl.DataFrame({"segment": names, "customers": np.bincount(fit_of)}).hstack(fits)
    return tables
