"""Fit the learned dynamics.

A pilot of the customers settles the form in two rounds: the level, each channel's curve and its power of
size. Each round takes the last one's effects out of sales and solves for what is left. One pass over all the
customers then gives the effects themselves.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property, partial, reduce
from operator import add

import numpy as np

from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.numerics.seasons import Basis
from workers.solvers.numerics.threads import Progress, map_threads
from workers.solvers.portfolio.learned.books import IDLE, Books
from workers.solvers.portfolio.learned.estimation import level as levels
from workers.solvers.portfolio.learned.estimation.baskets import baskets_of
from workers.solvers.portfolio.learned.estimation.curve_and_power import Form, reform
from workers.solvers.portfolio.learned.estimation.evidence import Evidence, evidence_of
from workers.solvers.portfolio.learned.estimation.moments import Design, Moments, gather
from workers.solvers.portfolio.learned.estimation.posterior import NO_EVIDENCE, Beliefs, believe, contrast
from workers.solvers.portfolio.learned.estimation.totals import Totals, index_of
from workers.solvers.portfolio.learned.estimation.walk import Dynamics, Walk, walk
from workers.solvers.portfolio.learned.response import FIRST_TRAIT, SIZE, Response, terms_of
from workers.solvers.portfolio.learned.shapes import Amounts

MOST_LAGS = 24
DISAGREEMENT = 1.96
_ROUGH_CELLS = 80_000
_LEVEL_ROWS = 200_000
_MOST_SETTLING = 6


@dataclass(frozen=True)
class Study:
    pilot: list[Books]
    season: Basis
    """Of the panel's periods; no terms where it has too few for one."""
    year: int
    traits: list[slice]
    """The terms that belong to each segment column or attribute."""
    most: list[float]
    """Each channel's largest amount."""

    @property
    def periods(self) -> int:
        return self.pilot[0].periods

    @cached_property
    def design(self) -> Design:
        """The firm remembers what came before the panel, so its first periods' effort is not explained."""
        spent = np.sum([(books.effort > 0).sum(axis=(0, 2)) for books in self.pilot], axis=0)
        first = min((self.periods + 3) // 4, _MOST_SETTLING)
        first = first if 2 * spent[first:].sum() >= spent[1:].sum() else 1
        return Design(first, self.year, baskets_of(self.pilot, first))


@dataclass(frozen=True)
class Estimate:
    dynamics: Dynamics
    beliefs: Beliefs
    doubts: Floats
    """(channels, CURVE_DOUBTS, KNOTS)"""
    contrasts: Floats
    """(channels, 4): the effect by history and its error, then by the experiment, on a scale of their own."""

    @property
    def experimented(self) -> Bools:
        return self.contrasts[:, 3] < NO_EVIDENCE

    @property
    def overruled(self) -> Floats:
        return _overruled(self.contrasts)


def _overruled(contrasts: Floats) -> Floats:
    history, history_error, drawn, drawn_error = contrasts.T
    return np.asarray(1.0 * (np.abs(history - drawn) > DISAGREEMENT * np.hypot(history_error, drawn_error)))


def settle(study: Study, progress: Progress) -> tuple[Dynamics, list[Walk]]:
    """The form, with effects from the pilot alone, and the pilot under it."""
    dynamics = _start(study)
    rough = replace(study, pilot=[study.pilot[0].thinned(_ROUGH_CELLS)])
    for done, among in enumerate((rough, study)):
        progress(done / 3, "learning the response")
        dynamics, walks = _relevel(among, dynamics, 2 - done)
        if done == 0:
            dynamics = _centred(dynamics, walks[0], study.design)
        if any(study.most):
            found = map_threads(partial(gather, dynamics=dynamics, design=study.design), walks)
            history, experiment = (reduce(add, each) for each in zip(*found, strict=True))
            dynamics = conclude(study, dynamics, history, experiment, [], rescale=True).dynamics
    return _relevel(study, dynamics, 1)


def conclude(
    study: Study,
    dynamics: Dynamics,
    history: Moments,
    experiment: Moments,
    tests: list[Evidence],
    *,
    rescale: bool = False,
) -> Estimate:
    """The effects that moments gathered under `dynamics` point to; with `rescale`, the power of size too."""
    seen, drawn = evidence_of(history, dynamics), evidence_of(experiment, dynamics)
    contrasts = contrast(seen, drawn, dynamics)
    overruled = _overruled(contrasts)
    trusted = seen.only(np.repeat(1 - overruled, len(dynamics.responses[0].centre)))
    beliefs, responses = believe([trusted, drawn, *tests], dynamics, study.traits)
    forms = [
        reform([experiment] if overruled[channel] else [history, experiment], dynamics, channel, new.profile)
        for channel, new in enumerate(responses)
    ]
    responses = [_reformed(new, form, rescale) for new, form in zip(responses, forms, strict=True)]
    return Estimate(
        replace(dynamics, responses=responses), beliefs, np.array([f.doubts for f in forms]), contrasts
    )


def _reformed(response: Response, form: Form, rescale: bool) -> Response:
    if not rescale:
        return replace(response, curve=form.curve)
    effects, profile = response.effects * form.rescale, response.profile * form.rescale
    loading = response.loading.copy()
    effects[:, SIZE] = loading[SIZE] = 0
    return replace(
        response, curve=form.curve, power=form.power, effects=effects, profile=profile, loading=loading
    )


def _start(study: Study) -> Dynamics:
    pilot, first = study.pilot, study.design.first
    sales = np.hstack([books.sales for books in pilot])
    counts = (~np.isnan(sales)).sum(axis=0)
    if not (counts > 1).sum() > 2:
        raise SolverError(
            "Too few customers have a `value` in two periods or more, so nothing can be learned."
        )
    means = np.nansum(sales, axis=0)[counts > 1] / counts[counts > 1]
    floor = 2 * min(float(np.quantile(means, 0.005)), 0) if np.mean(means < 0) > 0.01 else 0.0
    mean = max(float(np.nanmean(np.abs(sales[1:]))), 1e-6)
    traits = len(pilot[0].traits)
    spent = np.sum([(books.effort > 0).any(axis=(0, 2)) for books in pilot], axis=0)
    after = study.periods - first - int(np.argmax(spent[first:] > 0))
    # The longest lags would rest on the earliest periods alone, where least is known of the customers.
    lags = min(MOST_LAGS, after - after // 5)
    responses = [
        Response.unknown(
            Amounts.of(np.hstack([books.effort[channel].ravel() for books in pilot]), most),
            max(lags, 1),
            np.zeros(FIRST_TRAIT + traits),
        )
        for channel, most in enumerate(study.most)
    ]
    totals = reduce(add, (Totals.of(books.sales, books.sales) for books in pilot))
    return Dynamics(levels.Level.first_guess(traits, mean, floor), responses, index_of(totals, study.season))


def _relevel(study: Study, dynamics: Dynamics, times: int) -> tuple[Dynamics, list[Walk]]:
    walks = map_threads(partial(walk, dynamics=dynamics), study.pilot)
    index = index_of(reduce(add, (Totals.of(each.net, each.books.sales) for each in walks)), study.season)
    examples, level = examples_of(walks, index, study.periods), dynamics.level
    for _ in range(times):
        level = levels.refit(level, examples)
    dynamics = replace(dynamics, level=level, index=index)
    return dynamics, map_threads(partial(walk, dynamics=dynamics), study.pilot)


def examples_of(walks: list[Walk], index: Floats, end: int) -> levels.Examples:
    parts = [each.examples(index, _LEVEL_ROWS // len(walks), end) for each in walks]
    names = (each.name for each in fields(levels.Examples))
    return levels.Examples(
        *(np.concatenate([getattr(part, name) for part in parts], axis=-1) for name in names)
    )


def _centred(dynamics: Dynamics, walked: Walk, design: Design) -> Dynamics:
    periods = slice(design.first, walked.books.periods)
    size, responses = walked.size[periods], []
    weight = walked.predictable[periods] * size**1.5 / dynamics.level.variance(size)
    for stocks, response in zip(walked.stocks, dynamics.responses, strict=True):
        shared = (size, walked.past[IDLE, periods], walked.fresh(periods))
        terms = terms_of(*shared, stocks[:, periods], walked.books.traits_in(periods))
        centre = (terms * weight).sum(axis=(1, 2), dtype=np.float64) / max(
            weight.sum(dtype=np.float64), 1e-30
        )
        responses.append(replace(response, centre=np.r_[0, centre[1:]]))
    return replace(dynamics, responses=responses)
