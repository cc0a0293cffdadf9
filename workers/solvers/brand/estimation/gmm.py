"""One-step GMM on the unfiltered errors of mean utility.

Filtered errors will not do: with a fixed weight matrix, raising equity's variance drives them and the
objective to 0. The moments therefore say nothing of the two variances, which the likelihood gives after.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from workers.solvers.brand.estimation.design import Design, Whitener, regress
from workers.solvers.brand.estimation.heterogeneity import Heterogeneity
from workers.solvers.brand.estimation.instruments import FirstStage, gmm_basis
from workers.solvers.brand.estimation.likelihood import cell_likelihoods
from workers.solvers.brand.estimation.search import (
    CARRYOVER,
    LASTING,
    LASTING_LIMITS,
    STEP,
    THETA,
    RawFit,
    Space,
    search,
    starting_points,
)
from workers.solvers.brand.estimation.standard_errors import Influence
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress

SAME_OBJECTIVE = 1e-4


class Moments:
    def __init__(self, design: Design, heterogeneity: Heterogeneity, basis: Floats) -> None:
        self.design, self.heterogeneity, self.basis = design, heterogeneity, basis
        self._regressors: tuple[float, Floats] | None = None
        # The variance of logit utilities makes the objective of order 1 whatever the data.
        self.scale = float(heterogeneity.logit[heterogeneity.shares > 0].var()) * basis.shape[1] + 1e-300

    def regressors(self, carryover: float) -> Floats:
        if self._regressors is None or self._regressors[0] != carryover:
            self._regressors = (
                carryover,
                self.basis.T @ self.design.columns(carryover).reshape(len(self.basis), -1),
            )
        return self._regressors[1]

    def solve(self, point: Floats) -> tuple[Floats, Floats, Floats] | None:
        """The slopes, the moments that remain, and their derivatives in the point with slopes held."""
        if (inverted := self.heterogeneity.invert(point[THETA])).failed:
            return None
        carryover, cells = point[CARRYOVER], len(self.basis)
        regressors, target = self.regressors(carryover), self.basis.T @ inverted.means.ravel()
        slopes = regress(regressors, target)
        jacobian = np.zeros((len(target), len(point)))
        jacobian[:, THETA] = self.basis.T @ inverted.d_means.reshape(cells, len(point[THETA]))
        if self.design.specification.dynamics:
            up, down = (self.design.predict(carryover + step, slopes) for step in (STEP, -STEP))
            jacobian[:, CARRYOVER] = self.basis.T @ (down - up).ravel() / (2 * STEP)
        return slopes, target - regressors @ slopes, jacobian

    def loss(self, point: Floats) -> tuple[float, Floats] | None:
        if (solved := self.solve(point)) is None:
            return None
        _, moments, jacobian = solved
        return float(moments @ moments) / self.scale, 2 * moments @ jacobian / self.scale


def fit_gmm(
    design: Design, heterogeneity: Heterogeneity, space: Space, first: FirstStage | None, progress: Progress
) -> RawFit:
    specification, sales = design.specification, design.sales
    space = space.fixing(LASTING, 0)
    basis = gmm_basis(design, first, random=bool(space.free[THETA].any()))
    _require_instruments(design, space, basis.shape[1])
    problem = Moments(design, heterogeneity, basis)
    starts = starting_points(space, specification.starts, specification.seed)
    found = search(problem.loss, space, starts, SAME_OBJECTIVE, progress)
    point, solved = found.point.copy(), problem.solve(found.point)
    assert solved is not None
    slopes, moments, jacobian = solved
    errors = heterogeneity.invert(point[THETA]).means - design.predict(point[CARRYOVER], slopes)
    measured = np.concatenate([space.interior(point), np.ones(len(slopes), bool), [False]])
    projected = np.column_stack([-jacobian, problem.regressors(point[CARRYOVER])])[:, measured[:-1]]
    influence = Influence.of_regression(basis @ projected, design.plain.apply(errors[..., None])[:, 0], sales)
    point[LASTING], variance = _variances(design, errors, point[CARRYOVER])
    influence = influence.through(np.eye(len(measured))[:, measured])
    return RawFit(found, point, slopes, variance, influence, measured, float(moments @ moments))


def _require_instruments(design: Design, space: Space, count: int) -> None:
    if space.free[CARRYOVER] and not design.specification.instrument_lags:
        raise SolverError(
            "Too few instruments: without past advertising and promotion, GMM fits every carryover equally "
            "well. Set `instrument_lags` to 1 or more, fix the carryover, or use the likelihood."
        )
    if count < (needed := len(design.terms) + int(space.free.sum())):
        raise SolverError(
            f"Too few instruments: {count} independent ones for {needed} parameters. Name more "
            "`instruments`, raise `instrument_lags`, turn on `rival_instruments`, or shorten `random`."
        )


def _variances(design: Design, errors: Floats, carryover: float) -> tuple[float, float]:
    """The share of the errors' variance that is equity, and that variance."""

    def whitened(lasting: float) -> tuple[Whitener, Floats]:
        whitener = Whitener(design.sales, design.specification.store_effects, carryover, lasting)
        return whitener, whitener.apply(errors[..., None])[:, 0]

    lasting = 0.0
    if design.specification.dynamics:
        lasting = float(
            minimize_scalar(
                lambda share: -cell_likelihoods(*whitened(share)).sum(),
                bounds=LASTING_LIMITS,
                method="bounded",
            ).x
        )
    whitener, residuals = whitened(lasting)
    return lasting, float(residuals @ residuals) / whitener.freedom
