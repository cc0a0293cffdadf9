"""Gauss-Hermite rules for the normal vector that all randomness in utility adds up to."""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np

from workers.solvers.numerics.arrays import Floats

NEGLIGIBLE_VARIANCE = 1e-10
MAX_NODES = 64


@cache
def hermite(count: int) -> tuple[Floats, Floats]:
    """Nodes and weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def lattice(axes: Sequence[Floats]) -> Floats:
    """Every combination of the axes' points, (points, axes), with the last axis changing fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def product_weights(counts: Sequence[int]) -> Floats:
    weights: Floats = reduce(np.multiply.outer, [hermite(count)[1] for count in counts]).ravel()
    return weights


def product_rule(counts: Sequence[int]) -> tuple[Floats, Floats]:
    """Nodes (points, dimensions) and their weights."""
    return lattice([hermite(count)[0] for count in counts]), product_weights(counts)


def principal_axes(covariance: Floats) -> tuple[Floats, Floats]:
    """The directions (options, dimensions) that carry variance, largest first, and the sd along each."""
    variances, directions = np.linalg.eigh(covariance)
    kept = max(1, int((variances > NEGLIGIBLE_VARIANCE).sum()))
    return directions[:, ::-1][:, :kept].copy(), np.sqrt(np.maximum(variances[::-1][:kept], 0))


def node_counts(loadings: Floats, fineness: float = 1) -> list[int]:
    """Nodes for each dimension of loadings (options, dimensions), for shares good to about 1e-4.

    What matters is how far a dimension pulls any two utilities apart, the outside good's 0 among them.
    """
    spread = np.maximum(loadings.max(axis=0), 0) - np.minimum(loadings.min(axis=0), 0)
    counts = np.minimum(2.3 + 2.4 * spread + 1.5 * spread**2, MAX_NODES) * fineness
    return [int(np.ceil(count)) if width > 0 else 1 for count, width in zip(counts, spread, strict=True)]
