"""What series learn from each other: a common season, a first stage, and where their coefficients lie."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.seasons import Basis, Regression, regress
from workers.solvers.pricing.estimation.elasticity.design import Record, Terms

MOST_STACKED_ROWS = 20_000
SPREAD_WEIGHT = 2
"""How many series the prior belief about their spread is worth."""


def _stacked(
    records: Sequence[Record], terms: Terms, tables: Sequence[Floats], seasonal: bool
) -> Regression | None:
    """Regress each table's last column on its others and the season, within series."""
    season, blocks = terms.timeline.season if seasonal else terms.timeline.season.up_to(0), []
    for record, table in zip(records, tables, strict=True):
        block = np.hstack([table, season.columns[terms.periods(record, record.fitted)]])
        block = block[~np.isnan(record.levels[: record.fitted])]
        # Helmert contrasts drop the series' mean, and with it one row.
        before = np.arange(1, len(block))[:, None]
        blocks.append((block[1:] - block.cumsum(axis=0)[:-1] / before) * np.sqrt(before / (before + 1)))
    stack, width = np.vstack(blocks), tables[0].shape[1]
    if len(stack) < width + 2:
        return None
    return regress(stack[:, width - 1], stack[:, : width - 1], Basis(stack[:, width:], season.orders))


def _sample(records: Sequence[Record]) -> Sequence[Record]:
    return records[:: 1 + sum(record.fitted for record in records) // MOST_STACKED_ROWS]


def covers_a_year(records: Sequence[Record], terms: Terms) -> bool:
    return max(record.fitted for record in records) > (terms.timeline.per_year or np.inf)


@dataclass(frozen=True)
class FirstStage:
    residuals: Floats
    """The part of log price that the instruments and the other columns do not explain."""
    strength: float
    """The instruments' F statistic."""


def first_stages(records: Sequence[Record], terms: Terms) -> list[FirstStage]:
    """One regression for all the records."""
    exogenous = slice(terms.where["rivals"].start, terms.where["covariates"].stop)

    def table(record: Record) -> Floats:
        columns = terms.columns(record, len(record.past))
        return np.column_stack([record.instruments, columns[:, exogenous], columns[:, 0]])

    sample, count = _sample(records), records[0].instruments.shape[1]
    fit = _stacked(sample, terms, [table(one)[: one.fitted] for one in sample], covers_a_year(records, terms))
    if fit is None:
        return [FirstStage(table(record)[:, -1], 0.0) for record in records]
    slopes = fit.coefficients[:count]
    strength = float(slopes @ np.linalg.pinv(fit.covariance[:count, :count]) @ slopes) / count
    stages = []
    for record in records:
        own, season = table(record), terms.timeline.season.columns[terms.periods(record, len(record.past))]
        left = own[:, -1] - np.hstack([own[:, :-1], season])[:, : len(fit.coefficients)] @ fit.coefficients
        stages.append(FirstStage(left - left[: record.fitted].mean(), strength))
    return stages


def common_season(
    records: Sequence[Record], terms: Terms, controls: Sequence[Floats | None]
) -> tuple[Floats | None, float | None]:
    """The series' average season over the whole timeline, if they have one, and the noise's variance."""
    chosen = set(map(id, _sample(records)))
    pairs = [pair for pair in zip(records, controls, strict=True) if id(pair[0]) in chosen]
    tables = [
        np.column_stack([terms.columns(record, record.fitted, control), record.levels[: record.fitted]])
        for record, control in pairs
    ]
    fit = _stacked([record for record, _ in pairs], terms, tables, covers_a_year(records, terms))
    if fit is None:
        return None, None
    if not fit.prior_variances.any():
        return None, fit.noise_variance
    return terms.timeline.season.columns @ fit.coefficients[tables[0].shape[1] - 1 :], fit.noise_variance


@dataclass(frozen=True)
class Population:
    """Each series' coefficients are normal around `mean`, which is itself uncertain."""

    mean: Floats
    root: Floats
    """A square root of the covariance of `mean`."""
    spread: Floats


def population(precisions: Floats, pulls: Floats, beliefs: Floats) -> Population:
    """Empirical Bayes, from each series' log-likelihood `pull @ b - b @ precision @ b / 2`."""
    believed, average_sd, usual_spread = beliefs
    spread, identity = usual_spread, np.eye(len(believed))
    for _ in range(25):
        own = np.linalg.inv(precisions * np.outer(spread, spread) + identity) * np.outer(spread, spread)
        passed = identity - precisions @ own
        covariance = np.linalg.inv((passed @ precisions).sum(axis=0) + np.diag(average_sd**-2))
        mean = covariance @ ((passed @ pulls[:, :, None]).sum(axis=0)[:, 0] + believed / average_sd**2)
        departures = (own @ (pulls - precisions @ mean)[:, :, None])[:, :, 0]
        learned = (1 - own.diagonal(axis1=1, axis2=2) / spread**2).sum(axis=0) * (1 - 1 / len(pulls))
        squares = (departures**2).sum(axis=0) + SPREAD_WEIGHT * usual_spread**2
        spread, before = np.sqrt(squares / (learned + SPREAD_WEIGHT)), spread
        if np.allclose(spread, before, rtol=0.01):
            break
    values, axes = np.linalg.eigh(covariance)
    return Population(mean, axes * np.sqrt(values.clip(0)), before)
