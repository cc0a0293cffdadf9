"""A hierarchical Bayes logit: every household has its own tastes, and favours the brands that it last bought.

A household's vector is normal over the population. It holds the free intercepts, the log of price
sensitivity, the other attributes' coefficients, and loyalty. A few segments cannot hold tastes that vary
smoothly, and what they miss looks like loyalty. All share one `memory`: where a habit outlasts the next
purchase, loyalty to the last brand alone understates what a coupon builds. The sampler is Metropolis within
Gibbs (Rossi, Allenby and McCulloch, 2005).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import logsumexp

from workers.solvers.coupons.estimation.household_kernels import log_likelihoods
from workers.solvers.coupons.estimation.likelihood import Mixture, evaluate, trip_arrays
from workers.solvers.coupons.estimation.trips import NOTHING, Trips
from workers.solvers.numerics.arrays import Bools, Floats, Ints
from workers.solvers.numerics.chains import r_hat
from workers.solvers.numerics.threads import Progress, blocks, map_threads, silent

CHAINS, WARM_UP, SWEEPS, KEPT = 2, 500, 1_000, 200
MOST_ROUNDS = 12
"""Long habits and fixed tastes look alike, so chains move slowly between them."""
SETTLED = 1.1
"""The largest R-hat at which the chains agree."""
STEPS_PER_DRAW, SETTLING_STEPS = 6, 150
_HOUSEHOLDS_AT_ONCE = 2_000
_MEAN_SD, _EXTRA_FREEDOM = 5.0, 3
_USUAL_VARIANCES = {"intercept": 1.0, "price": 0.2, "other": 0.02, "loyalty": 0.05}
_LOYALTY_INFORMATION, _MEMORY_INFORMATION = 0.1, 0.1
_MOST_MEMORY, _USUAL_MEMORY = 0.85, 0.3
"""The prior on memory is exponential, with this limit and scale."""


@dataclass(frozen=True)
class Frame:
    """How a household's vector turns into coefficients on centred attributes."""

    free: Bools
    """(brands,) false for the base brand."""
    centres: Floats
    """(brands, attributes)"""
    scales: Floats
    """(attributes,)"""
    information: Floats
    """(size, size) what a typical trip says about the vector; it shapes the sampler's steps."""

    @property
    def price_at(self) -> int:
        return int(self.free.sum())

    def centred(self, trips: Trips) -> Trips:
        return replace(trips, attributes=(trips.attributes - self.centres[trips.brand]) / self.scales)

    def coefficients(self, vectors: Floats) -> Floats:
        """(..., brands + attributes + 1)"""
        brands, at = len(self.free), self.price_at
        found = np.zeros((*vectors.shape[:-1], brands + vectors.shape[-1] - at))
        found[..., np.flatnonzero(self.free)], found[..., brands:] = vectors[..., :at], vectors[..., at:]
        found[..., brands] = -np.exp(np.minimum(vectors[..., at], 5))
        return found

    def log_likelihoods(self, centred: Trips, vectors: Floats, memory: float) -> Floats:
        return log_likelihoods(*trip_arrays(centred), self.coefficients(vectors), memory)[0]

    def habits(self, centred: Trips, vectors: Floats, memory: float) -> Floats:
        return log_likelihoods(*trip_arrays(centred), self.coefficients(vectors), memory)[1]


@dataclass(frozen=True)
class Population:
    """Equally likely draws of the households' distribution."""

    frame: Frame
    means: Floats
    """(draws, size)"""
    roots: Floats
    """(draws, size, size) Cholesky factors of the covariance."""
    memories: Floats
    """(draws,)"""

    def thinned(self, draws: int) -> "Population":
        picked = np.arange(draws) * len(self.means) // draws
        return Population(self.frame, self.means[picked], self.roots[picked], self.memories[picked])


def frame_for(trips: Trips, base: int | None, pooled: Floats) -> tuple[Frame, Floats]:
    """And a vector to start from. `pooled` is a one-segment logit's coefficients, with price's negative."""
    brands, centres = trips.brands, trips.brand_means()
    scales = (trips.attributes - centres[trips.brand]).std(axis=0)
    free, intercepts = np.arange(brands) != base, pooled[:brands] + centres @ pooled[brands:]
    coefficients = np.r_[intercepts - (0 if base is None else intercepts[base]), pooled[brands:] * scales]
    frame = Frame(free, centres, scales, np.zeros((0, 0)))
    information = evaluate(frame.centred(trips), Mixture(coefficients[None], np.zeros(1))).information[0]
    stretch = np.where(np.arange(trips.width) == brands, coefficients, 1)
    kept = np.r_[free, np.ones(len(scales), bool)]
    information = np.pad(
        (information * np.outer(stretch, stretch))[kept][:, kept] / trips.counts.sum(), (0, 1)
    )
    information[-1, -1] = _LOYALTY_INFORMATION
    start = np.r_[coefficients[kept].clip(-8, 8), 0]
    start[frame.price_at] = np.log(-coefficients[brands])
    return replace(frame, information=information), start


