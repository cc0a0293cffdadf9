"""Turn a stored model and a scenario's settings into the solver's problem, or say why they do not fit."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import inf

import numpy as np
import polars as pl

from app.engines.portfolio.settings import PortfolioControl, PortfolioSettings
from app.panels.calendar import Calendar
from workers.jobs.portfolio.practice import usual_of
from workers.jobs.portfolio.solving.limits import do_not_contact, effort_limits, limits_of, segment_places
from workers.jobs.portfolio.stored import Customers, Facts, StoredModel
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats, Ints
from workers.solvers.numerics.threads import blocks, map_threads
from workers.solvers.portfolio.curves import (
    LINEAR,
    RESPONSES,
    SQRT,
    Curve,
    cost_of,
    response_to,
)
from workers.solvers.portfolio.learned.books import Singles
from workers.solvers.portfolio.paper.planning.noise import GAUSSIAN, Noise, residual_noise
from workers.solvers.portfolio.paper.planning.problem import (
    PEOPLE_IN_CACHE,
    PERSON,
    Mass,
    People,
    Price,
    Problem,
    Rules,
    make_people,
)

MAX_CUSTOMER_STATES = 2 * 10**8
_LARGEST_STATE = 1e18
_MODEL_COLUMNS = tuple(name for name in PERSON.names or () if name in Customers.__annotations__)


@dataclass(frozen=True)
class Setup:
    model: StoredModel
    settings: PortfolioSettings
    problem: Problem
    segments: list[str]
    group: Ints
    """Each customer's place in `segments`."""
    effort_limits: tuple[float, float]
    segment_limits: Floats
    """(segments, 2)"""
    not_contacted: Bools
    strangers: pl.Series
    """The ids in `do_not_contact` that the model has never seen."""
    has_mass: bool
    coming: Calendar
    """Starts at the coming period."""
    replay: Singles | None
    """(periods, customers): current practice, with NaN where a period is not known."""

    @property
    def direct(self) -> str:
        return self.model.facts.names.get("effort", "effort")

    @property
    def medium(self) -> str:
        return self.model.facts.names.get("mass", "mass")

    @cached_property
    def usual(self) -> Floats | None:
        """Each customer's mean effort under current practice."""
        return None if self.replay is None else usual_of(self.replay)

    @property
    def amounts_seen(self) -> list[float]:
        given = np.zeros(0) if self.replay is None else (some := self.replay[:, :50_000])[some > 0]
        typical = np.quantile(given, [0.1, 0.5, 0.8, 0.98], method="nearest") if len(given) else given
        return sorted({float(str(amount)) for amount in typical})

    @property
    def holds_mass(self) -> bool:
        return self.has_mass and not self.model.facts.mass_usable


def prepare(
    model: StoredModel, settings: PortfolioSettings, coming: Calendar, replay: Singles | None
) -> Setup:
    facts, customers = model.facts, model.customers
    _require_solvable(model, settings)
    rules = Rules(
        persistence=float(facts.persistence),
        discount=float(settings.discount),
        effort=_curve(facts, settings.effort),
        floor=-inf if facts.floor is None else float(facts.floor),
        share=float(settings.effort.max_share_of_state or inf),
        churns=facts.has_churn,
        states=settings.grid.states,
        knots=settings.grid.knots,
        policy_iteration=settings.method == "policy_iteration",
    )
    segments, group = segment_places(customers.segment)
    menu = np.unique(np.array(settings.effort.menu or [], np.float64))
    limits, segment_limits = effort_limits(
        settings.effort, settings, facts.effort_range, rules.effort, menu, segments
    )
    if facts.response == "log" and segment_limits.min() <= 0:
        raise SolverError("The `log` response is undefined at an effort of 0. Give an `effort.min` above 0.")
    known = pl.concat([customers.customer, model.departed])
    not_contacted, strangers = do_not_contact(customers.customer, known, settings.do_not_contact)
    if facts.response == "log" and not_contacted.any():
        raise SolverError(
            "`do_not_contact` needs an effort of 0, where the `log` response is undefined. Use `log1p`."
        )
    people = _people(model, settings)
    people["least"], people["most"] = np.where(not_contacted, 0, segment_limits[group].T)
    has_mass = facts.mass_range is not None or bool(customers.mass.any())
    problem = Problem(
        people=people,
        rules=rules,
        price=_price(model, settings),
        mass=_mass(facts, settings) if has_mass else _no_mass(settings),
        menu=menu,
        budget=inf if settings.budget is None else float(settings.budget),
        noise=_noise(facts, settings),
        nadaraya_watson=settings.coupling == "nadaraya_watson",
        tolerance=settings.tolerance,
        max_iterations=settings.max_iterations,
        seed=settings.seed,
    )
    _require_bounded(problem)
    _require_rising_costs(problem, settings)
    setup = Setup(
        model,
        settings,
        problem,
        segments,
        group,
        limits,
        segment_limits,
        not_contacted,
        strangers,
        has_mass,
        coming,
        replay,
    )
    _require_affordable(setup)
    return setup


