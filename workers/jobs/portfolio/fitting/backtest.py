"""A backtest as both dynamics report it."""

from app.engines.portfolio.model import PortfolioBacktest, PortfolioForecastError
from workers.jobs.portfolio.history import History
from workers.solvers.portfolio.backtest import Backtest


def backtest_report(history: History, tested: Backtest | None, unit: float = 1) -> PortfolioBacktest | None:
    """`unit` is the money that the backtest counts as 1."""
    if tested is None:
        return None
    actual, predicted = (unit * tested.sums[1:] / tested.sums[0]).tolist()
    return PortfolioBacktest(
        periods=[history.label(period) for period in tested.periods],
        observations=tested.misses["model"].count,
        actual=actual,
        predicted=predicted,
        **{
            name: PortfolioForecastError(rmse=unit * own.rmse, mae=unit * own.mae)
            for name, own in tested.misses.items()
        },
    )
