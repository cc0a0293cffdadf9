"""What the engines share in scoring backtests and in using the cores."""

from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from workers.solvers.numerics.misses import Misses
from workers.solvers.numerics.threads import stream_threads
from workers.solvers.portfolio.backtest import Backtest, pooled

ERRORS = st.lists(st.floats(-1e6, 1e6), min_size=1).map(np.array)


@given(ERRORS, ERRORS)
def test_misses_pool_as_their_errors_do(first, second):
    both, pool = np.r_[first, second], Misses.of(first) + Misses.of(second)

    assert (pool.mae, pool.rmse) == pytest.approx((np.abs(both).mean(), np.sqrt(np.mean(both**2))))


def test_a_backtest_worked_by_hand_leaves_out_the_period_with_no_rows():
    periods = np.array([4, 6, 7])
    first = Backtest.of(periods, np.array([4, 7]), np.array([1.0, 2]), np.array([[4.0, 2], [1, 2], [0, 0]]))
    second = Backtest.of(periods, np.array([7]), np.array([6.0]), np.array([[2.0], [7], [0]]))
    empty = Backtest.of(periods, np.zeros(0, np.int64), np.zeros(0), np.zeros((3, 0)))

    whole = pooled([first, empty, second])

    assert whole.periods.tolist() == [4, 7]
    assert whole.sums.tolist() == [[1, 2], [1, 8], [4, 4]]
    assert list(whole.misses.values()) == [Misses(3, 7, 25), Misses(3, 1, 1), Misses(3, 9, 41)]
    assert pooled([empty]) is None


@pytest.mark.parametrize("threads", ["1", "3"])
def test_streamed_work_keeps_its_order_and_ends_when_its_reader_does(monkeypatch, threads):
    monkeypatch.setenv("OUTLAY_THREADS", threads)
    started = []

    assert list(stream_threads(abs, range(-99, 0))) == list(range(99, 0, -1))
    with closing(stream_threads(started.append, range(1_000))) as coming:
        next(coming)
    assert 0 < len(started) < 20
