"""Fit demand and brand equity to a store panel, by either estimator, and describe the result."""

from dataclasses import dataclass

import numpy as np

from workers.solvers.brand.estimation.design import EQUITY_TERMS, Design, Term, Whitener
from workers.solvers.brand.estimation.filter_kernel import smooth
from workers.solvers.brand.estimation.gmm import fit_gmm
from workers.solvers.brand.estimation.heterogeneity import Heterogeneity
from workers.solvers.brand.estimation.instruments import FirstStage, first_stage
from workers.solvers.brand.estimation.likelihood import Likelihood, fit_likelihood
from workers.solvers.brand.estimation.sales import Sales, Specification
from workers.solvers.brand.estimation.search import (
    CARRYOVER,
    LASTING,
    THETA,
    THETA_LIMIT,
    RawFit,
    Search,
    Space,
    make_space,
    nudged,
)
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress, silent, within

SPARE_ROWS = 5
DRAWS = 200


@dataclass(frozen=True)
class Estimate:
    """`values`, `errors` and `draws` are keyed by quantity; a brand's own are arrays over the brands."""

    values: dict[str, Floats]
    errors: dict[str, Floats]
    """NaN where a quantity was fixed, lies on a bound or is not identified."""
    draws: dict[str, Floats]
    """From the sampling distribution, along a first axis."""
    terms: list[Term]
    """The regressors that the data could tell apart."""
    search: Search
    objective: float
    """The log likelihood, or the GMM objective."""
    first_stage: FirstStage | None
    store_effects: Floats
    """(stores, brands), as differences from the brand's intercept."""
    mean_utilities: Floats
    filtered: Floats
    smoothed: Floats
    """Equity after each period's spend, (stores, brands, periods)."""
    mean_price_elasticity: float
    quadrature_error: float
    """The largest change in a mean utility when the share integral uses more nodes."""
    spread_on_limit: bool
    carryover_within_stores: float | None
    """The carryover once each store may favour each brand for good."""
    lasting: float
    """The share of the errors' variance that is equity."""


