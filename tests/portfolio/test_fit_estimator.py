"""The block-by-block estimator against textbook matrices, and what must not change its answer."""

import tracemalloc

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.engines.portfolio.options import PortfolioOptions
from benchmarks.portfolio_cases import as_panel
from tests.portfolio.fit_support import fit_frame, fit_over_http, frame_of, number
from workers.jobs.portfolio.fitting.paper.fit import fit_paper
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import read_only
from workers.solvers.numerics.threads import silent
from workers.solvers.portfolio.paper.estimation import backtest, design
from workers.solvers.portfolio.paper.estimation.rows_kernel import logarithms


def textbook_gmm(frame, system):
    """Two-step estimates and Hansen statistic from each customer's own stacked Z, X and H."""
    stacks = []
    for own in frame.partition_by("customer"):
        y = dict(zip(own["period"], own["value"], strict=True))
        x = dict(zip(own["period"], np.log1p(own["effort"]), strict=True))
        levels = [t for t in y if t - 1 in y]
        changes = [t for t in levels if t - 1 in levels]
        if not levels:
            continue
        d = np.array([[(s == t) - (s == t - 1) for s in levels] for t in changes]).reshape(-1, len(levels))
        rows = np.array([[y[t - 1], x[t - 1], 1, y[t]] for t in levels])
        z = [[v.get(t - lag, 0) for v in (y, x) for lag in (2, 3, 4)] + [0, 0, 0] for t in changes]
        if system:
            z += [[0] * 6 + [v[t - 1] - v.get(t - 2, v[t - 1]) for v in (y, x)] + [1] for t in levels]
            d = np.vstack([d, np.eye(len(levels))])
        z = np.reshape(z, (-1, 9))
        stacks.append((z, d @ rows, d @ d.T) if system else (z[:, :6], d @ rows[:, [0, 1, 3]], d @ d.T))
    moments = sum(z.T @ data for z, data, _ in stacks)

    def step(spread):
        weighted = np.linalg.solve(spread, moments[:, :-1]).T
        return np.append(-np.linalg.solve(weighted @ moments[:, :-1], weighted @ moments[:, -1]), 1)

    first = step(sum(z.T @ h @ z for z, _, h in stacks))
    spread = sum(np.outer(z.T @ data @ first, z.T @ data @ first) for z, data, _ in stacks)
    second = step(spread)
    return -second[:-1], moments @ second @ np.linalg.solve(spread, moments @ second)


def figures(model):
    return np.array(
        [(found.estimate, found.std_error, found.high) for found in model.result.coefficients.values()]
    )


@settings(max_examples=20)
@given(
    seed=st.integers(0, 1000), kept=st.floats(0.6, 1), system=st.booleans(), lost_period=st.integers(0, 12)
)
def test_any_pattern_of_gaps_matches_the_textbook_matrices(seed, kept, system, lost_period):
    frame = frame_of(seed, customers=60, periods=12).filter(pl.col("period") != lost_period)
    frame = frame.filter(np.random.default_rng(seed).random(frame.height) < kept)
    result = fit_frame(frame, method="system" if system else "difference").result
    estimates, hansen = textbook_gmm(frame, system)
    np.testing.assert_allclose(
        [found.estimate for found in result.coefficients.values()], estimates, rtol=1e-7
    )
    assert result.tests.hansen.statistic == pytest.approx(hansen, rel=1e-7)


@pytest.mark.parametrize(
    "options", [{"segments": ["tier"], "churn": {}}, {"collapse": False, "period_dummies": True}]
)
def test_the_size_of_blocks_changes_nothing(monkeypatch, options):
    frame = frame_of(customers=300, periods=8, effort=(8, 14), mass=4, churn=(-3, 0, -0.2))
    whole = fit_frame(frame, **options)
    monkeypatch.setattr(design, "_BLOCK_CELLS", 1)
    monkeypatch.setattr(design, "_FEWEST_BLOCK_ROWS", 50)
    monkeypatch.setattr(design, "_KEPT_CELLS", 0)
    pieces = fit_frame(frame, **options)
    np.testing.assert_allclose(figures(pieces), figures(whole), rtol=1e-6)
    np.testing.assert_allclose(
        pieces.table("customers")["intercept"], whole.table("customers")["intercept"], atol=0.05
    )


