"""The effects of advertising, promotion and the calendar, as a posterior, given mean utilities.

A chain sets spend for all its stores at once, so the evidence is mostly one series a brand, with shocks that
all stores share. That series and the stores' departures from it are therefore two regressions with their own
noise and the same coefficients. With a few dozen periods the best-fitting carryover is mostly chance, so the
posterior averages over carryover, the response's shape, the noise's persistence, and how alike the brands
are.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from workers.solvers.brand.estimation.design import Whitener
from workers.solvers.brand.estimation.estimate import DRAWS, Estimate, split_errors
from workers.solvers.brand.estimation.filter_kernel import accumulate, whiten
from workers.solvers.brand.estimation.sales import Sales, Specification
from workers.solvers.brand.estimation.seasonal import Timing, calendar_columns, store_means
from workers.solvers.brand.estimation.shapes import SHAPES, Shape, exposure, nearest_equation
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress, silent

CARRYOVERS = np.linspace(0.04, 0.96, 13)
NOISES = {(0.0, 0.0): 0.4, (0.5, 0.7): 0.15, (0.8, 0.4): 0.15, (0.8, 0.9): 0.1, (0.97, 0.6): 0.2}
"""(Persistence, the share of variance that persists), with its prior chance."""
ADVERTISING_MEAN = 0.06
ADVERTISING_SDS = {(0.06, 0.02): 0.6, (0.06, 0.08): 0.25, (0.25, 0.15): 0.15}
"""Of the long-run elasticity of utility: over markets, and between the brands of one."""
PROMOTION_LATERS = {(0.02, 0.01): 0.55, (0.02, 0.2): 0.15, (0.4, 0.1): 0.3}
"""As shares of the price coefficient: promotion's effect through equity, and on the next period alone."""
PROMOTION_GAPS = {0.05: 0.5, 1.5: 0.5}
"""Likewise, its gap from a plain price cut."""
USUAL_LAG_YEARS = 0.1
"""The prior's median for the mean delay of advertising's effect."""
DRIFT_SD, VAGUE_SD = 0.2, 30.0
SAMPLES = 10 * DRAWS


@dataclass(frozen=True)
class Effects:
    estimate: Estimate
    unit_multiple: float
    calendar: Floats
    """(brands, all periods) utility from the season and events."""
    controls: Floats
    """(controls, 2): each one's effect per unit, and its standard error."""
    events: Floats
    """Likewise, in the units of `calendar_columns`."""


@dataclass(frozen=True)
class _Point:
    """One setting of the grid, with its normal posterior."""

    log_weight: float
    carryover: float
    shape: Shape
    mean: Floats
    root: Floats
    """The Cholesky factor of the precision."""


_Prior = tuple[Floats, Floats, float]
"""The mean, the precision, and the log density at the mean."""