class _Walkers:
    """One random walk for each household."""

    def __init__(
        self, frame: Frame, centred: Trips, vectors: Floats, memory: float, rng: np.random.Generator
    ) -> None:
        self.frame, self.trips, self.vectors, self.rng = frame, centred, vectors, rng
        self.memory, self.likelihoods = memory, frame.log_likelihoods(centred, vectors, memory)

    def step(self, mean: Floats, root: Floats, times: int = 1) -> None:
        strengths, axes = np.linalg.eigh(root.T @ self.frame.information @ root)
        # Households are surer of their choices than the pooled logit is, so a trip says about half as much.
        strides = 2.38 / np.sqrt(len(mean) * (1 + np.outer(self.trips.counts, strengths.clip(0)) / 2))
        shape = root @ axes
        place = (self.vectors - mean) @ np.linalg.inv(shape).T
        for _ in range(times):
            tried = place + strides * self.rng.standard_normal(place.shape)
            vectors = mean + tried @ shape.T
            likelihoods = self.frame.log_likelihoods(self.trips, vectors, self.memory)
            gain = likelihoods - self.likelihoods + (np.square(place) - np.square(tried)).sum(axis=1) / 2
            moved = self.rng.standard_exponential(len(gain)) > -gain
            place[moved], self.vectors[moved] = tried[moved], vectors[moved]
            self.likelihoods[moved] = likelihoods[moved]


class _Chain(_Walkers):
    def __init__(self, frame: Frame, centred: Trips, start: Floats, rng: np.random.Generator) -> None:
        kinds = ["intercept"] * frame.price_at + ["price"] + ["other"] * (len(frame.scales) - 1) + ["loyalty"]
        usual = np.array([_USUAL_VARIANCES[kind] for kind in kinds])
        self.scatter, self.root = np.diag((_EXTRA_FREEDOM - 1) * usual), np.diag(np.sqrt(usual))
        self.mean = start + 0.3 * rng.standard_normal(len(start))
        precision = frame.information * centred.counts.sum() + np.eye(len(start))
        self.shift_root = 2.38 * np.linalg.cholesky(np.linalg.inv(precision) / len(start))
        self.memory_stride = 2.38 / np.sqrt(_MEMORY_INFORMATION * centred.counts.sum() + 50)
        super().__init__(
            frame, centred, np.tile(self.mean, (centred.households, 1)), rng.uniform(0, 0.5), rng
        )
        self.step(self.mean, self.root, 20)

    def sweep(self) -> None:
        rng, (count, size) = self.rng, self.vectors.shape
        self.step(self.mean, self.root)
        # Moving everybody together frees a mean that households hardly differ from.
        shift = self.shift_root @ rng.standard_normal(size)
        likelihoods = self.frame.log_likelihoods(self.trips, self.vectors + shift, self.memory)
        gain = (likelihoods - self.likelihoods).sum() - shift @ (self.mean + shift / 2) / _MEAN_SD**2
        if rng.standard_exponential() > -gain:
            self.vectors, self.likelihoods, self.mean = self.vectors + shift, likelihoods, self.mean + shift
        away = self.vectors - self.mean
        bartlett = np.tril(rng.standard_normal((size, size)), -1)
        bartlett += np.diag(np.sqrt(rng.chisquare(count + size + _EXTRA_FREEDOM - np.arange(size))))
        half = np.linalg.cholesky(np.linalg.inv(self.scatter + away.T @ away)) @ bartlett
        precision = half @ half.T
        self.root = np.linalg.cholesky(np.linalg.inv(precision))
        doubt = np.linalg.inv(count * precision + np.eye(size) / _MEAN_SD**2)
        self.mean = doubt @ precision @ self.vectors.sum(axis=0) + np.linalg.cholesky(
            doubt
        ) @ rng.standard_normal(size)

    def move_memory(self) -> None:
        tried = abs(self.memory + self.memory_stride * self.rng.standard_normal())
        if tried > _MOST_MEMORY:
            return
        likelihoods = self.frame.log_likelihoods(self.trips, self.vectors, tried)
        gain = (likelihoods - self.likelihoods).sum() - (tried - self.memory) / _USUAL_MEMORY
        if self.rng.standard_exponential() > -gain:
            self.memory, self.likelihoods = tried, likelihoods

    def run(self, sweeps: int) -> Floats:
        """(sweeps, size + 2, size): the mean, the root, and a row of the memory."""
        draws = []
        for sweep in range(sweeps):
            self.sweep()
            if sweep % 2 == 0:
                self.move_memory()
            draws.append(np.vstack([self.mean, self.root, np.full_like(self.mean, self.memory)]))
        return np.array(draws)


