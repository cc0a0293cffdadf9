"""Run the learned dynamics' estimators in order, and gather what they find."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from workers.jobs.contract import JobContext
from workers.jobs.portfolio.fitting.learned.ledger import Ledger
from workers.jobs.portfolio.fitting.learned.market import MassFindings, examine_market, index_after
from workers.jobs.portfolio.fitting.learned.traits import term_slices
from workers.jobs.portfolio.offloaded import SURVEY_PART
from workers.solvers.numerics.arrays import Arrays, Bools, Floats
from workers.solvers.numerics.flat import flatten, restore
from workers.solvers.numerics.threads import Progress, map_threads
from workers.solvers.portfolio.backtest import Backtest, periods_to_hold_out
from workers.solvers.portfolio.learned.estimation import estimate, held_out
from workers.solvers.portfolio.learned.estimation.evidence import Evidence, Measurement
from workers.solvers.portfolio.learned.estimation.moments import Moments, columns_of
from workers.solvers.portfolio.learned.estimation.survey import Request, Standing, Survey
from workers.solvers.portfolio.learned.estimation.totals import fading_of
from workers.solvers.portfolio.learned.estimation.walk import Dynamics, Walk, walk
from workers.solvers.portfolio.learned.model import Learned, Support

PILOT_BLOCKS = 4
FEWEST_CONTRASTS = 25
"""Effort must vary about as much as by this many contacts given at random."""
_BLOCKS_A_PART = 6
_FEW_SIZES = 2


@dataclass(frozen=True)
class Pilot:
    ledger: Ledger
    study: estimate.Study
    dynamics: Dynamics
    walks: list[Walk]

    @cached_property
    def sizes(self) -> list[Floats]:
        return [_few_sizes(self.study, channel) for channel in range(len(self.ledger.direct))]

    def backtest(self) -> Backtest | None:
        periods = self.ledger.options.backtest_periods or periods_to_hold_out(self.ledger.periods)
        index = partial(index_after, self.ledger, self.dynamics.index)
        return held_out.backtest(self.study, self.dynamics, self.walks, periods, index)


@dataclass(frozen=True)
class LearnedFindings:
    ledger: Ledger
    model: Learned
    survey: Survey
    standing: Standing
    """In the panel's order."""
    mass: MassFindings
    tested: Bools
    """(channels,) a lift test or a prior speaks of it."""


def study_of(ledger: Ledger, blocks: int) -> estimate.Study:
    return estimate.Study(
        map_threads(ledger.books, range(min(blocks, ledger.blocks))),
        ledger.season(ledger.periods),
        ledger.year_periods,
        term_slices(ledger.traits),
        [ledger.range(name)[1] for name in ledger.direct],
    )


def run_pilot(ledger: Ledger, blocks: int, progress: Progress) -> Pilot:
    study = study_of(ledger, blocks)
    return Pilot(ledger, study, *estimate.settle(study, progress))


def settled_pilot(ledger: Ledger, study: estimate.Study, settled: Arrays) -> Pilot | None:
    """From what `settling_part` gave."""
    if "refused" in settled:
        return None
    dynamics = restore(Dynamics, settled)
    return Pilot(ledger, study, dynamics, [walk(books, dynamics) for books in study.pilot])


class _Requests(Sequence[Arrays]):
    """Made one at a time, so that the whole panel is never held twice."""

    def __init__(self, pilot: Pilot, progress: Progress) -> None:
        self.ledger, self.study, self.dynamics, self.progress = (
            pilot.ledger,
            pilot.study,
            pilot.dynamics,
            progress,
        )
        self.blocks = [
            range(self.ledger.blocks)[start : start + _BLOCKS_A_PART]
            for start in range(0, self.ledger.blocks, _BLOCKS_A_PART)
        ]

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, place: Any) -> Any:
        blocks, pilot = self.blocks[place], self.study.pilot
        self.progress(place / len(self), "studying every customer")
        books = map_threads(
            lambda block: pilot[block] if block < len(pilot) else self.ledger.books(block), blocks
        )
        return flatten(Request(books, self.dynamics, self.study.design, self.ledger.replayed))