class _Regression:
    """Columns: those that vary by store (price, promotion, controls, the last period's promotion, then each
    brand's two stocks), then each brand's intercept, trend and start, then the calendar's. Stocks are scaled
    to a steady flow's level.

    Without the last period's promotion, a short dip would pass for harm that lasts as advertising does.
    """

    def __init__(self, sales: Sales, found: Estimate, user_controls: Floats, timing: Timing) -> None:
        self.sales, self.utility, brands = sales, found.mean_utilities, sales.n_brands
        self.spend = np.expm1(sales.advertising)
        self.calendar = calendar_columns(self.utility, sales, timing)
        first, self.per_year = found.first_stage, len(timing.events) - sales.shares.shape[2]
        residual = [first.residual[..., None]] if first and not first.exact else []
        before = np.concatenate([sales.promotion.mean(axis=2, keepdims=True), sales.promotion[..., :-1]], 2)
        self.plain = np.concatenate(
            [np.stack([sales.price, sales.promotion], -1), user_controls, *residual, before[..., None]], -1
        )
        self.dip = self.plain.shape[-1] - 1
        self.centres = self.plain[sales.seen].mean(axis=0)
        self.plain = self.plain - self.centres
        self.level = float(self.utility[sales.seen].mean())
        count = self.plain.shape[-1]
        self.advertising, self.promotion, self.intercept, self.trend, self.start = (
            count + brands * kind + np.arange(brands) for kind in range(5)
        )
        self.varying, self.width = count + 2 * brands, count + 5 * brands + self.calendar.shape[2]
        self.price_size = max(abs(float(found.values["price_coefficient"])), 0.3 / (self.centres[0] or 1))
        self.whitener = Whitener(sales, "store_brand", float(found.values["carryover"]), found.lasting)
        self.present = np.asarray(sales.seen.any(axis=0))
        self.within_rows = self.whitener.freedom - int(self.present.sum())

    def promotion_stock(self, carryover: float) -> Floats:
        flows = np.ascontiguousarray(self.sales.promotion)
        return accumulate(flows.reshape(-1, flows.shape[2]), carryover).reshape(flows.shape)

    def _by_brand(self, table: Floats) -> Floats:
        """From (..., brands, periods, plain columns + 2 stocks + utility) to a pair of stocks for each
        brand."""
        own = np.eye(self.sales.n_brands)[:, None, :]
        return np.concatenate(
            [table[..., :-3], table[..., -3:-2] * own, table[..., -2:-1] * own, table[..., -1:]], -1
        )

    def _timed(self, carryover: float) -> Floats:
        periods, own = self.present.shape[1], np.eye(self.sales.n_brands)[:, None, :]
        times = np.arange(periods)[:, None]
        shapes = (np.ones((periods, 1)), (times + 1) / periods - 1, carryover ** (times + 1))
        return np.concatenate([*(shape * own for shape in shapes), self.calendar[:, :periods]], axis=-1)

    def tables(self, carryover: float, shape: Shape) -> tuple[Floats, Floats]:
        """The store means' columns and utility, and the Gram matrix of the stores' departures from them."""
        advertising = exposure(self.spend, carryover, shape)
        later = (1 - carryover) * (self.promotion_stock(carryover) - self.sales.promotion)
        cells = np.concatenate(
            [self.plain, np.stack([advertising, later, self.utility - self.level], -1)], -1
        )
        means = np.nan_to_num(store_means(cells, self.sales))
        gram = np.zeros((self.width + 1, self.width + 1))
        if self.within_rows > 2 * self.varying:
            white = self.whitener.apply((cells - means) * self.sales.seen[..., None]).reshape(cells.shape)
            for brand in range(self.sales.n_brands):
                rows = white[:, brand].reshape(-1, cells.shape[-1])
                places = [*range(self.plain.shape[-1]), self.advertising[brand], self.promotion[brand], -1]
                gram[np.ix_(places, places)] += rows.T @ rows
        spread = self._by_brand(means)
        return np.concatenate([spread[..., :-1], self._timed(carryover), spread[..., -1:]], axis=-1), gram

    def priors(self, carryover: float, unit: float) -> list[_Prior]:
        """One for each way in which brands may be alike or not."""
        brands, spent = self.sales.n_brands, self.spend.mean(axis=(0, 2))
        reach = 1 / np.maximum(spent / (spent + unit), 0.2)  # From an elasticity to an effect.
        sd, mean, found = np.ones(self.width), np.zeros(self.width), []
        spreads = self.plain[self.sales.seen].std(axis=0)
        sd[: len(spreads)] = VAGUE_SD / np.where(spreads > 0, spreads, 1)
        sd[:2], sd[self.intercept], sd[self.trend], sd[self.start] = (
            10 * self.price_size,
            VAGUE_SD,
            DRIFT_SD,
            DRIFT_SD,
        )
        mean[self.advertising] = ADVERTISING_MEAN * reach
        for case in itertools.product(
            ADVERTISING_SDS.items(), PROMOTION_LATERS.items(), PROMOTION_GAPS.items()
        ):
            ((common, spread), _), ((later, dip), _), (gap, _) = case
            covariance = np.diag(sd**2)
            alike = common**2 + spread**2 * np.eye(brands)
            covariance[np.ix_(self.advertising, self.advertising)] = alike * np.outer(reach, reach)
            lasting = (later * self.price_size / max(carryover, 0.3)) ** 2
            covariance[np.ix_(self.promotion, self.promotion)] = lasting * (1 + np.eye(brands)) / 2
            covariance[self.dip, self.dip] = ((dip if carryover else 1e-6) * self.price_size) ** 2
            covariance[0, 1] = covariance[1, 0] = -covariance[0, 0]
            covariance[1, 1] += (gap * self.price_size) ** 2
            scale = np.outer(*[np.sqrt(covariance.diagonal())] * 2)
            log_determinant = np.linalg.slogdet(covariance / scale)[1] + np.log(scale.diagonal()).sum()
            log_chance = sum(np.log(chance) for _, chance in case)
            found.append(
                (mean, np.linalg.inv(covariance / scale) / scale, float(log_chance - log_determinant / 2))
            )
        return found

    def points(self, carryover: float, shape: Shape, priors: list[_Prior], log_prior: float) -> list[_Point]:
        between, within = self.tables(carryover, shape)
        found, rows = [], int(self.present.sum())
        within_variance = _residual_variance(within, self.within_rows) if within.any() else 1.0
        within = within / within_variance
        for (persistence, share), chance in NOISES.items():
            white, variances = whiten(np.ascontiguousarray(between), self.present, persistence, share)
            gram = white.reshape(-1, self.width + 1).T @ white.reshape(-1, self.width + 1)
            variance = _between_variance(gram, within, rows, *priors[-1][:2])
            total = within + gram / variance
            fixed = (
                rows * np.log(variance) + np.log(variances).sum() + self.within_rows * np.log(within_variance)
            )
            for mean, precision, log_density in priors:
                root, pull = (
                    np.linalg.cholesky(total[:-1, :-1] + precision),
                    total[:-1, -1] + precision @ mean,
                )
                centre = cho_solve((root, True), pull, check_finite=False)
                deviance = fixed + total[-1, -1] + mean @ precision @ mean - centre @ pull - 2 * log_density
                log_weight = log_prior + np.log(chance) - deviance / 2 - np.log(root.diagonal()).sum()
                found.append(
                    _Point(float(log_weight), carryover, shape, centre, np.asarray(root, np.float64))
                )
        return _likely(found)

    def predict(self, slopes: Floats, carryover: float) -> Floats:
        """(stores, brands, periods) utility from all but the start and what spend leaves behind."""
        timed = slopes.copy()
        timed[self.start] = timed[self.dip] = 0
        plain: Floats = self.plain @ timed[: self.plain.shape[-1]]
        return self.level + plain + self._timed(carryover) @ timed[self.varying :]


