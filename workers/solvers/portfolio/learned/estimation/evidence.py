"""What moments say of the effects. They are close to normal, with a covariance that is one matrix over lags
times one over columns."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.portfolio.learned.estimation.moments import Moments, columns_of
from workers.solvers.portfolio.learned.estimation.walk import Dynamics


@dataclass(frozen=True)
class Evidence:
    """What some moments say: the log likelihood of effects E is sum(E * score) - tr(E' lags E columns) /
    2."""

    lags: Floats
    columns: Floats
    score: Floats

    @classmethod
    def of(cls, moments: Moments, left: Floats, picked: Ints, current: Floats) -> Self:
        """`left` is what the `current` effects (lags, picked) leave unexplained."""
        slopes = moments.slopes[np.ix_(picked, picked)]
        by_column = _inverse(moments.spread[np.ix_(picked, picked)]) @ slopes
        jacobian, precision = lag_structure(moments)
        by_lag = jacobian.T @ precision
        lags, columns = by_lag @ jacobian, slopes.T @ by_column
        return cls(lags, columns, by_lag @ left[:, picked] @ by_column + lags @ current @ columns)

    def only(self, kept: Floats) -> Self:
        """With the columns that are not `kept` left free, so that it says nothing of them."""
        if kept.all():
            return self
        free = ~kept.astype(bool)
        leak = np.eye(len(kept))
        leak[free] -= _inverse(self.columns[np.ix_(free, free)]) @ self.columns[free]
        leak *= kept
        return type(self)(self.lags, leak.T @ self.columns @ leak, self.score @ leak)

    def apart_from(self, profile: Floats) -> Self:
        """With any effect of this profile over lags left free."""
        pull = self.lags @ profile
        leak = np.eye(len(profile)) - np.outer(pull, profile) / max(float(profile @ pull), 1e-300)
        return type(self)(leak @ self.lags, self.columns, leak @ self.score)

    def misfit(self, effects: Floats) -> float:
        """Twice the log likelihood that these effects fall short by, in the directions that are well
        measured."""
        pull = self.score - self.lags @ effects @ self.columns
        return float(np.sum(pull * (linalg.pinvh(self.lags, rtol=1e-2) @ pull @ _inverse(self.columns))))


@dataclass(frozen=True)
class Measurement:
    """A lift test: lag weights times effects times column weights is `estimate`."""

    lags: Floats
    columns: Floats
    estimate: float
    std_error: float

    @property
    def evidence(self) -> Evidence:
        precision = self.std_error**-2
        score = np.outer(self.lags, self.columns) * self.estimate * precision
        return Evidence(
            np.outer(self.lags, self.lags), np.outer(self.columns, self.columns) * precision, score
        )


def _inverse(matrix: Floats) -> Floats:
    spread = np.diag(matrix)
    scale = np.where(spread > 1e-12 * spread.max(initial=0), 1 / np.sqrt(np.abs(spread) + 1e-300), 0)
    inverse: Floats = linalg.pinvh(matrix * np.outer(scale, scale), atol=1e-5) * np.outer(scale, scale)
    return inverse


def lag_structure(moments: Moments) -> tuple[Floats, Floats]:
    """How each lag's moment moves with each lag's effect, and the moments' precision, both relative."""
    rows, (known, later) = moments.lag_rows, moments.reach
    if not rows.any() or known.max() <= 0:
        return np.zeros((2, len(rows), len(rows)))  # type: ignore[return-value]
    whole = known.max()
    share = np.clip(known / whole, 0, 1) * (rows > 0)
    repeats = np.r_[1, np.where(share > 0.02, later / np.maximum(known, 1e-300), 0)[1:].clip(-1, 1)]
    shares, errors = moments.bias_shares
    # An error in the effects is in the early periods too, and so in the bias that is taken out.
    early_rows = moments.by_period[:, 1].max(axis=0)[moments.founders[1].any(axis=1)].sum(axis=0) / rows.max()
    jacobian = (np.diag(share) - np.outer(shares.mean(axis=1), early_rows)) @ np.tril(
        linalg.toeplitz(repeats)
    )
    doubts = errors * moments.early[moments.mains] / np.sqrt(np.diag(moments.spread)[moments.mains] + 1e-300)
    precision = _inverse(moments.lag_correlation * np.minimum.outer(share, share))
    pull = precision @ (doubt := doubts[:, np.argmax(np.abs(doubts[0]))])
    return jacobian, precision - np.outer(pull, pull) / (1 + doubt @ pull)


def term_columns(dynamics: Dynamics) -> Ints:
    """Where the channels' terms lie among the moments' columns."""
    terms, channels = len(dynamics.responses[0].centre), len(dynamics.responses)
    return np.add.outer(np.arange(channels) * columns_of(dynamics), np.arange(terms)).ravel()


def evidence_of(moments: Moments, dynamics: Dynamics, left: Floats | None = None) -> Evidence:
    current = np.hstack([response.effects for response in dynamics.responses])
    return Evidence.of(
        moments, moments.unexplained if left is None else left, term_columns(dynamics), current
    )