def examine_all(pilot: Pilot, context: JobContext, progress: Progress) -> LearnedFindings:
    ledger, study, dynamics = pilot.ledger, pilot.study, pilot.dynamics
    survey = Survey.joined(
        [restore(Survey, part) for part in context.map(SURVEY_PART, _Requests(pilot, progress))]
    )
    order = np.argsort(np.concatenate([ledger.members(block) for block in range(ledger.blocks)]))
    standing = survey.standing.take(order)
    progress(1, "weighing the evidence")
    tests, tested = _measurements(pilot, survey, standing)
    found = estimate.conclude(study, dynamics, survey.history, survey.experiment, tests)
    mass = examine_market(ledger, survey.totals, dynamics.index)
    model = Learned(
        found,
        ledger.unit,
        int(not ledger.options.same_period),
        ledger.year_periods,
        fading_of(pilot.walks, dynamics.index, study.design.first),
        survey.recent,
        _support(pilot, survey.history + survey.experiment, tested),
        mass.market,
    )
    return LearnedFindings(ledger, model, survey, standing, mass, tested)


def _measurements(pilot: Pilot, survey: Survey, standing: Standing) -> tuple[list[Evidence], Bools]:
    ledger, dynamics = pilot.ledger, pilot.dynamics
    found, tested, every_lag = [], np.zeros(len(ledger.direct), np.bool_), np.ones(dynamics.lags)
    size, segments = dynamics.level.size(standing.expected), ledger.history.segments

    def measured(channel: int, loading: Floats, figure: float, error: float) -> None:
        columns = np.outer(np.arange(len(tested)) == channel, loading * ledger.unit).ravel()
        found.append(Measurement(every_lag, columns, figure, error).evidence)
        tested[channel] = True

    for channel, (name, response) in enumerate(zip(ledger.direct, dynamics.responses, strict=True)):
        for test in ledger.options.lift_tests:
            if (test.channel or test.lever) == name and test.treated is not None:
                members = segments.members(test.segment)
                terms = response.terms(
                    size, standing.idle, standing.fresh, standing.stocks[channel], standing.traits
                )
                push = np.diff(response.amounts.read(response.curve, np.array([test.control, test.treated])))
                measured(
                    channel,
                    push * (terms * size**response.power)[:, members].mean(axis=1),
                    test.estimate,
                    test.std_error,
                )
        pushes = survey.whole.pushes[channel]
        for prior in ledger.options.priors:
            if prior.channel == name and (spent := survey.whole.spent[channel]):
                measured(channel, response.curve @ pushes / spent, prior.return_, prior.std_error)
    return found, tested


def _few_sizes(study: estimate.Study, channel: int) -> Floats:
    spent = np.concatenate([books.effort[channel][books.effort[channel] > 0] for books in study.pilot])
    sizes, counts = np.unique(spent, return_counts=True)
    commonest = np.argsort(-counts)[:_FEW_SIZES]
    commonest = commonest[counts[commonest] >= 0.01 * len(spent)]
    if counts[commonest].sum() < 0.98 * len(spent):
        return np.zeros(0)
    # As they were written, before single precision.
    return np.array([float(str(size)) for size in np.sort(sizes[commonest])])


def _support(pilot: Pilot, moments: Moments, tested: Bools) -> Support:
    ledger, dynamics = pilot.ledger, pilot.dynamics
    rows, squares = np.moveaxis(moments.by_kind, 1, 0)
    overall = moments.variation[:, 2] / np.maximum(moments.variation[:, 0], 1)
    untried = (rows * overall[:, None] >= FEWEST_CONTRASTS) & (squares < 0.02 * rows * overall[:, None])
    mains = np.diag(moments.slopes)[:: columns_of(dynamics)]
    known = (moments.variation[:, 2] >= FEWEST_CONTRASTS) & (mains > 0)
    given = np.concatenate(
        [(books.effort > 0).reshape(len(known), -1) for books in pilot.study.pilot], axis=1
    )
    together = given.astype(np.float32) @ given.T.astype(np.float32)
    by_chance = np.outer(np.diag(together), np.diag(together)) / given.shape[1]
    return Support(
        known=known | tested,
        untried=untried & (known & ~tested)[:, None],
        apart=(by_chance >= FEWEST_CONTRASTS) & (together < 0.01 * by_chance),
        ranges=np.array([ledger.range(name) for name in ledger.direct]),
        sizes=pilot.sizes,
    )