def under(
    model: StoredModel, original: StoredModel, settings: PortfolioSettings, problem: Problem
) -> Problem:
    """The `problem` of the `original` customers, with their coefficients moved to those of `model`."""
    people, new, old = problem.people.copy(), _people(model, settings), _people(original, settings)
    for name in _MODEL_COLUMNS:
        people[name] += new[name] - old[name]
    persistence = float(np.clip(model.facts.persistence, -0.999, 0.999))
    return replace(problem, people=people, rules=problem.rules._replace(persistence=persistence))


def _people(model: StoredModel, settings: PortfolioSettings) -> People:
    customers = model.customers
    people = make_people(len(customers), **{name: getattr(customers, name) for name in _MODEL_COLUMNS})
    if settings.price is None:
        if customers.price.any():
            if not model.facts.recent_price:
                raise SolverError(
                    "Sales in this model depend on a price, and none is known. Give `price` in the settings "
                    "(with `min` equal to `max` to fix it), or `recent_price` in the parameters."
                )
            people["intercept"] += customers.price * model.facts.recent_price**customers.price_power
        people["price"], people["price_power"] = 0, 1
    return people


def _require_solvable(model: StoredModel, settings: PortfolioSettings) -> None:
    facts = model.facts
    if facts.value_lags != (1,):
        raise SolverError(
            f"This model has `value_lags` {list(facts.value_lags)}, so a customer's state is more than "
            "its last value, and the solver cannot plan for it. Fit again with `value_lags` [1]."
        )
    if abs(facts.persistence) >= 1:
        raise SolverError(
            f"Persistence is unstable ({facts.persistence:.3g}): customers' values would grow without "
            "limit, so there is no plan. It must lie between -1 and 1; see the model's checks."
        )
    if not len(model.customers):
        raise SolverError("Every customer of this model has churned, so there is nobody to plan for.")
    if len(model.customers) * settings.grid.states > MAX_CUSTOMER_STATES:
        raise SolverError(
            f"Customers times `grid.states` may be {MAX_CUSTOMER_STATES:,} at most. Lower `grid.states`."
        )


def _curve(facts: Facts, control: PortfolioControl) -> Curve:
    cost = control.cost
    return Curve(
        RESPONSES.index(facts.response), float(facts.response_unit), float(cost.scale), float(cost.power)
    )


def _mass(facts: Facts, settings: PortfolioSettings) -> Mass:
    control, curve = settings.mass, _curve(facts, settings.mass)
    least, most = limits_of("mass", control, facts.mass_range, curve, settings)
    if not facts.mass_usable:
        least = most = float(np.clip(facts.recent_mass or 0, least, most))
    if facts.response == "log" and least <= 0:
        raise SolverError("The `log` response is undefined at a mass spend of 0. Give a `mass.min` above 0.")
    return Mass(curve, least, most, float(control.max_share_of_state or inf))


def _no_mass(settings: PortfolioSettings) -> Mass:
    if settings.mass.min:
        raise SolverError(
            "`mass.min` asks for mass spend, but the model has none. Remove it, or model `mass`."
        )
    return Mass()


