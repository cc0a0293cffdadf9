"""The first stage for price, and the instruments of the GMM estimator."""

from dataclasses import dataclass

import numpy as np

from workers.solvers.brand.estimation.design import TYPICAL_CARRYOVER, Design, regress
from workers.solvers.brand.estimation.standard_errors import Influence
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats


@dataclass(frozen=True)
class FirstStage:
    columns: Floats
    """(stores, brands, periods, columns): what is exogenous, then the instruments."""
    residual: Floats
    """(stores, brands, periods)"""
    influence: Influence
    strength: float
    """The effective F of Montiel Olea and Pflueger (2013)."""
    exact: bool
    """The instruments reproduce price, so they remove nothing from it."""


def first_stage(design: Design) -> FirstStage | None:
    sales, specification = design.sales, design.specification
    if not sales.instruments.shape[-1]:
        return None
    included = _exogenous(design)
    included = included[..., design.independent(included)]
    excluded = [sales.instruments]
    if specification.instruments_by_brand:
        excluded = [sales.by_brand(values) for values in np.moveaxis(sales.instruments, -1, 0)]
    columns = np.concatenate([included, *excluded], axis=-1)
    columns = columns[..., design.independent(columns)]
    known = included.shape[-1]
    if columns.shape[-1] == known:
        raise SolverError(
            "Too few instruments: those named do not vary once brands, stores, seasons, advertising and "
            "promotion are allowed for. Name others, or set `instruments` to [] to take price as given."
        )
    plain, price = design.plain.apply(columns), design.plain.apply(sales.price[..., None])[:, 0]
    slopes = regress(plain, price)
    residual = price - plain @ slopes
    influence = Influence.of_regression(plain, residual, sales)
    added = np.asarray(np.linalg.qr(plain, mode="r"))[known:]
    noise = influence.through(added).variances(sales, specification.clustered).sum()
    strength = float(min(((added @ slopes) ** 2).sum() / max(noise, 1e-300), 1e12))
    exact = bool(residual @ residual <= 1e-9 * (price @ price))
    return FirstStage(columns, residual.reshape(sales.shares.shape), influence, strength, exact)


def gmm_basis(design: Design, first: FirstStage | None, random: bool) -> Floats:
    """An orthonormal basis (cells, instruments) of all the instruments, with store effects taken out."""
    sales, specification = design.sales, design.specification
    parts = [first.columns] if first else [_exogenous(design), sales.price[..., None]]
    if specification.dynamics:
        parts.append(
            sales.by_brand(np.power(TYPICAL_CARRYOVER, np.arange(sales.shares.shape[2]), dtype=float))
        )
        for lag in range(1, specification.instrument_lags + 1):
            parts += [sales.by_brand(_lagged(flows, lag)) for flows in (sales.advertising, sales.promotion)]
    if random and specification.rival_instruments:
        fitted = sales.price - (first.residual if first else 0)
        for own in (fitted * sales.seen, sales.promotion * sales.seen):
            rivals = own.sum(axis=1, keepdims=True) - own
            parts += [np.stack([own**2, own * rivals], axis=-1), sales.by_brand(rivals)]
    columns = np.concatenate(parts, axis=-1)
    basis: Floats = np.linalg.qr(design.plain.apply(columns[..., design.independent(columns)]))[0]
    return basis


def _exogenous(design: Design) -> Floats:
    """The regressors that need no instrument, with each period's spend in place of its stock."""
    return design.columns(0, [term for term in design.terms if term[0] not in ("price", "start", "control")])


def _lagged(flows: Floats, lag: int) -> Floats:
    before = np.repeat(flows.mean(axis=2, keepdims=True), lag, axis=2)
    return np.concatenate([before, flows], axis=2)[..., : flows.shape[2]]