def fit_population(
    trips: Trips, frame: Frame, start: Floats, seed: int, progress: Progress = silent
) -> tuple[Population, float]:
    """And the largest R-hat of its means. Chains that disagree run on for a while."""
    centred = frame.centred(trips)
    chains = [_Chain(frame, centred, start, rng) for rng in np.random.default_rng(seed).spawn(CHAINS)]

    def run(sweeps: int) -> Floats:
        pieces = []
        for block in blocks(sweeps, max(1, min(100, 20_000_000 // (int(trips.counts.sum()) * trips.width)))):
            progress(block.start / sweeps, "sampling households' tastes")
            pieces.append(map_threads(partial(_Chain.run, sweeps=block.stop - block.start), chains))
        return np.concatenate(pieces, axis=1)

    draws = run(WARM_UP)
    for _ in range(MOST_ROUNDS):
        draws = np.hstack([draws, run(SWEEPS)])
        settled = draws[:, draws.shape[1] // 3 :]
        watched = [*np.moveaxis(settled[:, :, 0], 2, 0), settled[:, :, 0, -1] / (1 - settled[:, :, -1, 0])]
        if (worst := max(map(r_hat, watched))) <= SETTLED:
            break
    rows = settled.reshape(-1, *draws.shape[2:])
    kept = rows[np.linspace(0, len(rows) - 1, KEPT).astype(np.int64)]
    return Population(frame, kept[:, 0], kept[:, 1:-1], kept[:, -1, 0].copy()), worst


def draw_tastes(
    trips: Trips, population: Population, seed: int, progress: Progress = silent
) -> Iterator[tuple[slice, Floats]]:
    """Blocks of households with their (households, draws, size) vectors, one for each of the population's."""
    frame, means, roots, memories = population.frame, population.means, population.roots, population.memories
    centred = frame.centred(trips)

    def walk(block: slice) -> Floats:
        rng, some = np.random.default_rng([seed, block.start]), centred.of(block)
        walkers = _Walkers(frame, some, np.tile(means[0], (some.households, 1)), memories[0], rng)
        walkers.step(means[0], roots[0], SETTLING_STEPS)
        found = np.empty((some.households, *means.shape))
        for draw, moved in enumerate(np.diff(means, axis=0, prepend=means[:1])):
            # Carried along with the population, a household starts near where it belongs.
            walkers = _Walkers(frame, some, walkers.vectors + moved, memories[draw], rng)
            walkers.step(means[draw], roots[draw], STEPS_PER_DRAW)
            found[:, draw] = walkers.vectors
        return found

    parts = blocks(trips.households, _HOUSEHOLDS_AT_ONCE)
    for group in blocks(len(parts), 4):
        progress(group.start / len(parts), "drawing each household's tastes")
        yield from zip(parts[group], map_threads(walk, parts[group]), strict=True)


def later_log_likelihood(
    known: Trips, every: Trips, population: Population, seed: int, progress: Progress
) -> float:
    """Of the trips in `every` after those `known`, with each household's tastes drawn from the known ones."""
    frame, total = population.frame, 0.0
    before, after = frame.centred(known), frame.centred(every)
    for block, vectors in draw_tastes(known, population, seed, progress):
        gains = [
            frame.log_likelihoods(after.of(block), *one) - frame.log_likelihoods(before.of(block), *one)
            for one in zip(vectors.swapaxes(0, 1), population.memories, strict=True)
        ]
        total += float(np.sum(logsumexp(gains, axis=0, b=1 / len(gains))))
    return total


def last_brands(trips: Trips) -> Ints:
    """By household; -1 for one that has bought nothing."""
    latest = np.maximum.accumulate(np.where(trips.chosen != NOTHING, np.arange(len(trips.chosen)), -1))
    trip = latest[np.maximum(trips.last - 1, 0)]
    return np.where((trip >= trips.first) & (trips.counts > 0), trips.brand[trips.chosen[trip]], -1)