def _price(model: StoredModel, settings: PortfolioSettings) -> Price:
    if (price := settings.price) is None:
        return Price(float(settings.margin or 1), float(settings.margin or 1))
    if price.min < price.max and not model.facts.price_usable:
        raise SolverError(
            "The panel shows no effect of price on sales that can be relied on, so a price cannot be chosen. "
            "Use `margin`, or fix the price with `price.min` equal to `price.max`; see the model's checks."
        )
    return Price(float(price.min), float(price.max), float(price.unit_cost), price.paid_on == "next")


def _noise(facts: Facts, settings: PortfolioSettings) -> Noise:
    if settings.noise == "gaussian":
        return GAUSSIAN
    if not facts.residual_quantiles:
        raise SolverError("This model has no residuals to take the noise from. Set `noise` to `gaussian`.")
    return residual_noise(np.array(facts.residual_quantiles))


def _extremes(problem: Problem, rows: slice) -> tuple[float, int, float]:
    """Of some customers: the strongest persistence, how many reach 1, and the furthest state."""
    people, rules, price = problem.people[rows], problem.rules, problem.price
    responses = [response_to(rules.effort, people[end]) for end in ("least", "most")]
    persistence = np.max(
        [np.abs(rules.persistence + people["effort_by_state"] * x) for x in responses], axis=0
    )
    with np.errstate(all="ignore"):
        reach = np.abs(people["intercept"]) + np.abs(people["effort"]) * np.max(np.abs(responses), axis=0)
        reach += np.abs(people["mass"] * response_to(problem.mass.curve, problem.mass.most))
        reach += np.abs(people["price"]) * np.maximum(*(end ** people["price_power"] for end in price[:2]))
        return persistence.max(), int(np.sum(persistence >= 1)), (reach / (1 - persistence)).max()


def _require_bounded(problem: Problem) -> None:
    found = map_threads(partial(_extremes, problem), blocks(len(problem.people), PEOPLE_IN_CACHE))
    persistence, unsettled, furthest = np.transpose(found)
    if (worst := persistence.max()) >= 1:
        raise SolverError(
            f"Through `effort_by_state`, the efforts allowed take persistence to {worst:.3g} in size for "
            f"{unsettled.sum():,.0f} customers, whose values would then not settle. Lower `effort.max`."
        )
    if not furthest.max() < _LARGEST_STATE:
        raise SolverError(
            f"Within these limits a customer's state could pass {_LARGEST_STATE:g}, which is too large to "
            "compute with. Narrow the limits, or check the coefficients and their units."
        )


def _require_rising_costs(problem: Problem, settings: PortfolioSettings) -> None:
    """A shadow price can share out a budget only where more of a response does not get cheaper."""
    least = {LINEAR: 1.0, SQRT: 0.5}.get(problem.rules.effort.shape, 0)
    powers = (problem.rules.effort.power, problem.mass.curve.power if problem.sets_mass else 1)
    if (settings.budget is not None or settings.budget_curve) and min(powers) < least:
        raise SolverError(
            f"With this response and `cost.power` below {least:g}, each further unit of response costs less "
            "than the last, so no shadow price can share out a budget. Raise the power, or drop the budget."
        )


def _require_affordable(setup: Setup) -> None:
    problem, settings = setup.problem, setup.settings
    direct = float(cost_of(problem.rules.effort, problem.people["least"]).sum())
    mass = float(cost_of(problem.mass.curve, problem.mass.least))
    if (smallest := min([problem.budget, *settings.budget_curve])) >= direct + mass:
        return
    remedy = "lower `mass.max`, as mass spend is held" if setup.holds_mass else "lower `mass.min`"
    raise SolverError(
        f"A budget of {smallest:,.2f} cannot cover the least spend allowed: {direct:,.2f} on direct effort "
        f"and {mass:,.2f} on mass marketing (limits that are not given come from the panel). "
        f"Raise the budget, or {remedy if mass else 'lower `effort.min`'}."
    )
