"""Fit the latent-class logit from many starts, and choose the number of segments by BIC."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from workers.solvers.coupons.estimation.ascent import FLAT, Climber, Summit
from workers.solvers.coupons.estimation.likelihood import Evaluation, Mixture, evaluate, forecast
from workers.solvers.coupons.estimation.standardise import standardise
from workers.solvers.coupons.estimation.trips import Trips
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.numerics.threads import Progress, map_threads, silent, within

SAME_OPTIMUM = 0.01
"""Log-likelihoods closer than this count as one optimum."""

_FINALISTS = 3
_NUDGE = 1e-3
_FINALIST_MARGIN = 5.0
HELD_OUT_SHARE = 0.2


@dataclass(frozen=True)
class Search:
    starts: int = 30
    sample: int = 4000
    """The most households on which the starts are run."""
    max_iterations: int = 200
    seed: int = 0


@dataclass(frozen=True)
class Fit:
    """Estimates in the panel's units, largest segment first. A standard error is NaN where none exists."""

    mixture: Mixture
    std_errors: Floats
    """(segments, width)"""
    share_errors: Floats
    noise: Floats
    """(segments x width, directions): times standard normals, the sampling error of the coefficients."""
    first_stage_noise: Floats
    """The columns of `noise` that come from the first stage."""
    log_likelihood: float
    parameters: int
    bic: float
    starts: int
    starts_reaching_best: int
    summit: Summit

    @property
    def segments(self) -> int:
        return len(self.share_errors)


@dataclass(frozen=True)
class HeldOut:
    trips: int
    hit_rate: float
    log_likelihood: float
    one_segment_hit_rate: float
    one_segment_log_likelihood: float