def _likely(points: list[_Point]) -> list[_Point]:
    best = max(point.log_weight for point in points)
    return [point for point in points if point.log_weight > best - 12]


def _residual_variance(gram: Floats, rows: int) -> float:
    scale = 1 / np.sqrt(np.where(gram.diagonal() > 1e-14 * gram.max(), gram.diagonal(), np.inf))[:-1]
    pull = scale * gram[:-1, -1]
    explained = pull @ np.linalg.lstsq(gram[:-1, :-1] * np.outer(scale, scale), pull, 1e-10)[0]
    return max(float(gram[-1, -1] - explained) / rows, 1e-8)


def _between_variance(gram: Floats, within: Floats, rows: int, mean: Floats, precision: Floats) -> float:
    """The likeliest, by MacKay's fixed point, with one row's worth of belief in a standard deviation of
    0.02."""
    variance = float(gram[-1, -1]) / rows / 10 + 1e-6
    for _ in range(4):
        total = within + gram / variance
        covariance = np.linalg.inv(total[:-1, :-1] + precision)
        slopes = np.r_[covariance @ (total[:-1, -1] + precision @ mean), -1]
        used = (covariance * gram[:-1, :-1]).sum() / variance
        variance = (max(float(slopes @ gram @ slopes), 0) + 0.02**2) / (max(rows - used, 0) + 1)
    return variance


def _carryover_prior(carryovers: Floats, found: Estimate, per_year: float) -> Floats:
    """Broad, with half its weight on the persistence of shocks to equity where the first fit saw any."""
    lags = np.log(carryovers / (1 - carryovers) / np.clip(USUAL_LAG_YEARS * per_year, 1, 4))
    # Little carryover is commoner than very much, so the log of the delay has a wider spread downwards.
    broad = np.exp(-((lags / np.where(lags < 0, 1.6, 1)) ** 2) / 2) / (carryovers * (1 - carryovers) * 3.26)
    error = float(np.hypot(found.errors["carryover"], 0.04))
    if found.lasting < 0.1 or not np.isfinite(error):
        return np.asarray(np.log(broad))
    shocks = np.exp(-(((carryovers - found.values["carryover"]) / error) ** 2) / 2) / (
        error * np.sqrt(2 * np.pi)
    )
    return np.asarray(np.log(broad + shocks))


