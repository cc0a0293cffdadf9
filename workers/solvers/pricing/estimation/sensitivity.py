"""What every learner of sensitivity takes and gives.

demand[t] - demand[t-1] = sensitivity[t] * gap[t] + noise,    gap = reference price - price
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.chains import effective_size, r_hat
from workers.solvers.numerics.threads import Progress, blocks, map_threads, silent

"""Standard deviations from the centre to either end of a 90% band."""
SOUND_R_HAT, UNUSABLE_R_HAT, SOUND_DRAWS = 1.05, 1.1, 100
MOST_EXTENSION = 4
_PERIOD_SWEEPS_PER_REPORT = 1_000_000

Advance = Callable[[int, Floats, bool], None]
"""(chain, rows, whether the warm-up is over): fills the rows with the chain's next draws."""


@dataclass(frozen=True)
class Sample:
    """A history scaled to unit mean squares, so that no prior or tolerance depends on the user's units."""

    gap: Floats
    change: Floats
    """NaN where either is unknown."""
    gap_unit: float
    change_unit: float

    @classmethod
    def of(cls, gap: Floats, change: Floats) -> Self:
        seen = ~np.isnan(gap + change)
        units = [float(np.sqrt(np.mean(values[seen] ** 2))) or 1.0 for values in (gap, change)]
        return cls(gap, change, *units).like(gap, change)

    def like(self, gap: Floats, change: Floats) -> Self:
        """Another history in this one's units."""
        seen = ~np.isnan(gap + change)
        scaled = np.where(seen, gap / self.gap_unit, 0.0), np.where(seen, change / self.change_unit, np.nan)
        return type(self)(*scaled, self.gap_unit, self.change_unit)

    @property
    def count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.change)))

    @property
    def unit(self) -> float:
        """Turns a sensitivity back into the user's units."""
        return self.change_unit / self.gap_unit

    def bic(self, squares: float, log_determinant: float, parameters: int) -> float:
        count = self.count
        variance = 2 * np.pi * squares / count * self.change_unit**2
        return float(count * (np.log(variance) + 1) + log_determinant + parameters * np.log(count))


class Outlook(Protocol):
    """Sensitivity after the history, in the user's units. Each is a dataclass of arrays, to be stored."""

    def mean(self, horizon: int) -> Floats:
        """(horizon,)"""

    def paths(self, horizon: int, count: int, rng: np.random.Generator) -> Floats:
        """(count, horizon) draws from the posterior."""


@dataclass(frozen=True)
class Mixing:
    r_hat: float
    effective_draws: float

    @property
    def sound(self) -> bool:
        return self.r_hat <= SOUND_R_HAT and self.effective_draws >= SOUND_DRAWS

    @classmethod
    def of(cls, draws: Floats) -> Self:
        """The worst over the quantities of (chains, draws, quantities)."""
        quantities = list(np.moveaxis(draws, 2, 0))
        return cls(max(map(r_hat, quantities)), min(map(effective_size, quantities)))


@dataclass(frozen=True)
class Learned:
    method: str
    mean: Floats
    sd: Floats
    """Of each past period's sensitivity, given the whole history."""
    outlook: Outlook
    one_step: Callable[[Floats, Floats], Floats]
    """From (gap, change) of the periods after the history: each one's sensitivity as forecast the period
    before, with parameters frozen."""
    coefficients: dict[str, float]
    """Always has `noise_sd`, in units of demand."""
    bic: dict[str, float] = field(default_factory=dict)
    mixing: Mixing | None = None


@dataclass(frozen=True)
class Sampling:
    chains: int = 4
    draws: int = 1_000
    seed: int = 0
    progress: Progress = silent

    def generators(self) -> list[np.random.Generator]:
        return np.random.default_rng(self.seed).spawn(self.chains)

    def run(self, advance: Advance, periods: int, width: int, watched: int) -> tuple[Floats, Mixing]:
        """Give (chains, draws, width), doubling the draws a few times while the first columns disagree."""
        self._stretch(advance, self.draws // 2, periods, width, False)
        draws = self._stretch(advance, self.draws, periods, width, True)
        mixing = Mixing.of(draws[:, :, :watched])
        while not mixing.sound and draws.shape[1] < self.draws * MOST_EXTENSION:
            draws = np.hstack([draws, self._stretch(advance, draws.shape[1], periods, width, True)])
            mixing = Mixing.of(draws[:, :, :watched])
        return draws, mixing

    def _stretch(self, advance: Advance, count: int, periods: int, width: int, keeping: bool) -> Floats:
        """Run the chains side by side, in pieces short enough to cancel."""
        draws = np.empty((self.chains, count, width))
        for rows in blocks(count, max(1, _PERIOD_SWEEPS_PER_REPORT // periods)):
            work = [(chain, draws[chain, rows], keeping) for chain in range(self.chains)]
            map_threads(lambda task: advance(*task), work, self.progress, "sampling")
        return draws


def thinned(draws: Floats, count: int) -> Floats:
    """Evenly spaced rows from all chains of (chains, draws, width)."""
    rows = draws.reshape(-1, draws.shape[2])
    return rows[np.linspace(0, len(rows) - 1, count).astype(np.int64)]
