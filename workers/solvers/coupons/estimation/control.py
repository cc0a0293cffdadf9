"""The control function for price (Petrin and Train): the residual of price on its causes enters utility."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats, Ints

_NO_VARIATION = 1e-12


@dataclass(frozen=True)
class FirstStage:
    """Price is fitted by `intercepts[brand] + slopes[brand] @ (covariates, instruments)`."""

    intercepts: Floats
    slopes: Floats
    f_statistic: float
    df: tuple[int, int]
    rows: int
    intercept_noise: Floats
    slope_noise: Floats
    """With a first axis of directions: times standard normals, the sampling error of the two."""


def control_errors(stage: FirstStage, brand: Ints, regressors: Floats) -> Iterator[Floats]:
    """How each row's residual moves with one standard error of the first stage, direction by direction."""
    for intercepts, slopes in zip(stage.intercept_noise, stage.slope_noise, strict=True):
        yield residuals(intercepts, slopes, brand, np.zeros(len(brand)), regressors)


def residuals(intercepts: Floats, slopes: Floats, brand: Ints, price: Floats, regressors: Floats) -> Floats:
    left: Floats = price - intercepts[brand]
    for column in range(regressors.shape[1]):
        left -= slopes[brand, column] * regressors[:, column]
    return left


def first_stage(
    brand: Ints, price: Floats, covariates: Floats, instruments: Floats, shared: Bools
) -> FirstStage:
    """Takes one row per brand and store-week, with every brand present.

    A `shared` instrument has one value for all brands, such as a commodity's price. It gets a slope for
    each brand: with one slope it would move all prices alike, which no choice between brands can reveal.
    """
    rows, given = np.bincount(brand), np.column_stack([price, covariates, instruments])
    means = np.column_stack([np.bincount(brand, column) / rows for column in given.T])
    centred = given - means[brand]
    centred[:, centred.std(axis=0) <= _NO_VARIATION * np.abs(given).max(axis=0)] = 0
    everyone, kept = np.ones(len(rows)), covariates.shape[1]
    terms = [
        (column, brands)
        for column, separate in enumerate([False] * kept + shared.tolist())
        for brands in (np.eye(len(rows)) if separate else [everyone])
    ]
    design = np.column_stack([centred[:, 1 + column] * brands[brand] for column, brands in terms])
    _, before, rank_before = _regress(design[:, :kept], centred[:, 0])
    coefficients, after, rank = _regress(design, centred[:, 0])

    df = (rank - rank_before, len(price) - len(rows) - rank)
    if df[0] < 1:
        raise SolverError(
            "The instruments say nothing that the brands and covariates do not. Use costs that vary over "
            "time."
        )
    if df[1] < 1 or after <= _NO_VARIATION * before:
        raise SolverError(
            "The instruments explain price exactly, so no residual is left to control for. "
            "Use causes of price, not copies of it, or leave `instruments` out."
        )

    def by_brand(values: Floats) -> Floats:
        table = np.zeros_like(means[:, 1:])
        for (column, brands), value in zip(terms, values, strict=True):
            table[:, column] += value * brands
        return table

    slopes = by_brand(coefficients)
    intercepts = means[:, 0] - (slopes * means[:, 1:]).sum(axis=1)
    variance = after / df[1]
    norms = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    sizes, axes = np.linalg.eigh((design / norms).T @ (design / norms))
    root = (axes / norms[:, None])[:, -rank:] * np.sqrt(variance / sizes[-rank:].clip(1e-18))
    moved = np.array([by_brand(direction) for direction in root.T])
    return FirstStage(
        intercepts,
        slopes,
        (before - after) / df[0] / variance,
        df,
        len(price),
        np.vstack([-(moved * means[:, 1:]).sum(axis=2), np.diag(np.sqrt(variance / rows))]),
        np.vstack([moved, np.zeros((len(rows), *slopes.shape))]),
    )


def _regress(design: Floats, target: Floats) -> tuple[Floats, float, int]:
    """Coefficients, the sum of squared residuals, and the design's rank."""
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1
    scaled, _, rank, _ = np.linalg.lstsq(design / norms, target, rcond=1e-9)
    coefficients = scaled / norms
    return coefficients, float(np.square(target - design @ coefficients).sum()), int(rank)
