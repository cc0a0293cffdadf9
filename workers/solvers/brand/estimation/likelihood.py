"""The Kalman likelihood of the shares.

For a given point the shares are inverted, the slopes follow by generalised least squares and the variance
in closed form. The likelihood is restricted for the store intercepts, and includes the Jacobian of the
inversion: without it, the spread of the random coefficients is always estimated at 0.
"""

from dataclasses import dataclass

import numpy as np

from workers.solvers.brand.estimation.design import Design, Whitener, regress
from workers.solvers.brand.estimation.heterogeneity import Heterogeneity, Inverted
from workers.solvers.brand.estimation.instruments import FirstStage
from workers.solvers.brand.estimation.search import (
    CARRYOVER,
    LASTING,
    STEP,
    THETA,
    RawFit,
    Search,
    Space,
    nudged,
    search,
    starting_points,
)
from workers.solvers.brand.estimation.standard_errors import Influence
from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.numerics.threads import Progress, within

SAME_LIKELIHOOD = 0.05
NO_CURVATURE = 0.01


@dataclass(frozen=True)
class Profile:
    """The best slopes and variance at one point."""

    whitener: Whitener
    inverted: Inverted
    columns: Floats
    slopes: Floats
    residuals: Floats
    variance: float


def cell_likelihoods(whitener: Whitener, residuals: Floats) -> Floats:
    """The log likelihood of whitened residuals at their own variance, shared out over the cells."""
    sales, freedom = whitener.sales, whitener.freedom
    variance = max(float(residuals @ residuals) / freedom, 1e-300)
    common = (freedom * np.log(2 * np.pi * variance) + whitener.log_restriction) / sales.rows
    cells: Floats = -0.5 * ((whitener.log_variances + common * sales.seen).ravel() + residuals**2 / variance)
    return cells


class Likelihood:
    def __init__(
        self, design: Design, heterogeneity: Heterogeneity, space: Space, store_effects: str
    ) -> None:
        self.design, self.heterogeneity, self.space = design, heterogeneity, space
        self.sales, self.store_effects = design.sales, store_effects
        # Store intercepts absorb part of any stretching of utility, so the Jacobian must not reward it.
        # The inversion allows for one intercept a store; one for each brand takes a part of every direction.
        self.jacobian_weight = 1.0
        if store_effects == "store_brand":
            self.jacobian_weight = Whitener(self.sales, store_effects).freedom / self.sales.rows
        shares = self.sales.shares
        self.logit_logs = np.log(np.where(shares > 0, shares, 1)).sum(axis=1) + np.log1p(-shares.sum(axis=1))

    def maximise(self, starts: Floats, progress: Progress) -> Search:
        return search(self.loss, self.space, starts, SAME_LIKELIHOOD / self.sales.rows, progress)

    def profile(self, point: Floats) -> Profile | None:
        if (inverted := self.heterogeneity.invert(point[THETA])).failed:
            return None
        whitener = self._whitener(point)
        columns = whitener.apply(self.design.columns(point[CARRYOVER]))
        target = whitener.apply(inverted.means[..., None])[:, 0]
        slopes = regress(columns, target)
        residuals = target - columns @ slopes
        variance = max(float(residuals @ residuals) / whitener.freedom, 1e-300)
        return Profile(whitener, inverted, columns, slopes, residuals, variance)

    def loss(self, point: Floats) -> tuple[float, Floats] | None:
        if (profile := self.profile(point)) is None:
            return None
        return -self.cells(profile).sum() / self.sales.rows, -self.gradient(point, profile) / self.sales.rows

    def cells(self, profile: Profile) -> Floats:
        seen, stretch = self.sales.seen, profile.inverted.log_determinants - self.logit_logs
        logs = self.logit_logs + self.jacobian_weight * stretch
        jacobian: Floats = seen * (logs / np.maximum(seen.sum(axis=1), 1))[:, None]
        return cell_likelihoods(profile.whitener, profile.residuals) - jacobian.ravel()

    def gradient(self, point: Floats, profile: Profile) -> Floats:
        """The slopes are at their best, so they may be held still (the envelope theorem)."""
        inverted, gradient = profile.inverted, np.zeros(len(point))
        gradient[THETA] = -profile.residuals @ profile.whitener.apply(inverted.d_means) / profile.variance
        gradient[THETA] -= self.jacobian_weight * inverted.d_log_determinant

        def at(moved: Floats) -> float:
            whitener = self._whitener(moved)
            errors = inverted.means - self.design.predict(moved[CARRYOVER], profile.slopes)
            return float(cell_likelihoods(whitener, whitener.apply(errors[..., None])[:, 0]).sum())

        for index in (CARRYOVER, LASTING):
            if self.space.free[index]:
                gradient[index] = (at(nudged(point, index, STEP)) - at(nudged(point, index, -STEP))) / (
                    2 * STEP
                )
        return gradient

    def _whitener(self, point: Floats) -> Whitener:
        return Whitener(self.sales, self.store_effects, point[CARRYOVER], point[LASTING])


