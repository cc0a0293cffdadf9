"""The regressors and instruments of a dynamic panel, built for one block of customers at a time.

With D the differencing matrix, the moments of difference and system GMM are Zd'Du + Zl'u = Q'u, where
Q = D'Zd + Zl. So both are instrumental variables on the rows in levels, and the usual first-step weight,
Z'[[DD', D], [D', I]]Z, is Q'Q. Conventions follow xtabond2: a row that lacks a regressor is dropped, and a
missing instrument is 0.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np

from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats, Ints, read_only, zeroed
from workers.solvers.numerics.threads import Progress, map_threads, silent, stream_threads
from workers.solvers.portfolio.paper.estimation import design_kernel as tape
from workers.solvers.portfolio.paper.estimation.rows import Block, Rows, Source, undifference

MAX_INSTRUMENTS = 2_000
MAX_REGRESSORS = 500

_BLOCK_CELLS = 500_000
_FEWEST_BLOCK_ROWS = 2_000
_ENOUGH_BLOCKS, _LARGER = 128, 2
_KEPT_CELLS = 8_000_000

ResultT = TypeVar("ResultT")


@dataclass(frozen=True)
class Variable:
    read: Source
    lags: tuple[int, ...]
    """One regressor for each."""
    instrument_lags: tuple[int, int | None] | None = None
    """The first and last lag whose levels instrument the differences; None if it is exogenous."""
    contrasted: bool = False
    """Its regressors and instruments are followed by their products with each contrast."""


def constant(rows: slice) -> Floats:
    return np.ones(rows.stop - rows.start)


@dataclass(frozen=True)
class _Tapes:
    columns: list[Floats]
    """A tape for each variable."""
    outcome: Floats
    """By row, as is `period`."""
    period: Ints
    runs: tape.Runs
    """Of the usable rows."""


@dataclass(frozen=True)
class Design:
    """Regressors are in the order of `variables`, then the period dummies."""

    rows: Rows
    outcome: Source
    variables: tuple[Variable, ...]
    system: bool
    collapse: bool = True
    period_dummies: bool = False
    group: Ints | None = None
    """(customers,) the column of `contrasts` that each has."""
    contrasts: Floats = field(default_factory=lambda: np.empty((0, 1)))
    """(contrasts, groups)"""
    weights: Source | None = None
    """Multiplies each row's moments."""
    last_period: int | None = None
    """Later rows are held out."""
    stride: int = 1
    """Only one block of customers in so many is used."""

    @cached_property
    def fitted_periods(self) -> Ints:
        """Those with a usable row. The first is the dummies' base."""
        reach = max(lag for variable in self.variables for lag in variable.lags)

        def periods(customers: slice) -> Ints:
            tapes = self._lay(customers, reach, False)
            return np.unique(tape.outline(tapes.runs, tapes.period)[0])

        return np.unique(np.concatenate(map_threads(periods, self.rows.cut(self._rows_within(reach + 1)))))

    @cached_property
    def dummy_count(self) -> int:
        return max(len(self.fitted_periods) - 1, 0) if self.period_dummies else 0

    @cached_property
    def regressor_slices(self) -> list[slice]:
        """For each variable, then the dummies."""
        return self._slices([len(variable.lags) for variable in self.variables])

    @cached_property
    def instrument_slices(self) -> list[slice]:
        return self._slices([self._instrument_count(variable) for variable in self.variables])

    @property
    def regressor_count(self) -> int:
        return int(self.regressor_slices[-1].stop)

    @property
    def instrument_count(self) -> int:
        return int(self.instrument_slices[-1].stop)

    def require_bounded(self) -> None:
        if self.regressor_count > MAX_REGRESSORS:
            raise SolverError(
                f"These options give {self.regressor_count:,} coefficients, and the limit is "
                f"{MAX_REGRESSORS}. Turn `period_dummies` off, or use longer periods or fewer segments."
            )
        if self.instrument_count > MAX_INSTRUMENTS:
            raise SolverError(
                f"These options give {self.instrument_count:,} instruments, and the limit is "
                f"{MAX_INSTRUMENTS:,}. Set `collapse` to true, or shorten `instrument_lags`."
            )

    def scan(
        self,
        work: Callable[[Block], ResultT],
        progress: Progress = silent,
        stage: str = "",
        *,
        instruments: bool = True,
        held_out: bool = False,
        at_most: int | None = None,
    ) -> Iterator[ResultT]:
        """Apply `work` to every block that has rows, or to `at_most` of them spread evenly, on all cores."""
        cuts = self._cuts[:: -(-len(self._cuts) // at_most)] if at_most else self._cuts
        keep = instruments and not held_out and self._width * len(self.rows.period) <= _KEPT_CELLS

        def run(customers: slice) -> list[ResultT]:
            block = None if held_out else self._kept.get(customers.start)
            block = block or self._build(customers, instruments, held_out)
            if keep and block:
                self._kept[customers.start] = block
            return [work(block)] if block else []

        with closing(stream_threads(run, cuts)) as coming:
            for done, results in enumerate(coming, 1):
                yield from results
                progress(done / len(cuts), stage)

    @cached_property
    def _kept(self) -> dict[int, Block]:
        """A small panel's blocks, which are built only once."""
        return {}

    @property
    def _width(self) -> int:
        return self.instrument_count + self.regressor_count + 1

    @cached_property
    def _cuts(self) -> list[slice]:
        return self.rows.cut(self._rows_within(max(self._width, self._reach)))[:: self.stride]

    def _rows_within(self, width: int) -> int:
        """A large panel has larger blocks, for which threads hand over the interpreter less often."""
        usual = max(_BLOCK_CELLS // width, _FEWEST_BLOCK_ROWS)
        return int(np.clip(len(self.rows.period) // _ENOUGH_BLOCKS, usual, _LARGER * usual))

    @cached_property
    def _reach(self) -> int:
        lags = [lag for variable in self.variables for lag in variable.lags]
        ranges = [self._lags(variable) for variable in self.variables if variable.instrument_lags]
        return max([1, *lags, *(max(span.start, span.stop - 1) for span in ranges)])

    def _lags(self, variable: Variable) -> range:
        assert variable.instrument_lags is not None
        first, last = variable.instrument_lags
        span = self.rows.longest_span
        if not self.collapse:
            span = min(span, int(self.fitted_periods.max(initial=0) - self.rows.periods[0]))
        return range(first, min(span if last is None else last, span) + 1)

    def _lags_by_period(self, lags: range) -> Ints:
        """How many of the lags fall within the panel, for each fitted period."""
        counts: Ints = np.clip(self.fitted_periods - self.rows.periods[0] - lags.start + 1, 0, len(lags))
        return counts

    def _instrument_count(self, variable: Variable) -> int:
        if variable.instrument_lags is None:
            return len(variable.lags)
        lags = self._lags(variable)
        if self.collapse:
            return len(lags) + self.system
        return int(self._lags_by_period(lags).sum()) + self.system * len(self.fitted_periods)

    def _slices(self, counts: list[int]) -> list[slice]:
        copies = [1 + len(self.contrasts) * variable.contrasted for variable in self.variables]
        stops = np.cumsum([0, *np.multiply(counts, copies), self.dummy_count]).tolist()
        return [slice(*pair) for pair in pairwise(stops)]

    def _lay(self, customers: slice, reach: int, held_out: bool) -> _Tapes:
        rows = self.rows.of(customers)
        period, outcome = self.rows.period[rows].astype(np.int64), read_only(self.outcome(rows))
        runs = tape.place_runs(period, self.rows.edges(customers), reach + 1)
        columns = [tape.lay_tape(read_only(variable.read(rows)), runs) for variable in self.variables]
        blank = np.zeros(len(columns[0]), dtype=np.bool_)
        for variable, column in zip(self.variables, columns, strict=True):
            tape.mark_blanks(column, np.array(variable.lags), blank)
        first, last = int(self.rows.periods[0]), int(self.rows.periods[-1])
        if self.last_period is not None:
            first, last = (self.last_period + 1, last) if held_out else (first, self.last_period)
        return _Tapes(columns, outcome, period, tape.usable_runs(runs, blank, outcome, period, first, last))

    def _build(self, customers: slice, instruments: bool, held_out: bool) -> Block | None:
        tapes = self._lay(customers, self._reach, held_out)
        if not len(tapes.runs):
            return None
        period, follows, present, edges = tape.outline(tapes.runs, tapes.period)
        count = self.instrument_count if instruments else 0
        stacked = np.empty((count + self.regressor_count + 1, len(period)))
        block = Block(stacked, count, period, follows, customers.start + present, edges)
        tape.read_rows(tapes.outcome, tapes.runs, block.outcome)
        contrasts = (
            None if self.group is None else block.spread(self.contrasts[:, self.group[block.customers]])
        )
        self._fill_regressors(block, tapes, contrasts)
        if instruments:
            weights = np.ones(len(period))
            if self.weights:
                tape.read_rows(read_only(self.weights(self.rows.of(customers))), tapes.runs, weights)
            self._fill_instruments(block, tapes, contrasts, weights)
        return block

    def _fill_regressors(self, block: Block, tapes: _Tapes, contrasts: Floats | None) -> None:
        for variable, column, where in zip(
            self.variables, tapes.columns, self.regressor_slices, strict=False
        ):
            out = tape.read_lags(column, tapes.runs, np.array(variable.lags), block.regressors[where])
            _repeat_by_contrast(out, len(variable.lags), contrasts)
        if self.dummy_count:
            np.equal(self.fitted_periods[1:, None], block.period, out=block.regressors[-self.dummy_count :])

    def _fill_instruments(
        self, block: Block, tapes: _Tapes, contrasts: Floats | None, weights: Floats
    ) -> None:
        on_differences = block.follows * weights
        on_own_levels = weights if self.system else np.zeros(len(weights))
        for index, variable in enumerate(self.variables):
            count = self._instrument_count(variable)
            out = block.instruments[self.instrument_slices[index]]
            if variable.instrument_lags is None:
                own = block.regressors[self.regressor_slices[index]][:count]
                tape.own_instruments(own, on_differences, on_own_levels, out)
            else:
                column, lags = tapes.columns[index], self._lags(variable)
                each = np.arange(lags.start, lags.stop)
                if self.collapse:
                    tape.read_level_instruments(column, tapes.runs, each, on_differences, out)
                else:
                    levels = tape.read_lags(column, tapes.runs, each, np.empty((len(lags), len(weights))))
                    differenced = self._split_levels(block, zeroed(levels) * on_differences, lags)
                    undifference(differenced, out[: len(differenced)])
                if self.system:
                    change = out[count - 1]
                    tape.read_change_instrument(column, tapes.runs, lags.start, weights, change)
                    if not self.collapse:
                        in_period = self.fitted_periods[:, None] == block.period
                        out[count - len(in_period) : count] = change * in_period
            _repeat_by_contrast(out, count, contrasts)
        if self.dummy_count:
            dummies, out = block.regressors[-self.dummy_count :], block.instruments[-self.dummy_count :]
            if self.system:
                np.multiply(dummies, weights, out=out)
            else:
                tape.own_instruments(dummies, on_differences, on_own_levels, out)

    def _split_levels(self, block: Block, levels: Floats, lags: range) -> Floats:
        """Unless collapsed, each period has its own instrument for each lag."""
        counts = self._lags_by_period(lags)
        period = np.searchsorted(self.fitted_periods, block.period)
        lag, row = np.nonzero(levels)
        split = np.zeros((counts.sum(), len(period)))
        split[(np.cumsum(counts) - counts)[period[row]] + lag, row] = levels[lag, row]
        return split


def _repeat_by_contrast(out: Floats, count: int, contrasts: Floats | None) -> None:
    if contrasts is not None and len(out) > count:
        np.multiply(contrasts[:, None], out[:count], out=out[count:].reshape(len(contrasts), count, -1))
