"""Run the estimators in order, and gather what they find."""

from dataclasses import dataclass, replace

import numpy as np

from app.engines.portfolio.options import PortfolioOptions
from workers.jobs.portfolio.fitting.paper.effects import Effects
from workers.jobs.portfolio.fitting.paper.response_shape import Shape, examine_shape
from workers.jobs.portfolio.fitting.paper.terms import Terms, build_terms, lever_source, require_fit_for_use
from workers.jobs.portfolio.history import History
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.numerics.threads import Progress, together, within
from workers.solvers.portfolio.backtest import Backtest, periods_to_hold_out
from workers.solvers.portfolio.paper.estimation import gmm
from workers.solvers.portfolio.paper.estimation.backtest import backtest
from workers.solvers.portfolio.paper.estimation.beliefs import Beliefs
from workers.solvers.portfolio.paper.estimation.churn import Hazard, fit_hazard, survival_weights
from workers.solvers.portfolio.paper.estimation.customers import CustomerFit, fit_customers, group_means
from workers.solvers.portfolio.paper.estimation.floor import Floor, find_floor, latent_beliefs
from workers.solvers.portfolio.paper.estimation.shocks import allow_for_common_shocks


@dataclass(frozen=True)
class Findings:
    options: PortfolioOptions
    history: History
    gmm: gmm.Gmm
    linear: Beliefs
    """The GMM estimates, before any floor or lift test."""
    effects: Effects
    customers: CustomerFit
    floor: Floor
    hazard: Hazard | None
    backtest: Backtest | None
    shape: Shape | None
    staying: Bools
    """(customers,) those whom a plan covers; the next three are per customer too."""
    state: Floats
    stale: Bools
    mean_value: Floats

    @property
    def terms(self) -> Terms:
        return self.effects.terms

    def usable(self, lever: str) -> bool:
        """Whether a plan may set it: more mass spend must raise value, and a higher price must cut it."""
        effect = self.effects.average(lever)
        expected_sign = 1 if lever == "mass" else -self.options.price_power
        return effect is not None and effect.excludes_zero and effect.estimate * expected_sign > 0


def examine(history: History, options: PortfolioOptions, progress: Progress) -> Findings:
    require_fit_for_use(history, options)
    hazard, terms = _churn_and_terms(history, options, within(progress, 0.02, 0.08))
    design = terms.design
    fitted = gmm.estimate(design, options.steps, within(progress, 0.08, 0.5))
    linear = allow_for_common_shocks(design, fitted)
    if not linear.identifies(terms.named["persistence"]):
        raise SolverError(
            "Persistence is not identified: `value` does not move within customers apart from the other "
            "columns, or there are too few periods for `instrument_lags`. Add periods, or drop controls."
        )
    floor, beliefs, customers = latent_beliefs(
        design, fitted.solution, linear, find_floor(design, options.floor), within(progress, 0.5, 0.65)
    )
    state, stale = history.latest_values()
    staying = ~history.lifetimes.departed if history.lifetimes else np.ones(len(state), dtype=np.bool_)
    group, known = history.segments.group, ~np.isnan(state)
    state = np.where(known, state, group_means(np.nan_to_num(state), known.astype(np.float64), group))
    mean_value = np.where(known, history.rows.customer_means(history.value), state)
    members = np.bincount(group, staying).astype(np.float64)
    group_value = np.bincount(group, mean_value * staying) / np.maximum(members, 1)
    effects = Effects(terms, beliefs, history.segments.labels, members, group_value)
    shape = examine_shape(history, options, replace(effects, beliefs=linear), within(progress, 0.65, 0.66))
    for test in options.lift_tests:
        effects = effects.with_lift_test(test, options, floor.above)

    def own_fits() -> CustomerFit:
        if customers is None or options.lift_tests:
            return fit_customers(
                design, effects.beliefs.estimates, floor.binding, within(progress, 0.66, 0.7)
            )
        return customers

    fits, tested = together(own_fits, lambda: _backtest(terms, options, floor, within(progress, 0.7, 1)))
    return Findings(
        options,
        history,
        fitted,
        linear,
        effects,
        fits,
        floor,
        hazard,
        tested,
        shape,
        staying,
        state,
        stale,
        mean_value,
    )


def _churn_and_terms(
    history: History, options: PortfolioOptions, progress: Progress
) -> tuple[Hazard | None, Terms]:
    # The terms come first because they refuse, at once, options that are too large.
    terms, lifetimes = build_terms(history, options), history.lifetimes
    if lifetimes is None:
        return None, terms
    response = lever_source(history, options, "effort")
    hazard = fit_hazard(history.value, response, lifetimes.at_risk, lifetimes.leaves, progress)
    if hazard is None:
        return None, terms
    weights = survival_weights(history.rows, history.value, response, hazard)
    return hazard, replace(terms, design=replace(terms.design, weights=weights))


def _backtest(terms: Terms, options: PortfolioOptions, floor: Floor, progress: Progress) -> Backtest | None:
    periods = len(terms.design.rows.periods)
    held_out = options.backtest_periods or periods_to_hold_out(periods)
    if held_out >= periods:
        return None
    try:
        return backtest(
            terms.design,
            options.steps,
            held_out,
            terms.regressor["persistence"],
            floor.binding,
            lambda fraction, _: progress(fraction, "backtesting"),
        )
    except SolverError:
        return None  # The periods that remain cannot support a fit, which a check reports.
