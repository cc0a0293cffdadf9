"""Fit the elasticity equation to every series: each alone to find its shape, then again with the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.seasons import Basis, regress
from workers.solvers.numerics.threads import Progress, silent
from workers.solvers.pricing.estimation.elasticity import peaks, pooling
from workers.solvers.pricing.estimation.elasticity.design import (
    RIVAL_SD,
    Record,
    Terms,
    Timeline,
    rival_columns,
)
from workers.solvers.pricing.estimation.elasticity.regression import (
    Posterior,
    Prior,
    perhaps_absent,
    posterior,
    whiten,
)

FEWEST_POOLED = 3
FEWEST_ALONE = 12
"""Periods that a series needs where there are too few others to lean on."""
LONG = 40
"""From this many periods a series has a first stage of its own, and its outliers are told from its noise."""
MOST_PEAKS = 4
OUTLYING = 4.0
"""Residuals are capped at this many robust standard deviations, so that a stock-out sets no elasticity."""
INTERCEPT_SD = 5.0
POOLED_NOISE_WEIGHT = 4.0


@dataclass(frozen=True)
class Shape:
    """A series' own columns, and what its outcome is taken to be."""

    outcome: Floats
    """Log demand less `offset`, in the fitted periods."""
    offset: float
    controls: Floats | None
    peaks: tuple[tuple[float, float], ...]
    season_sd: Floats
    """Each harmonic's prior; 0 leaves it out."""


@dataclass(frozen=True)
class Fit:
    record: Record
    terms: Terms
    shape: Shape
    posterior: Posterior
    shared: Floats
    """(coefficients, factors): a square root of the doubt that this series shares with the others."""
    strength: float | None
    """The instruments' F statistic."""

    @property
    def covariance(self) -> Floats:
        return self.posterior.covariance + self.shared @ self.shared.T

    def columns(self, rows: int) -> Floats:
        return _design(self.record, self.terms, self.shape, rows)[0]

    @property
    def unexplained(self) -> float:
        """The variance of the part of the noise that the firm's pricing saw coming."""
        return _anticipated(self.terms, self.shape, self.posterior)

    def outlook(self, ahead: int) -> tuple[Floats, Floats, Floats]:
        """Log demand with every price held: its mean, that mean's variance, and the passing noise's."""
        fit, past = self.posterior, self.record.fitted
        columns = self.columns(past + ahead)
        joined = np.column_stack([columns[:past], self.shape.outcome])
        _, predicted, _, doubt = whiten(joined, fit.persistence, fit.share)
        kept = fit.persistence ** np.arange(ahead)
        net = columns[past:] - np.outer(kept, predicted[-1, :-1])
        drift = fit.variance * (doubt * kept**2 + fit.share * (1 - kept**2))
        return (
            self.shape.offset + net @ fit.mean + kept * predicted[-1, -1],
            ((net @ self.covariance) * net).sum(axis=1) + drift,
            np.full(ahead, fit.variance * (1 - fit.share) + self.unexplained),
        )

    def season(self) -> Floats:
        """The part of each fitted period's level that comes back every year."""
        parts = self.columns(self.record.fitted) * self.posterior.mean
        own = len(self.shape.peaks) + np.count_nonzero(self.shape.season_sd)
        yearly = np.hstack([parts[:, self.terms.where["common_season"]], parts[:, parts.shape[1] - own :]])
        return np.asarray(yearly.sum(axis=1))

    def held_out(self) -> tuple[Floats, Floats]:
        """For each held-out period: the equation's level, and the noise expected as of the period before."""
        levels = self.shape.offset + self.columns(len(self.record.past)) @ self.posterior.mean
        residuals = (self.record.levels - levels)[:, None]
        predicted = whiten(residuals, self.posterior.persistence, self.posterior.share)[1]
        return levels[self.record.fitted :], predicted[self.record.fitted : -1, 0]


