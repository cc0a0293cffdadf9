"""Lay a block's columns on tapes, and read its regressors and instruments off them, compiled.

A tape has a column's customers end to end, with blanks between them and in their gaps, so that a lag is a
plain shift. A run is some consecutive periods of one customer, which are copied at once. Its numbers are
unsigned, which spares every look-up a test for a negative index.
"""

from typing import Any

import numpy as np
import numpy.typing as npt

from workers.solvers.numerics.arrays import Bools, Floats, Ints, inner_kernel, kernel

Runs = npt.NDArray[np.uint64]
"""(runs, 4): the first row, its place on a tape, the number of rows, and the customer."""
ROW, PLACE, LENGTH, CUSTOMER = range(4)

_ONE = np.uint64(1)


@inner_kernel
def _note(runs: Runs, index: int, row: Any, place: Any, length: Any, customer: Any) -> None:
    runs[index, ROW], runs[index, PLACE] = row, place
    runs[index, LENGTH], runs[index, CUSTOMER] = length, customer


@kernel
def place_runs(period: Ints, edges: Ints, room: int) -> Runs:
    """Periods lie as far apart as they are, up to `room`, and customers `room` apart."""
    runs, count, place = np.empty((len(period), 4), np.uint64), 0, 0
    for customer in range(len(edges) - 1):
        row, end, gap = edges[customer], edges[customer + 1], room
        is_unbroken = period[end - 1] - period[row] == end - 1 - row
        while row < end:
            stop = end if is_unbroken else row + 1
            while stop < end and period[stop] == period[stop - 1] + 1:
                stop += 1
            _note(runs, count, row, place + gap, stop - row, customer)
            count, place, row = count + 1, place + gap + stop - row - 1, stop
            gap = min(period[row] - period[row - 1], room) if row < end else 0
    return runs[:count]


@kernel
def lay_tape(column: Floats, runs: Runs) -> Floats:
    tape = np.full(np.int64(runs[-1, PLACE] + runs[-1, LENGTH]), np.nan)
    for run in range(len(runs)):
        row, place = runs[run, ROW], runs[run, PLACE]
        for step in range(runs[run, LENGTH]):
            tape[place + step] = column[row + step]
    return tape


@kernel
def mark_blanks(tape: Floats, lags: Ints, blank: Bools) -> None:
    """Mark the places that lack one of these lags."""
    for lag in lags:
        later = blank[lag:]
        for place in range(len(later)):
            later[place] |= np.isnan(tape[place])


@kernel
def usable_runs(runs: Runs, blank: Bools, outcome: Floats, period: Ints, first: int, last: int) -> Runs:
    """What is left of the runs within these periods, without blank places and outcomes."""
    usable, count = np.empty((len(period), 4), np.uint64), 0
    for run in range(len(runs)):
        row, place, start = runs[run, ROW], runs[run, PLACE], np.uint64(0)
        for step in range(runs[run, LENGTH] + _ONE):
            if step < runs[run, LENGTH] and not (
                blank[place + step]
                | np.isnan(outcome[row + step])
                | (period[row + step] < first)
                | (period[row + step] > last)
            ):
                continue
            if step > start:
                _note(usable, count, row + start, place + start, step - start, runs[run, CUSTOMER])
                count += 1
            start = step + _ONE
    return usable[:count]


@kernel
def outline(runs: Runs, period: Ints) -> tuple[Ints, Bools, Ints, Ints]:
    """A `Block`'s `period`, `follows`, `customers` and `edges`."""
    rows = np.int64(runs[:, LENGTH].sum())
    periods, follows = np.empty(rows, np.int64), np.ones(rows, np.bool_)
    customers, edges = np.empty(len(runs), np.int64), np.empty(len(runs) + 1, np.int64)
    count, at = 0, np.uint64(0)
    for run in range(len(runs)):
        if not run or runs[run, CUSTOMER] != runs[run - 1, CUSTOMER]:
            customers[count], edges[count] = runs[run, CUSTOMER], at
            count += 1
        follows[at], first = False, period[runs[run, ROW]]
        for step in range(runs[run, LENGTH]):
            periods[at + step] = first + np.int64(step)
        at += runs[run, LENGTH]
    edges[count] = rows
    return periods, follows, customers[:count], edges[: count + 1]


@inner_kernel
def _read(cells: Floats, runs: Runs, by: int, lag: int, out: Floats) -> None:
    at = np.uint64(0)
    for run in range(len(runs)):
        start = runs[run, by] - np.uint64(lag)
        for step in range(runs[run, LENGTH]):
            out[at + step] = cells[start + step]
        at += runs[run, LENGTH]


@kernel
def read_rows(column: Floats, runs: Runs, out: Floats) -> Floats:
    _read(column, runs, ROW, 0, out)
    return out


@kernel
def read_lags(tape: Floats, runs: Runs, lags: Ints, out: Floats) -> Floats:
    for index in range(len(lags)):
        _read(tape, runs, PLACE, lags[index], out[index])
    return out


@kernel
def read_level_instruments(tape: Floats, runs: Runs, lags: Ints, weights: Floats, out: Floats) -> None:
    """D' times the weighted levels at each lag."""
    levels = np.zeros(len(weights) + 1)
    later = levels[1:]
    for index in range(len(lags)):
        _read(tape, runs, PLACE, lags[index], levels)
        for row in range(len(weights)):
            levels[row] = 0.0 if np.isnan(levels[row]) else levels[row] * weights[row]
        instrument = out[index]
        for row in range(len(weights)):
            instrument[row] = levels[row] - later[row]


@kernel
def read_change_instrument(tape: Floats, runs: Runs, lag: int, weights: Floats, out: Floats) -> None:
    """The weighted change from `lag` to the period after it."""
    _read(tape[1:] - tape[:-1], runs, PLACE, lag, out)
    for row in range(len(out)):
        out[row] = 0.0 if np.isnan(out[row]) else out[row] * weights[row]


@kernel
def own_instruments(regressors: Floats, on_differences: Floats, on_levels: Floats, out: Floats) -> None:
    """Of each exogenous regressor x: D'Dx + x, with each part weighted."""
    changes = np.zeros(len(on_levels) + 1)
    later, later_weights = changes[1:], on_differences[1:]
    for index in range(len(regressors)):
        own, instrument = regressors[index], out[index]
        following = own[1:]
        for row in range(len(following)):
            later[row] = (following[row] - own[row]) * later_weights[row]
        for row in range(len(own)):
            instrument[row] = own[row] * on_levels[row] + changes[row] - later[row]
