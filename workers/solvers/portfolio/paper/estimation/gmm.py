"""One- and two-step GMM for a dynamic panel, in three passes over its blocks.

Arellano and Bond (1991) give the estimator and the AR tests, Blundell and Bond (1998) the moments in levels,
and Windmeijer (2005) the two-step errors. Errors are clustered by customer, with no small-sample factor.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress, silent, within
from workers.solvers.portfolio.paper.estimation.design import Design
from workers.solvers.portfolio.paper.estimation.rows import Block, undifference
from workers.solvers.portfolio.paper.estimation.rows_kernel import cross_products, mixed_products, sums_within

AR_ORDERS = (1, 2)

_NEGLIGIBLE_EIGENVALUE = 1e-12
_NEGLIGIBLE_SHARE = 1e-7
_FEW_COLUMNS = 64


@dataclass(frozen=True)
class Statistic:
    value: float
    p: float
    df: int = 0


@dataclass(frozen=True)
class Solution:
    """A regressor that earlier ones account for is dropped: its estimate and its variance are 0."""

    estimates: Floats
    influence: Floats
    """(regressors, instruments): the estimates are this times Q'y."""
    null_space: Floats
    """(dropped, regressors): changes of the estimates that no moment can see."""
    sizes: Floats
    """(regressors,) the root mean square of each."""
    instruments: int
    customers: int
    level_rows: int
    differenced_rows: int
    hansen: Statistic | None


@dataclass(frozen=True)
class Gmm:
    solution: Solution
    covariance: Floats
    sargan: Statistic | None
    ar: list[Statistic | None]
    """For each of `AR_ORDERS`."""
    period_influence: Floats
    """(regressors, periods): how the estimates move with a shock that all customers share in a period."""
    period_sums: Floats
    """(regressors + 2, periods): regressors and residuals about each customer's mean, then the count."""
    squares_within: Floats
    """(regressors + 1,) of the same, without the count."""


@dataclass(frozen=True)
class _Steps:
    solution: Solution
    first_estimates: Floats
    first_covariance: Floats
    first_criterion: float
    second_covariance: Floats | None
    """Before its correction; None after one step."""
    weighted_moments: Floats


def total(parts: Iterable[tuple[Any, ...]]) -> list[Any]:
    """Add up what each block gave."""
    sums: list[Any] = []
    for part in parts:
        sums = [old + new for old, new in zip(sums, part, strict=True)] if sums else list(part)
    return sums


def solve(design: Design, steps: int, progress: Progress = silent) -> Solution:
    """The estimates alone."""
    return _take_steps(design, steps, progress).solution


def estimate(design: Design, steps: int, progress: Progress = silent) -> Gmm:
    taken = _take_steps(design, steps, within(progress, 0, 0.6))
    solution, covariance = taken.solution, taken.first_covariance

    def terms(block: Block) -> tuple[Any, ...]:
        residuals, index = block.residuals(solution.estimates), design.rows.places_of(block.period)
        return (
            *_serial_terms(block, residuals),
            *_error_terms(block, design, taken),
            *sums_within(block.regressors, residuals, block.edges, index, len(design.rows.periods)),
        )

    passing = design.scan(terms, within(progress, 0.6, 1), "computing errors and tests")
    products, squares, slopes, crossed, first_squares, by_period, derivative, *about_means = total(passing)
    if taken.second_covariance is not None:
        drift = solution.influence @ derivative
        shift = drift @ taken.second_covariance
        covariance = taken.second_covariance + shift + shift.T + drift @ covariance @ drift.T
    variances = squares + np.sum(slopes * (covariance @ slopes - 2 * solution.influence @ crossed), axis=0)
    sargan = None
    if solution.hansen and not design.system and design.weights is None and first_squares > 0:
        noise = first_squares / (2 * solution.differenced_rows)
        sargan = _chi_squared(taken.first_criterion / noise, solution.hansen.df)
    ar = [_normal(product, variance) for product, variance in zip(products, variances, strict=True)]
    return Gmm(solution, covariance, sargan, ar, by_period, *about_means)