def _design(record: Record, terms: Terms, shape: Shape, rows: int) -> tuple[Floats, Floats]:
    """The pooled columns, then each rival's, the intercept, peaks and season, with those four's priors."""
    timeline, periods, kept = terms.timeline, terms.periods(record, rows), shape.season_sd > 0
    rivals = rival_columns(record, rows)
    rivals = rivals - rivals.mean(axis=1, keepdims=True) if rivals.shape[1] > 1 else rivals[:, :0]
    columns = [
        terms.columns(record, rows, shape.controls),
        rivals,
        np.ones(rows),
        *(peaks.window(timeline.position[periods], *peak) for peak in shape.peaks),
        timeline.season.columns[periods][:, kept],
    ]
    sd = np.r_[np.full(rivals.shape[1], RIVAL_SD), INTERCEPT_SD, np.ones(len(shape.peaks))]
    return np.column_stack(columns), np.r_[sd, shape.season_sd[kept]]


def _solve(record: Record, terms: Terms, shape: Shape, prior: Prior) -> tuple[Floats, Prior, Posterior]:
    columns, own_sd = _design(record, terms, shape, record.fitted)
    prior = prior.extended(own_sd)
    return columns, prior, posterior(shape.outcome, columns, prior)


def _shape(record: Record, terms: Terms, controls: Floats | None, prior: Prior) -> tuple[Shape, Posterior]:
    timeline, levels = terms.timeline, record.levels[: record.fitted]
    periods, offset = terms.periods(record, record.fitted), float(np.nanmean(levels))
    seasonal = pooling.covers_a_year([record], terms)
    gentle = seasonal * (timeline.season.orders <= 3) * 0.2 / timeline.season.orders
    shape = Shape(levels - offset, offset, controls, (), gentle)
    columns, whole, fit = _solve(record, terms, shape, prior)
    while seasonal and (timeline.per_year or 0) >= peaks.FEWEST_PER_YEAR and len(shape.peaks) < MOST_PEAKS:
        if not (peak := peaks.next_peak(shape.outcome, columns, whole, fit, timeline.position[periods])):
            break
        shape = replace(shape, peaks=(*shape.peaks, peak))
        columns, whole, fit = _solve(record, terms, shape, prior)
    if seasonal:
        shape = replace(shape, season_sd=_season_sd(record, terms, shape, fit))
        columns, whole, fit = _solve(record, terms, shape, prior)
    if record.seen >= LONG and fit.persistence * fit.share < 0.8:
        expected = columns @ fit.mean
        cap = OUTLYING * 1.4826 * np.nanmedian(np.abs(shape.outcome - expected)) + 1e-3
        shape = replace(shape, outcome=np.clip(shape.outcome, expected - cap, expected + cap))
    return shape, fit


def _season_sd(record: Record, terms: Terms, shape: Shape, fit: Posterior) -> Floats:
    season = terms.timeline.season.rows(terms.periods(record, record.fitted))
    others = _design(record, terms, replace(shape, season_sd=0 * shape.season_sd), record.fitted)[0]
    width = others.shape[1]
    if record.seen < width + 4:
        return shape.season_sd * (terms.common_season is None)
    white = fit.whiten(np.hstack([others, season.columns]), shape.outcome)
    found = regress(white[:, -1], white[:, :width], Basis(white[:, width:-1], season.orders))
    # Harmonics too faint to matter only cost time.
    return np.sqrt(found.prior_variances * found.noise_variance) * (found.prior_variances * record.seen > 0.1)


def _anticipated(terms: Terms, shape: Shape, fit: Posterior) -> float:
    if shape.controls is None:
        return 0.0
    return float(fit.mean[terms.where["controls"].start] ** 2 * shape.controls.var())


def _inflation(terms: Terms, shape: Shape, fit: Posterior) -> float:
    """Residuals of a first stage are estimates. As in two-stage least squares, their part counts as noise."""
    return 1 + _anticipated(terms, shape, fit) / fit.variance