def _chances(points: list[_Point]) -> Floats:
    weights = np.array([point.log_weight for point in points])
    chances: Floats = np.exp(weights - weights.max())
    return chances / float(chances.sum())


def _posterior(
    regression: _Regression,
    found: Estimate,
    specification: Specification,
    free_shape: bool,
    progress: Progress,
) -> list[_Point]:
    def grid(carryovers: Floats, shapes: dict[Shape, float]) -> list[_Point]:
        points: list[_Point] = []
        priors = _carryover_prior(carryovers, found, regression.per_year) if len(carryovers) > 1 else [0.0]
        for step, (carryover, log_prior) in enumerate(zip(carryovers.tolist(), priors, strict=True)):
            by_unit = {unit: regression.priors(carryover, unit) for unit in {one.unit for one in shapes}}
            for shape, chance in shapes.items():
                progress(step / len(carryovers), "weighing the effects of spend")
                more = regression.points(carryover, shape, by_unit[shape.unit], log_prior + np.log(chance))
                points = _likely(points + more)
        return points

    known = specification.fixed.get("carryover", None if specification.dynamics else 0.0)
    shapes = SHAPES if free_shape else {Shape(): 1.0}
    points = grid(CARRYOVERS if known is None else np.array([known]), shapes)
    carryovers, chances = np.array([point.carryover for point in points]), _chances(points)
    centre, step = chances @ carryovers, CARRYOVERS[1] - CARRYOVERS[0]
    if known is None and chances @ (carryovers - centre) ** 2 < (0.7 * step) ** 2:
        finer = np.linspace(max(centre - 2 * step, 0.01), min(centre + 2 * step, 0.98), 13)
        return grid(finer, {point.shape: shapes[point.shape] for point in points})
    return points