def _take_steps(design: Design, steps: int, progress: Progress) -> _Steps:
    design.require_bounded()
    sums = total(design.scan(_cross_products, within(progress, 0, 0.5), "fitting: first step"))
    if not sums or not sums[2]:
        raise SolverError(
            "Too few periods in a row: no customer has every column filled in for long enough to compare one "
            "period with the last. Fill in the missing periods and cells, or use fewer lags."
        )
    gram, level_rows, differenced_rows, customers = sums
    count = design.instrument_count
    norms = np.sqrt(np.diag(gram)[count:-1])
    basis, kept, null_space = _identify(design, gram, norms)
    if customers <= len(kept):
        raise SolverError(
            f"Too few customers: only {customers} with enough periods, for {len(kept)} coefficients. "
            "Add customers, or fit fewer controls, segments or period dummies."
        )
    # From here on the instruments are orthonormal, so that nothing depends on their units.
    moments = basis.T @ gram[:count, count:]
    first = _influence(moments, kept)
    first_estimates = first @ moments[:, -1]
    scores = design.scan(
        lambda block: (_score_products(block, first_estimates),),
        within(progress, 0.5, 1),
        "fitting: second step",
    )
    spread = basis.T @ total(scores)[0] @ basis
    root, df = _inverse_root(spread), basis.shape[1] - len(kept)
    influence, hansen, second_covariance, weighted = first, None, None, np.zeros(count)
    if df and np.linalg.matrix_rank(root.T @ moments[:, kept] / norms[kept]) == len(kept):
        second = _influence(root.T @ moments, kept)
        unmet = root.T @ _unmet(moments, second @ root.T @ moments[:, -1])
        hansen = _chi_squared(float(unmet @ unmet), df)
        if steps == 2:
            influence, second_covariance, weighted = second @ root.T, second @ second.T, basis @ root @ unmet
    solution = Solution(
        estimates=influence @ moments[:, -1],
        influence=influence @ basis.T,
        null_space=null_space,
        sizes=np.where(norms > 0, norms / np.sqrt(level_rows), 1),
        instruments=basis.shape[1],
        customers=customers,
        level_rows=level_rows,
        differenced_rows=differenced_rows,
        hansen=hansen,
    )
    criterion = float(np.sum(_unmet(moments, first_estimates) ** 2))
    return _Steps(solution, first_estimates, first @ spread @ first.T, criterion, second_covariance, weighted)


def _unmet(moments: Floats, estimates: Floats) -> Floats:
    unmet: Floats = moments[:, -1] - moments[:, :-1] @ estimates
    return unmet


def _identify(design: Design, gram: Floats, norms: Floats) -> tuple[Floats, list[int], Floats]:
    """An orthonormal basis of the instruments, the regressors that they identify, and the null space."""
    count = design.instrument_count
    if not np.isfinite(gram).all():
        raise SolverError("The panel's numbers are too large to fit. Express them in a larger unit.")
    own = gram[:count, :count]
    lengths = np.sqrt(np.diag(own))
    scale = np.divide(1, lengths, out=np.zeros(count), where=lengths > 0)
    basis = scale[:, None] * _inverse_root(own * np.outer(scale, scale))
    units = np.where(norms > 0, norms, 1)
    explained = basis.T @ gram[:count, count:-1] / units
    relevance = np.abs(gram[:count, count:-1]) * scale[:, None] / units
    # Where a regressor's own instruments say nothing of it, the others would identify it only by chance.
    for instruments, regressors in zip(design.instrument_slices, design.regressor_slices, strict=True):
        explained[:, regressors] *= (
            relevance[instruments, regressors].max(axis=0, initial=0) > _NEGLIGIBLE_SHARE
        )
    # Dummies go first, so that what they absorb is the regressor that gets dropped.
    order = np.roll(np.arange(len(norms)), design.dummy_count).tolist()
    kept = _independent(explained, order)
    dropped = sorted(set(order) - set(kept))
    null_space = np.eye(len(norms))[dropped]
    if kept and dropped:
        null_space[:, kept] = -np.linalg.lstsq(explained[:, kept], explained[:, dropped])[0].T
    return basis, kept, null_space / units


