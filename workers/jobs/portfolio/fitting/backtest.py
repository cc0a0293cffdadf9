"""A backtest as both dynamics report it, and the check on it."""

from app.engines.portfolio.model import PortfolioBacktest, PortfolioForecastError
from workers.jobs.checks import Verdict
from workers.jobs.portfolio.fitting.paper.history import History
from workers.jobs.wording import rough_amount
from workers.solvers.portfolio.backtest import Backtest

_SLACK = 1.05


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


def backtest_verdict(tested: PortfolioBacktest | None) -> Verdict:
    if tested is None:
        return "warn", "There is no backtest: without its last periods the panel is too short to fit."
    own, last_value, customer_mean = tested.model.rmse, tested.last_value.rmse, tested.customer_mean.rmse
    figures = (
        f"typical error {rough_amount(own)}, against {rough_amount(last_value)} for the last value and "
        f"{rough_amount(customer_mean)} for the customer's mean"
    )
    if own <= _SLACK * min(last_value, customer_mean):
        return (
            "pass",
            f"The model predicts held-out periods about as well as simple rules, or better ({figures}).",
        )
    return "warn", (
        f"The model predicts held-out periods worse than a simple rule ({figures}). Look for trend, seasons "
        "or a recent change in the business."
    )