def _sample(points: list[_Point], rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Each sample's carryover with its shape's fields, and its coefficients, in mirrored pairs."""
    pairs = np.diff(np.round(np.r_[0, _chances(points).cumsum()] * SAMPLES / 2).astype(int))
    settings, slopes = [], []
    for point, count in zip(points, pairs, strict=True):
        if count:
            shifts = solve_triangular(point.root.T, rng.standard_normal((len(point.mean), count))).T
            slopes.append(point.mean + np.vstack([shifts, -shifts]))
            settings += [(point.carryover, *point.shape)] * 2 * count
    return np.array(settings, dtype=float), np.vstack(slopes)


def _advertised(spend: Floats, settings: Floats, effects: Floats, unit: float, scales: Floats) -> Floats:
    """(stores, brands, periods) mean utility from advertising, on the level of the game's equation."""
    spent, total = spend.mean(axis=(0, 2)), np.zeros(spend.shape)
    distinct, which = np.unique(settings, axis=0, return_inverse=True)
    for at, (carryover, own_unit, in_stock, delayed) in enumerate(distinct):
        exposed = exposure(spend, carryover, Shape(own_unit, bool(in_stock), bool(delayed)))
        total += effects[which == at].sum(axis=0)[:, None] * (exposed - np.log1p(spent / own_unit)[:, None])
    steady = (effects * scales).mean(axis=0) * np.log1p(spent / unit)
    return np.asarray(total / len(effects) + steady[:, None])


def weigh_effects(
    sales: Sales,
    found: Estimate,
    specification: Specification,
    user_controls: Floats,
    timing: Timing,
    free_shape: bool,
    progress: Progress = silent,
) -> Effects:
    """`found` is a first fit, which keeps its word on shoppers' differences and on the size of shocks."""
    regression, rng = (
        _Regression(sales, found, user_controls, timing),
        np.random.default_rng(specification.seed),
    )
    points = _posterior(regression, found, specification, free_shape, progress)
    settings, drawn = _sample(points, rng)
    carryovers, units, in_stock, delayed = settings.T[..., None]
    slopes, errors, carryover = drawn.mean(axis=0), drawn.std(axis=0), float(carryovers.mean())
    measured = np.array([("advertising", j) in found.terms for j in range(sales.n_brands)])
    advertising = np.maximum(drawn[:, regression.advertising], 0) * measured
    unit, scales = nearest_equation(advertising, units[:, 0], regression.spend.mean(axis=(0, 2)))
    advertising_errors = (drawn[:, regression.advertising] * scales).std(axis=0)
    later = drawn[:, regression.promotion] * carryovers + drawn[:, [regression.dip]] * (carryovers > 0)
    # One carryover must stand for all, so each effect is set to keep its expected total over time.
    per_period = (advertising * scales).mean(axis=0) * (1 - carryover)
    on_equity = later.mean(axis=0) * (1 - carryover) / (carryover or 1)
    direct = slopes[1] - on_equity.mean()
    draws = {
        "carryover": carryovers[:, 0],
        "advertising_effect": advertising * (1 - carryovers),
        "promotion_total": drawn[:, 1:2] + on_equity - on_equity.mean(),
        "promotion_next": later * (1 - carryovers),
        "shape": np.hstack([units / unit, in_stock, delayed]),
    }

    driven = _advertised(regression.spend, settings, advertising, unit, scales)
    driven += on_equity[:, None] * regression.promotion_stock(carryover)
    driven += slopes[regression.start, None] * carryover ** np.arange(1, sales.shares.shape[2] + 1)
    left = regression.utility - driven - regression.predict(np.r_[slopes[0], direct, slopes[2:]], carryover)
    shift = (left * sales.seen).sum(axis=(0, 2)) / sales.seen.sum(axis=(0, 2))
    stores, filtered, smoothed = split_errors(
        sales, specification, left - shift[:, None], carryover, found.lasting
    )
    intercept = regression.level + slopes[regression.intercept] + shift
    intercept -= (
        regression.centres[: 2 + user_controls.shape[-1]]
        @ np.r_[slopes[0], direct, slopes[2:]][: 2 + user_controls.shape[-1]]
    )

    equity_errors = later.std(axis=0) * (1 - carryover) / (carryover or 1)
    promoted = np.isfinite(found.errors["promotion_equity_effect"])
    stationary = found.values["equity_sd"] / np.sqrt(1 - found.values["carryover"] ** 2)
    described = {
        "price_coefficient": (slopes[0], np.fmax(errors[0], found.errors["price_coefficient"])),
        "promotion_coefficient": (direct, np.hypot(errors[1], equity_errors.mean() * specification.dynamics)),
        "carryover": (carryover, carryovers.std() if np.ptp(carryovers) else np.nan),
        "equity_sd": (stationary * np.sqrt(1 - carryover**2), found.errors["equity_sd"]),
        "intercept": (intercept, np.full(len(intercept), np.nan)),
        "advertising_effect": (
            per_period,
            np.where(measured, advertising_errors * (1 - carryover), np.nan),
        ),
        "promotion_equity_effect": (on_equity, np.where(promoted, equity_errors, np.nan)),
        "promotion_total": (direct + on_equity, np.full(len(intercept), errors[1])),
    }
    kept = rng.permutation(len(drawn))[: 2 * DRAWS]
    estimate = replace(
        found,
        values=found.values | {name: np.asarray(pair[0], dtype=float) for name, pair in described.items()},
        errors=found.errors | {name: np.asarray(pair[1], dtype=float) for name, pair in described.items()},
        draws={name: values[kept] for name, values in draws.items()},
        store_effects=stores,
        filtered=driven + filtered,
        smoothed=driven + smoothed,
        mean_price_elasticity=found.mean_price_elasticity
        * slopes[0]
        / (found.values["price_coefficient"] or 1),
        carryover_within_stores=None,
    )
    table, first = np.column_stack([slopes, errors]), regression.start[-1] + 1
    return Effects(
        estimate,
        unit,
        regression.calendar @ slopes[first:],
        table[2 : 2 + user_controls.shape[-1]],
        table[first : first + timing.events.shape[1]],
    )