def _independent(columns: Floats, order: list[int]) -> list[int]:
    """Gram-Schmidt: the columns that add something to those before them."""
    kept, spanned = [], np.empty((len(columns), 0))
    for index in order:
        rest = columns[:, index]
        for _ in range(2):
            rest = rest - spanned @ (spanned.T @ rest)
        if (length := np.linalg.norm(rest)) > _NEGLIGIBLE_SHARE:
            kept.append(index)
            spanned = np.column_stack([spanned, rest / length])
    return kept


def _inverse_root(matrix: Floats) -> Floats:
    """R with RR' the generalised inverse, and as many columns as the matrix has rank."""
    values, vectors = np.linalg.eigh(matrix)
    large = values > _NEGLIGIBLE_EIGENVALUE * values.max(initial=0)
    root: Floats = vectors[:, large] / np.sqrt(values[large])
    return root


def _influence(moments: Floats, kept: list[int]) -> Floats:
    influence = np.zeros((moments.shape[1] - 1, len(moments)))
    if kept:
        lengths = np.linalg.norm(moments[:, kept], axis=0)
        influence[kept] = np.linalg.pinv(moments[:, kept] / lengths) / lengths[:, None]
    return influence


def _cross_products(block: Block) -> tuple[Floats, int, int, int]:
    table = block.stacked
    gram = cross_products(table) if len(table) <= _FEW_COLUMNS else table @ table.T
    return gram, len(block.period), int(np.count_nonzero(block.follows)), len(block.customers)


def _score_products(block: Block, estimates: Floats) -> Floats:
    scores = block.sums(block.instruments, block.residuals(estimates))
    return scores @ scores.T


def _serial_terms(block: Block, residuals: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The sums in the AR statistics, with a column for each order."""
    changes = block.difference(residuals)
    earlier, previous = np.zeros((len(AR_ORDERS), len(changes))), changes
    for row in earlier:
        # Differences two periods apart have a difference between them, so one shift can follow another.
        np.multiply(previous[:-1], block.follows[1:], out=row[1:])
        previous = row
    products = block.sums(earlier, changes)
    # For so few columns, BLAS is quicker with one at a time.
    slopes = np.transpose([block.regressors @ row for row in undifference(earlier, np.empty_like(earlier))])
    crossed = block.sums(block.instruments, residuals) @ products.T
    return products.sum(axis=1), np.sum(products**2, axis=1), slopes, crossed


def _error_terms(block: Block, design: Design, taken: _Steps) -> tuple[float, Floats, Floats | float]:
    """The first step's squared differences, the influence of each period, and Windmeijer's derivative."""
    residuals = block.residuals(taken.first_estimates)
    changes = block.difference(residuals)
    squares = float(changes @ changes)
    by_period = taken.solution.influence @ design.rows.sum_by_period(block.period, block.instruments)
    if taken.second_covariance is None:
        return squares, by_period, 0.0
    pull = taken.weighted_moments @ block.instruments
    by_regressor = mixed_products(block.regressors, residuals, pull, block.edges)
    return squares, by_period, block.instruments @ by_regressor.T


def _chi_squared(value: float, df: int) -> Statistic:
    return Statistic(float(value), float(special.chdtrc(df, value)), df)


def _normal(value: float, variance: float) -> Statistic | None:
    if not variance > 0:
        return None
    z = float(value / np.sqrt(variance))
    return Statistic(z, float(2 * special.ndtr(-abs(z))))