def _likelihood(record: Record, terms: Terms, shape: Shape, fit: Posterior) -> tuple[Floats, Floats]:
    """The precision and pull of the pooled coefficients, with the series' own integrated out."""
    columns, own_sd = _design(record, terms, shape, record.fitted)
    white = fit.whiten(columns, shape.outcome) / np.sqrt(fit.variance * _inflation(terms, shape, fit))
    own, rest = white[:, -1 - len(own_sd) : -1] * own_sd, np.delete(white, np.s_[-1 - len(own_sd) : -1], 1)
    overlap = own.T @ rest
    gram = rest.T @ rest - overlap.T @ np.linalg.solve(own.T @ own + np.eye(len(own_sd)), overlap)
    return gram[:-1, :-1], gram[:-1, -1]


def _first_stages(records: Sequence[Record], terms: Terms) -> list[pooling.FirstStage]:
    together = len(records) >= FEWEST_POOLED and any(record.seen < LONG for record in records)
    common = pooling.first_stages(records, terms) if together else []
    return [
        common[row] if common and record.seen < LONG else pooling.first_stages([record], terms)[0]
        for row, record in enumerate(records)
    ]


def fit_all(
    records: Sequence[Record], timeline: Timeline, progress: Progress = silent
) -> Iterator[Fit | None]:
    """In order; None for a series that cannot be learned, even from the others."""
    pooled = sum(record.usable and record.moves for record in records) >= FEWEST_POOLED
    able = [one.usable and (pooled or (one.moves and one.seen >= FEWEST_ALONE)) for one in records]
    chosen = [record for record, learnable in zip(records, able, strict=True) if learnable]
    fits = _fit(chosen, timeline, pooled, progress)
    return (next(fits) if learnable else None for learnable in able)


def _fit(records: list[Record], timeline: Timeline, pooled: bool, progress: Progress) -> Iterator[Fit]:
    terms = Terms(timeline, records[0].covariates.shape[1], records[0].instruments.shape[1] > 0)
    stages = _first_stages(records, terms) if terms.instrumented else []
    controls = [stages[row].residuals if stages else None for row in range(len(records))]
    season, noise = pooling.common_season(records, terms, controls) if pooled else (None, None)
    terms = replace(terms, common_season=season)
    prior = terms.lone_prior
    if noise:
        prior = replace(prior, noise_variance=noise, noise_weight=POOLED_NOISE_WEIGHT)

    shapes, likelihoods = [], []
    for row, record in enumerate(records):
        progress(0.8 * row / len(records), "learning elasticities")
        shape, fit = _shape(record, terms, controls[row], prior)
        shapes.append(shape)
        if pooled:
            likelihoods.append(_likelihood(record, terms, shape, fit))
    root = np.zeros((len(prior.mean), 0))
    if pooled:
        precisions, pulls = map(np.array, zip(*likelihoods, strict=True))
        found = pooling.population(precisions, pulls, terms.beliefs)
        prior, root = replace(prior, mean=found.mean, sd=found.spread), found.root

    for row, (record, shape) in enumerate(zip(records, shapes, strict=True)):
        progress(0.8 + 0.2 * row / len(records), "learning elasticities")
        _, whole, fit = _solve(record, terms, shape, prior)
        if terms.instrumented:
            fit = _widened(fit, whole, _inflation(terms, shape, fit))
        if not pooled:
            fit = perhaps_absent(fit, whole, terms.optional)
        shared = fit.covariance[:, : len(root)] @ (root / prior.sd[:, None] ** 2)
        yield Fit(record, terms, shape, fit, shared, stages[row].strength if stages else None)


def _widened(fit: Posterior, prior: Prior, inflation: float) -> Posterior:
    """As if the data's precision were smaller by that factor."""
    scale = np.outer(prior.sd, prior.sd)
    left, axes = np.linalg.eigh(fit.covariance / scale)
    left = np.where(left < 1, inflation * left / (1 + (inflation - 1) * left), left)
    return replace(fit, covariance=(axes * left) @ axes.T * scale)