def fit_likelihood(
    design: Design, heterogeneity: Heterogeneity, space: Space, first: FirstStage | None, progress: Progress
) -> RawFit:
    specification, sales = design.specification, design.sales
    if first is not None and not first.exact:
        design.add_control(first.residual)
    likelihood = Likelihood(design, heterogeneity, space, specification.store_effects)
    found = likelihood.maximise(
        starting_points(space, specification.starts, specification.seed), within(progress, 0, 0.9)
    )
    profile = likelihood.profile(found.point)
    assert profile is not None
    searched, measured = _search_influence(likelihood, found.point, within(progress, 0.9, 1))
    count, size = len(found.point), len(found.point) + len(profile.slopes) + 1
    slopes = Influence.of_regression(profile.columns, profile.residuals, sales)
    if first is not None and design.control is not None:
        # An error in the first stage's slopes reaches the second stage through the control.
        moved = design.slope(profile.slopes, "control") * profile.whitener.apply(first.columns)
        slopes += first.influence.through(np.array([regress(profile.columns, shift) for shift in moved.T]).T)
    squares = profile.residuals**2
    variance = (squares - squares.sum() / sales.rows * sales.seen.ravel()) / profile.whitener.freedom
    influence = searched + slopes.through(np.eye(size)[:, count:-1])
    influence += Influence.of_scores(variance[:, None], sales).through(np.eye(size)[:, -1:])
    measured = np.concatenate([measured, np.ones(size - count, bool)])
    return RawFit(
        found, found.point, profile.slopes, profile.variance, influence, measured, -found.loss * sales.rows
    )


def _search_influence(likelihood: Likelihood, point: Floats, progress: Progress) -> tuple[Influence, Bools]:
    """Each cell's pull on the searched parameters, and through them on the slopes and variance."""
    measured, sales = likelihood.space.interior(point), likelihood.sales
    indices, size = np.flatnonzero(measured), len(point) + len(likelihood.design.terms) + 1
    scores, curvature = np.zeros((sales.shares.size, len(indices))), np.zeros((len(indices), len(indices)))
    following = np.zeros((size, len(indices)))
    for place, index in enumerate(indices.tolist()):
        progress(place / len(indices), "standard errors")
        room = min(point[index] - likelihood.space.low[index], likelihood.space.high[index] - point[index])
        step = min(1e-3, room / 2)
        for signed in (step, -step):
            moved = nudged(point, index, signed)
            if (profile := likelihood.profile(moved)) is None:
                measured[index] = False
                continue
            scores[:, place] += likelihood.cells(profile) / (2 * signed)
            curvature[place] -= likelihood.gradient(moved, profile)[indices] / (2 * signed)
            following[:, place] += np.concatenate([moved, profile.slopes, [profile.variance]]) / (2 * signed)
    kept = measured[indices]
    sizes, axes = np.linalg.eigh((curvature + curvature.T)[np.ix_(kept, kept)] / 2)
    curved = sizes > NO_CURVATURE
    measured[indices[kept]] = (axes[:, ~curved] ** 2).sum(axis=1) < 0.05
    inverse = axes[:, curved] / sizes[curved] @ axes[:, curved].T
    return Influence.of_scores(scores[:, kept], sales).through(following[:, kept] @ inverse), measured