def test_a_large_panel_is_backtested_on_blocks_spread_through_it(monkeypatch):
    frame = frame_of(customers=4_000, periods=10)
    monkeypatch.setattr(design, "_BLOCK_CELLS", 1)
    monkeypatch.setattr(design, "_FEWEST_BLOCK_ROWS", 1_000)
    whole = fit_frame(frame).result
    monkeypatch.setattr(backtest, "_ENOUGH_ROWS", frame.height // 4)
    some = fit_frame(frame).result

    assert some.coefficients == whole.coefficients
    assert some.backtest.observations == whole.backtest.observations / 4
    assert some.backtest.model.rmse == pytest.approx(whole.backtest.model.rmse, rel=0.05)


def test_row_order_changes_nothing(outlay):
    frame = frame_of(customers=150, periods=8, mass=4, effort=(8, 14))
    ordered = fit_over_http(outlay, frame, segments=["tier"])
    shuffled = fit_over_http(outlay, frame.sample(fraction=1, shuffle=True, seed=1), segments=["tier"])
    assert (shuffled["result"], shuffled["checks"]) == (ordered["result"], ordered["checks"])
    assert outlay.table(shuffled["id"], "customers") == outlay.table(ordered["id"], "customers")


def test_a_panel_in_thousands_is_told_to_set_the_response_unit():
    frame = frame_of(customers=100, periods=8).with_columns(pl.col("value", "effort") / 1000)

    def warnings(**options):
        return [check.name for check in fit_frame(frame, **options).checks if check.status == "warn"]

    assert "response_unit" in warnings()
    assert "response_unit" not in warnings(response_unit=0.001)


@pytest.mark.parametrize("unit", [1e-3, 1e6])
@pytest.mark.parametrize("response", ["log1p", "sqrt", "linear"])
def test_the_currency_unit_changes_nothing(response, unit):
    frame = frame_of(customers=300, periods=10, mass=4, intercept=12, floor=0, churn=(-3, -0.01, -0.2))
    options = {"response": response, "effort_by_state": True, "churn": {}}
    plain = fit_frame(frame, **options)
    scaled = fit_frame(
        frame.with_columns(pl.col("value", "effort", "mass") * unit), response_unit=unit, **options
    )
    assert [check.status for check in scaled.checks] == [check.status for check in plain.checks]
    assert scaled.result.tests.hansen.statistic == pytest.approx(
        plain.result.tests.hansen.statistic, rel=1e-6
    )
    powers = {"intercept": 1, "effort": 1, "mass": 1, "noise_sd": 1, "effort_by_state": 0, "churn_state": -1}
    for name, power in powers.items():
        expected = plain.table("customers")[name] * unit**power
        np.testing.assert_allclose(scaled.table("customers")[name], expected, rtol=1e-5, err_msg=name)


def test_a_blank_cell_counts_as_a_missing_row_would():
    frame, lost = frame_of(customers=100, periods=10), (number() % 4 == 0) & (pl.col("period") == 5)
    blanked = frame.with_columns(pl.when(~lost).then(pl.col("value", "effort")))
    np.testing.assert_allclose(
        figures(fit_frame(blanked)), figures(fit_frame(frame.filter(~lost))), rtol=1e-9
    )


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_does_not_grow_with_rows_times_instruments(monkeypatch):
    monkeypatch.setenv("OUTLAY_THREADS", "2")
    frame, found = frame_of(customers=6_000, periods=24), []
    options = PortfolioOptions(collapse=False, backtest_periods=24)
    peak = peak_bytes(lambda: found.append(fit_paper(as_panel(frame), options, silent)))
    assert peak < frame.height * found[0].result.sample.instruments * 8 / 5


def test_a_sparse_panel_with_very_many_periods_fits_as_its_dense_twin():
    frame = frame_of(customers=400, periods=6)
    sparse, found = frame.with_columns(pl.col("period") + number() * 5_000_000), []
    assert peak_bytes(lambda: found.append(fit_frame(sparse))) < 20e6
    np.testing.assert_allclose(figures(found[0])[:, :2], figures(fit_frame(frame))[:, :2], rtol=1e-9)
    with pytest.raises(SolverError, match="instruments, and the limit is 2,000"):
        fit_frame(sparse, collapse=False)
    with pytest.raises(SolverError, match="coefficients, and the limit is 500"):
        fit_frame(sparse, period_dummies=True)


@pytest.mark.parametrize("collapse", [True, False])
def test_all_lags_of_a_very_long_span_are_refused_before_any_is_built(collapse):
    frame = frame_of(customers=20, periods=8)
    frame = frame.with_columns(pl.col("period") + (pl.col("period") > 4) * 1_000_000_000)
    with pytest.raises(SolverError, match="instruments, and the limit"):
        fit_frame(frame, instrument_lags=[2, None], collapse=collapse)


@pytest.mark.parametrize("plus_one", [False, True])
@pytest.mark.parametrize("distinct", [3, 50_000])
def test_remembered_logarithms_are_the_computed_ones(distinct, plus_one):
    rng = np.random.default_rng(0)
    amounts = rng.choice(np.r_[np.nan, 0.0, 1e-20, rng.lognormal(0, 3, distinct)], 100_000)
    with np.errstate(divide="ignore"):
        expected = (np.log1p if plus_one else np.log)(amounts / 2.5)

    np.testing.assert_allclose(logarithms(read_only(amounts), 2.5, plus_one), expected, rtol=1e-14)