class Estimator:
    """Holds what fits with any number of segments share: the scaled data and the pooled logit."""

    def __init__(
        self,
        trips: Trips,
        base: int | None,
        names: Sequence[str],
        search: Search,
        progress: Progress = silent,
        control_errors: Callable[[], Iterable[Floats]] = tuple,
    ) -> None:
        """`control_errors` gives the moves of the last attribute under the first stage's sampling error."""
        self._control_errors = control_errors
        standardised = standardise(trips, base, names)
        self._trips, self._to_units, self._search = standardised.trips, standardised.to_units, search
        self._climber = Climber(standardised.free, search.max_iterations, lambda: progress(0, ""))
        self._trip_count = int(trips.counts.sum())
        self._sample = self._trips
        if trips.households > search.sample:
            drawn = np.random.default_rng(search.seed).choice(trips.households, search.sample, replace=False)
            self._sample = self._trips.of(np.sort(drawn))
        origin = Mixture(np.zeros((1, trips.width)), np.zeros(1))
        self._pooled = self._climber.from_mixture(self._trips, origin)

    def fit(self, segments: int, progress: Progress = silent) -> Fit:
        if not self._has_data_for(segments):
            raise SolverError(
                f"Too little data: {self._trips.households:,} households with {self._trip_count:,} trips "
                f"cannot support the {self._parameters(segments)} parameters of a {segments}-segment model. "
                "Add trips, or ask for fewer segments or covariates."
            )
        if segments == 1:
            return self._describe(self._pooled, 1, 1)
        pooled, search = self._pooled.at.mixture, self._search
        summits = map_threads(
            lambda start: self._climber.from_partition(
                self._sample, pooled, segments, np.random.default_rng([search.seed, segments, start])
            ),
            range(search.starts),
            within(progress, 0, 0.7),
            f"fitting {segments} segments",
        )
        optima = _tally([(summit, 1) for summit in summits])
        if self._sample is not self._trips:
            progress(0.7, f"finishing {segments} segments on all households")
            optima = self._finish_on_all(optima)
        return self._describe(optima[0][0], search.starts, optima[0][1])

    def fit_while_bic_falls(self, max_segments: int, progress: Progress = silent) -> list[Fit]:
        fits = [self.fit(1)]
        for segments in range(2, max_segments + 1):
            if not self._has_data_for(segments):
                break
            fits.append(
                self.fit(segments, within(progress, (segments - 1) / max_segments, segments / max_segments))
            )
            if fits[-1].bic >= fits[-2].bic:
                break
        return fits

    def held_out(self, fit: Fit) -> HeldOut | None:
        """Refit on each household's earlier trips and forecast the rest, beside a one-segment logit."""
        known, later = self._trips.split(HELD_OUT_SHARE)
        if not (count := int(later.counts.sum())):
            return None
        mixed, pooled = (
            forecast(known, later, self._climber.from_mixture(known, summit.at.mixture).at.mixture)
            for summit in (fit.summit, self._pooled)
        )
        return HeldOut(count, *mixed, *pooled)

    def _parameters(self, segments: int) -> int:
        return int(self._climber.free_parameters(segments).sum())

    def _has_data_for(self, segments: int) -> bool:
        return segments <= self._trips.households and self._parameters(segments) < self._trip_count

    def _finish_on_all(self, optima: list[tuple[Summit, int]]) -> list[tuple[Summit, int]]:
        least = optima[0][0].at.log_likelihood - _FINALIST_MARGIN
        return _tally(
            [
                (self._climber.from_mixture(self._trips, summit.at.mixture), starts)
                for summit, starts in optima[:_FINALISTS]
                if summit.at.log_likelihood >= least
            ]
        )

    def _describe(self, summit: Summit, starts: int, reaching: int) -> Fit:
        at, shares = summit.at, summit.at.mixture.shares
        (segments, width), order = at.scores.shape, np.argsort(-shares, kind="stable")
        root, unknown = self._covariance_root(summit)
        own = root.shape[1]
        root = np.hstack([root, root @ (root.T @ self._first_stage_pulls(at))])
        noise = (self._to_units @ root[: segments * width].reshape(segments, width, -1))[order]
        std_errors = np.linalg.norm(noise, axis=2)
        std_errors[unknown[: segments * width].reshape(segments, width)[order]] = np.nan
        std_errors[:, ~self._climber.free] = np.nan
        share_errors = np.linalg.norm((np.diag(shares) - np.outer(shares, shares)) @ root[-segments:], axis=1)
        parameters = self._parameters(segments)
        return Fit(
            mixture=Mixture(
                (at.mixture.coefficients @ self._to_units.T)[order], at.mixture.log_shares[order]
            ),
            std_errors=std_errors,
            share_errors=np.full(segments, np.nan) if unknown[-segments:].any() else share_errors[order],
            noise=noise.reshape(segments * width, -1),
            first_stage_noise=noise.reshape(segments * width, -1)[:, own:],
            log_likelihood=at.log_likelihood,
            parameters=parameters,
            bic=-2 * at.log_likelihood + parameters * math.log(self._trip_count),
            starts=starts,
            starts_reaching_best=reaching,
            summit=summit,
        )

    def _first_stage_pulls(self, at: Evaluation) -> Floats:
        """(parameters, directions): how the score moves with the first stage, as in Murphy and Topel
        (1985)."""
        pulls, attributes = [np.zeros((len(at.gradient()), 0))], None
        for move in self._control_errors():
            self._climber.tick()
            attributes = self._trips.attributes.copy() if attributes is None else attributes
            attributes[:, -1] = self._trips.attributes[:, -1] + _NUDGE * move * self._to_units[-1, -1]
            moved = evaluate(replace(self._trips, attributes=attributes), at.mixture)
            pulls.append((moved.gradient() - at.gradient())[:, None] / _NUDGE)
        return np.hstack(pulls)

    def _covariance_root(self, summit: Summit) -> tuple[Floats, Bools]:
        """R, where R R' inverts minus the Hessian but for flat directions; and what moves along those."""
        free = self._climber.free_parameters(len(summit.at.sizes))
        values, vectors = np.linalg.eigh(summit.at.curvature()[free][:, free])
        known = values > FLAT
        root, unknown = np.zeros((len(free), known.sum())), np.zeros(len(free), dtype=np.bool_)
        root[free] = vectors[:, known] / np.sqrt(values[known])
        unknown[free] = np.linalg.norm(vectors[:, ~known], axis=1) > 0.01
        return root, unknown


def _tally(found: list[tuple[Summit, int]]) -> list[tuple[Summit, int]]:
    """Distinct optima, best first, each with the number of starts that reached it."""
    optima: list[tuple[Summit, int]] = []
    for summit, starts in sorted(found, key=lambda each: -each[0].at.log_likelihood):
        if optima and optima[-1][0].at.log_likelihood - summit.at.log_likelihood < SAME_OPTIMUM:
            leader, before = optima[-1]
            optima[-1] = (leader if leader.converged or not summit.converged else summit, before + starts)
        else:
            optima.append((summit, starts))
    return optima
