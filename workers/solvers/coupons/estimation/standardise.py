"""Put attributes on one scale for the fit, and take the estimates back to the panel's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from workers.solvers.coupons.estimation.likelihood import Mixture, evaluate
from workers.solvers.coupons.estimation.trips import Trips
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats

_COLLINEAR = 1e-9


@dataclass(frozen=True)
class Standardised:
    """`to_units @ coefficients` is a segment's coefficients for the original attributes."""

    trips: Trips
    to_units: Floats
    free: Bools


def standardise(trips: Trips, base: int | None, names: Sequence[str]) -> Standardised:
    """`base` is the brand whose intercept is 0; `names` has one entry per coefficient, for errors."""
    centres = trips.brand_means()
    attributes = centres[trips.brand]
    np.subtract(trips.attributes, attributes, out=attributes)
    scales = np.sqrt(np.einsum("rp,rp->p", attributes, attributes) / len(attributes))
    for name, scale, size in zip(names[trips.brands :], scales, np.abs(centres).max(axis=0), strict=True):
        if not scale > _COLLINEAR * size:
            raise SolverError(
                f"{name} never changes within a brand, so its effect cannot be told from the brands' own "
                "appeal. Use a panel in which it varies, or leave it out if it is a covariate."
            )
    attributes /= scales

    to_units = np.diag(np.concatenate([np.ones(trips.brands), 1 / scales]))
    to_units[: trips.brands, trips.brands :] = (
        -(centres if base is None else centres - centres[base]) / scales
    )
    free = np.ones(trips.width, dtype=np.bool_)
    if base is not None:
        free[base] = False
    standardised = Standardised(replace(trips, attributes=attributes), to_units, free)
    _require_identified(standardised, names)
    return standardised


def _require_identified(standardised: Standardised, names: Sequence[str]) -> None:
    trips, free = standardised.trips, standardised.free
    information = evaluate(trips, Mixture(np.zeros((1, trips.width)), np.zeros(1))).information[0]
    rows = np.full(trips.width, len(trips.start))
    rows[: trips.brands] = np.maximum(np.bincount(trips.brand, minlength=trips.brands), 1)
    values, vectors = np.linalg.eigh((information / np.sqrt(np.outer(rows, rows)))[free][:, free])
    if values[0] < _COLLINEAR:
        tangled = np.flatnonzero(free)[np.abs(vectors[:, 0]) > 0.1]
        raise SolverError(
            f"The choices cannot reveal the effect of {' and '.join(names[index] for index in tangled)}. "
            "A column must differ between the brands of a trip and not repeat other columns, and each brand "
            "must be offered beside others. Leave out the column or brand, or add trips that tell them apart."
        )
