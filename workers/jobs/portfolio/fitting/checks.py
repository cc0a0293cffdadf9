"""The checks on a fit that both dynamics make."""

from app.engines.portfolio.model import PortfolioBacktest
from workers.jobs.checks import Verdict
from workers.jobs.wording import rough_amount
from workers.solvers.numerics.arrays import Floats

_BACKTEST_SLACK = 1.05


def backtest_verdict(tested: PortfolioBacktest | None) -> Verdict:
    if tested is None:
        return "warn", "There is no backtest: without its last periods the panel is too short to fit."
    own, last_value, customer_mean = tested.model.rmse, tested.last_value.rmse, tested.customer_mean.rmse
    figures = (
        f"typical error {rough_amount(own)}, against {rough_amount(last_value)} for the last value and "
        f"{rough_amount(customer_mean)} for the customer's mean"
    )
    if own <= _BACKTEST_SLACK * min(last_value, customer_mean):
        return (
            "pass",
            f"The model predicts held-out periods about as well as simple rules, or better ({figures}).",
        )
    return "warn", (
        f"The model predicts held-out periods worse than a simple rule ({figures}). Look for trend, seasons "
        "or a recent change in the business."
    )


def sizes_verdict(channels: list[str], sizes: list[Floats], consequence: str) -> Verdict | None:
    seen = [
        f"`{name}` only in amounts of {' and '.join(f'{size:g}' for size in own)}"
        for name, own in zip(channels, sizes, strict=True)
        if len(own)
    ]
    if not seen:
        return None
    return "warn", (
        f"History has {'; '.join(seen)}. One or two sizes of contact cannot show a curve, {consequence}. "
        "Try other sizes to learn more."
    )
