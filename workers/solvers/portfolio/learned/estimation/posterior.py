"""From evidence to beliefs about the effects, shrunk toward the simple case.

The estimate is a posterior mean, so a plan chosen on it is not flattered by being chosen.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.portfolio.learned.estimation.evidence import Evidence
from workers.solvers.portfolio.learned.estimation.priors import (
    DIFFERENCES,
    IN_KIND,
    IN_TIMING,
    block_by_block,
    shrunk_profile,
)
from workers.solvers.portfolio.learned.estimation.walk import Dynamics
from workers.solvers.portfolio.learned.response import FATIGUE, FIRST_TRAIT, RECENCY, SIZE, TENURE, Response

NO_EVIDENCE = 1e100
"""The error of a source that says nothing; stored numbers are finite."""


@dataclass(frozen=True)
class Beliefs:
    """The effects of all channels, side by side, are the sum of coefficient x profile x column."""

    profiles: Floats
    """(coefficients, lags)"""
    column: Ints
    mean: Floats
    covariance: Floats

    def loadings(self, lag_weights: Floats, columns: int) -> Floats:
        """(columns, coefficients): how each column's weighted sum over lags depends on them."""
        return np.asarray((self.column == np.arange(columns)[:, None]) * (self.profiles @ lag_weights))

    def effects(self, columns: int) -> Floats:
        return np.asarray((self.profiles.T * self.mean) @ (self.column[:, None] == np.arange(columns)))


class _Solver:
    def __init__(self, evidence: list[Evidence], channels: int, traits: list[slice]) -> None:
        self.evidence, self.channels = evidence, channels
        self.lags, self.columns = evidence[0].score.shape
        self.terms = self.columns // channels
        self.kinds = [SIZE, RECENCY, TENURE, FATIGUE, *traits]
        self.traits = len(traits)

    def along(self, loading: Floats) -> tuple[Floats, Floats]:
        """The information and score of a lag profile that multiplies `loading`."""
        information = np.sum(
            [each.lags * (loading @ each.columns @ loading) for each in self.evidence], axis=0
        )
        return information, np.sum([each.score @ loading for each in self.evidence], axis=0)

    def profile(self, channel: int, loading: Floats, effects: Floats) -> Floats:
        """The channel's lag profile, given the other channels' `effects`, and never quite 0."""
        own = slice(channel * self.terms, (channel + 1) * self.terms)
        wide, others = np.zeros(self.columns), effects.copy()
        wide[own], others[:, own] = loading, 0
        information, score = self.along(wide)
        score = score - np.sum([each.lags @ others @ each.columns @ wide for each in self.evidence], axis=0)
        usual = 0.5 ** np.arange(self.lags)
        if (strength := usual @ information @ usual) <= 0:
            return 0 * usual
        found = shrunk_profile(information, score)
        faint = np.exp(-(found @ information @ found) / 8) * 2 / np.sqrt(strength)
        profile: Floats = found + np.copysign(faint, found @ information @ usual) * usual
        return profile

    def solve(self, profiles: Floats) -> Beliefs:
        """`profiles` (channels, lags) are the timing, and the scale, of differences between customers."""
        later = np.r_[0, 0.7 ** np.arange(self.lags - 1)] * 0.3
        rows: list[Floats] = []
        column: list[int] = []
        blocks: list[tuple[Ints, Floats | None, slice]] = []
        for channel, profile in enumerate(profiles):
            first = channel * self.terms
            blocks.append((len(rows) + np.arange(self.lags), None, slice(0)))
            rows.extend(np.eye(self.lags))
            column += [first] * self.lags
            timings = [(profile, IN_KIND), (later * np.abs(profile).sum(), IN_TIMING)]
            for (timing, chances), kind in product(timings[: min(self.lags, 2)], self.kinds):
                # The more traits are offered, the less likely each is to matter (Scott and Berger 2010).
                fewer = (DIFFERENCES > 0) * (kind.start >= FIRST_TRAIT) * np.log(max(self.traits / 2, 1)) * 2
                blocks.append((len(rows) + np.arange(count := kind.stop - kind.start), chances - fewer, kind))
                rows += [timing] * count
                column += range(first + kind.start, first + kind.stop)
        shapes, where = np.array(rows), np.array(column)
        information = np.sum(
            [shapes @ each.lags @ shapes.T * each.columns[np.ix_(where, where)] for each in self.evidence],
            axis=0,
        )
        score = np.sum(
            [np.einsum("cl,lc->c", shapes, each.score[:, where]) for each in self.evidence], axis=0
        )
        return Beliefs(
            shapes,
            where,
            *block_by_block(information, score, blocks[: len(blocks) // self.channels], self.channels),
        )


def believe(
    evidence: list[Evidence], dynamics: Dynamics, traits: list[slice]
) -> tuple[Beliefs, list[Response]]:
    """`traits` are the terms that belong to each segment column or attribute."""
    responses = dynamics.responses
    solver = _Solver(evidence, len(responses), traits)
    effects, loadings = np.hstack([each.effects for each in responses]), [each.loading for each in responses]
    profiles = np.array([solver.profile(place, loading, effects) for place, loading in enumerate(loadings)])
    beliefs = solver.solve(profiles)
    updated = []
    for channel, own in enumerate(np.hsplit(beliefs.effects(solver.columns), len(responses))):
        mine, profile = slice(channel * solver.terms, (channel + 1) * solver.terms), profiles[channel]
        weighted = solver.along(np.eye(solver.columns)[mine.start])[0] @ profile
        loading = weighted @ own / max(weighted @ profile, 1e-300)
        metric = np.sum([each.columns[mine, mine] for each in evidence], axis=0)
        size = np.sqrt(max(loading @ metric @ loading, 0) / max(metric[0, 0], 1e-300))
        loading = loading / size if size > 1e-9 else np.eye(solver.terms)[0]
        updated.append(replace(responses[channel], effects=own, profile=profile * size, loading=loading))
    return beliefs, updated


def contrast(history: Evidence, experiment: Evidence, dynamics: Dynamics) -> Floats:
    """(channels, 4): each source's estimate of the effect in the shape that history shows, and its error."""
    responses = dynamics.responses
    contrasts = np.tile([0, NO_EVIDENCE, 0, NO_EVIDENCE], (len(responses), 1))
    if not experiment.columns.any():
        return contrasts
    solver, effects = _Solver([history], len(responses), []), np.hstack([each.effects for each in responses])
    for channel in range(len(responses)):
        main, own = channel * solver.terms, np.arange(solver.columns) // solver.terms == channel
        profile = solver.profile(channel, np.eye(solver.terms)[0], effects)
        profile = profile if profile.any() else np.asarray(0.5 ** np.arange(solver.lags))
        profile = profile / profile[np.argmax(np.abs(profile))]
        for place, source in enumerate((history, experiment)):
            score = (source.score - source.lags @ (effects * ~own) @ source.columns)[:, main] @ profile
            if (strength := source.columns[main, main] * (profile @ source.lags @ profile)) > 0:
                contrasts[channel, 2 * place : 2 * place + 2] = score / strength, strength**-0.5
    return contrasts
