"""Lay a block's columns on tapes, and read its regressors and instruments off them, compiled.

Places are unsigned, which spares every look-up a test for a negative index.
"""

import numpy as np
import numpy.typing as npt

from workers.solvers.numerics.arrays import Floats, Ints, kernel

Places = npt.NDArray[np.uint64]


@kernel
def place_rows(period: Ints, starts: Ints, room: int) -> Places:
    """Each row's place: periods lie as far apart as they are, up to `room`, and customers `room` apart."""
    places, place = np.empty(len(period), np.uint64), 0
    for customer in range(len(starts) - 1):
        before = period[starts[customer]] - room
        for row in range(np.uint64(starts[customer]), np.uint64(starts[customer + 1])):
            place += min(period[row] - before, room)
            places[row], before = place, period[row]
    return places


@kernel
def lay_tape(column: Floats, places: Places) -> Floats:
    tape = np.full(np.int64(places[-1]) + 1, np.nan)
    for row in range(len(places)):
        tape[places[row]] = column[row]
    return tape


@kernel
def read_lag(tape: Floats, places: Places, lag: int, out: Floats) -> None:
    for row in range(len(places)):
        out[row] = tape[places[row] - np.uint64(lag)]


@kernel
def read_level_instrument(tape: Floats, places: Places, lag: int, weights: Floats, out: Floats) -> None:
    """D' times the weighted levels at `lag`."""
    before = 0.0
    for row in range(1, len(places)):
        level = tape[places[row] - np.uint64(lag)]
        level = 0.0 if np.isnan(level) else level * weights[row]
        out[row - 1], before = before - level, level
    out[-1] = before


@kernel
def read_change_instrument(tape: Floats, places: Places, lag: int, weights: Floats, out: Floats) -> None:
    """The weighted change from `lag` to the period after it."""
    for row in range(len(places)):
        place = places[row] - np.uint64(lag)
        change = tape[place + np.uint64(1)] - tape[place]
        out[row] = 0.0 if np.isnan(change) else change * weights[row]


@kernel
def own_instrument(regressor: Floats, on_differences: Floats, on_levels: Floats, out: Floats) -> None:
    """Of an exogenous regressor x: D'Dx + x, with each part weighted."""
    last = len(regressor) - 1
    for row in range(last + 1):
        out[row] = regressor[row] * on_levels[row]
    for row in range(last):
        out[row + 1] += (regressor[row + 1] - regressor[row]) * on_differences[row + 1]
    for row in range(last):
        out[row] -= (regressor[row + 1] - regressor[row]) * on_differences[row + 1]