def estimate(
    sales: Sales, specification: Specification, progress: Progress = silent, within_stores: bool = True
) -> Estimate:
    design, heterogeneity = Design(sales, specification), Heterogeneity(sales, specification)
    space = make_space(heterogeneity, specification)
    _require_rows(design, space)
    first = first_stage(design)
    fit = fit_gmm if specification.method == "gmm" else fit_likelihood
    raw = fit(design, heterogeneity, space, first, within(progress, 0, 0.9))
    theta = raw.point[THETA]
    means = heterogeneity.invert(theta).means
    values, errors, draws = _describe(raw, design, heterogeneity)
    store_effects, filtered, smoothed = _equity(raw, design, means)
    finer = heterogeneity.invert_on(theta, heterogeneity.nodes * 3 // 2 + 1).means
    return Estimate(
        values=values,
        errors=errors,
        draws=draws,
        terms=design.terms,
        search=raw.search,
        objective=raw.objective,
        first_stage=first,
        store_effects=store_effects,
        mean_utilities=means,
        filtered=filtered,
        smoothed=smoothed,
        mean_price_elasticity=heterogeneity.mean_price_elasticity(theta, float(values["price_coefficient"])),
        quadrature_error=float(np.nan_to_num(np.abs(finer - means).max(), nan=np.inf)),
        spread_on_limit=bool((space.free[THETA] & (np.abs(theta) > 0.999 * THETA_LIMIT)).any()),
        carryover_within_stores=_carryover_within_stores(raw, design, heterogeneity, space, progress)
        if within_stores
        else None,
        lasting=float(raw.point[LASTING]),
    )


def _require_rows(design: Design, space: Space) -> None:
    unknowns = len(design.terms) + int(space.free.sum()) + design.sales.rows - design.plain.freedom
    if design.sales.rows < unknowns + SPARE_ROWS:
        raise SolverError(
            f"The panel has {design.sales.rows} rows with sales, too few for {unknowns} parameters. "
            "Add periods or stores, or fit a smaller model."
        )


def _quantities(vector: Floats, design: Design, heterogeneity: Heterogeneity) -> dict[str, Floats]:
    """Everything reported, from the point, the slopes and the variance laid end to end."""
    point, slopes, (variance,) = np.split(vector, [2 + len(heterogeneity.names), len(vector) - 1])
    carryover, lasting, theta = point[CARRYOVER], point[LASTING], point[THETA]

    def each(kind: str, count: int = design.sales.n_brands) -> Floats:
        return np.array([design.slope(slopes, kind, index) for index in range(count)])

    explained = 0.0
    if design.control is not None:
        explained = design.slope(slopes, "control") ** 2 * (design.control**2).sum() / design.plain.freedom
    factor, promotion = heterogeneity.taste_factor(theta), design.slope(slopes, "promotion")
    quantities = {
        "price_coefficient": design.slope(slopes, "price"),
        "promotion_coefficient": promotion,
        "carryover": carryover,
        "equity_sd": np.sqrt(abs(variance * lasting * (1 - carryover**2))),
        "demand_shock_sd": np.sqrt(abs(variance * (1 - lasting)) + explained),
        "price_sd": heterogeneity.sd(theta, "price"),
        "promotion_sd": heterogeneity.sd(theta, "promotion"),
        "price_control": design.slope(slopes, "control"),
        "intercept": each("intercept"),
        "advertising_effect": each("advertising"),
        "promotion_equity_effect": each("promotion_equity"),
        "promotion_total": promotion + each("promotion_equity"),
        "promotion_next": carryover * each("promotion_equity"),
        "season_effects": each("season", 4),
        "taste_covariance": factor @ factor.T if heterogeneity.n_tastes else np.zeros((0, 0)),
    }
    return {name: np.asarray(value, dtype=float) for name, value in quantities.items()}


def _describe(
    raw: RawFit, design: Design, heterogeneity: Heterogeneity
) -> tuple[dict[str, Floats], dict[str, Floats], dict[str, Floats]]:
    """The quantities, their standard errors by the delta method, and draws."""
    vector, specification = np.concatenate([raw.point, raw.slopes, [raw.variance]]), design.specification
    values = _quantities(vector, design, heterogeneity)

    def flat(at: Floats) -> Floats:
        return np.concatenate([part.ravel() for part in _quantities(at, design, heterogeneity).values()])

    def named(flattened: Floats) -> dict[str, Floats]:
        parts = np.split(flattened, np.cumsum([part.size for part in values.values()])[:-1], axis=-1)
        lead = flattened.shape[:-1]
        return {
            name: part.reshape(lead + values[name].shape) for name, part in zip(values, parts, strict=True)
        }

    jacobian = np.zeros((len(flat(vector)), len(vector)))
    for index in np.flatnonzero(raw.measured).tolist():
        step = 1e-6 * (abs(vector[index]) or 1)
        jacobian[:, index] = (flat(nudged(vector, index, step)) - flat(nudged(vector, index, -step))) / (
            2 * step
        )
    influence = raw.influence.through(jacobian)
    sds = np.sqrt(influence.variances(design.sales, specification.clustered))
    sizes, axes = np.linalg.eigh(influence.correlation(specification.clustered))
    normals = np.random.default_rng(specification.seed).standard_normal((DRAWS // 2, len(sizes)))
    shifts = sds * (normals @ (axes * np.sqrt(np.maximum(sizes, 0)) @ axes.T))
    errors = named(np.where(sds > 0, sds, np.nan))
    if not raw.measured[-1] or (specification.dynamics and not raw.measured[LASTING]):
        errors["equity_sd"] = errors["demand_shock_sd"] = np.array(np.nan)
    if not raw.measured[THETA][: heterogeneity.n_tastes].all():
        errors["taste_covariance"][:] = np.nan
    return values, errors, named(flat(vector) + np.vstack([shifts, -shifts]))


def split_errors(
    sales: Sales, specification: Specification, errors: Floats, carryover: float, lasting: float
) -> tuple[Floats, Floats, Floats]:
    """Split what the effects leave into store effects, and filtered and smoothed shocks to equity."""
    stores = Whitener(sales, specification.store_effects, carryover, lasting).store_deviations(errors)
    periods = errors.shape[2]
    series = (errors - stores[..., None]).reshape(-1, periods)
    filtered, smoothed = smooth(series, sales.seen.reshape(-1, periods), carryover, lasting)
    return (
        np.broadcast_to(stores, errors.shape[:2]),
        filtered.reshape(errors.shape),
        smoothed.reshape(errors.shape),
    )


def _equity(raw: RawFit, design: Design, means: Floats) -> tuple[Floats, Floats, Floats]:
    carryover, lasting = raw.point[CARRYOVER], raw.point[LASTING]
    errors = means - design.predict(carryover, raw.slopes)
    stores, filtered, smoothed = split_errors(design.sales, design.specification, errors, carryover, lasting)
    driven = design.predict(carryover, raw.slopes, EQUITY_TERMS)
    return stores, driven + filtered, driven + smoothed


def _carryover_within_stores(
    raw: RawFit, design: Design, heterogeneity: Heterogeneity, space: Space, progress: Progress
) -> float | None:
    """A store's fixed taste for a brand looks like carryover, unless it has an intercept of its own."""
    if not space.free[CARRYOVER] or design.specification.store_effects == "store_brand":
        return None
    if len(design.sales.shares) == 1 or Whitener(design.sales, "store_brand").freedom < 2 * len(design.terms):
        return None
    likelihood = Likelihood(design, heterogeneity, space.fixing(THETA, raw.point[THETA]), "store_brand")
    starts = np.array([raw.point, raw.point])
    starts[1, [CARRYOVER, LASTING]] = 0.2, 0.5
    return float(likelihood.maximise(starts, within(progress, 0.9, 1)).point[CARRYOVER])
