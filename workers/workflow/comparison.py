"""Set a refit beside what is live, and say where they are at odds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from app.schedules.refits import Change, Changes, Tolerance
from workers.jobs.contract import Comparison

_COEFFICIENTS_LISTED = 50
_COEFFICIENTS_WORDED = 5


@dataclass(frozen=True)
class Solved:
    """What is compared of one scenario and its model."""

    coefficients: Mapping[str, tuple[float, float | None]]
    spend: float | None
    decisions: pl.DataFrame


def compare(against: str, live: Solved, refit: Solved, how: Comparison, tolerance: Tolerance) -> Changes:
    coefficients = [
        _coefficient(name, before, refit.coefficients[name], tolerance)
        for name, before in live.coefficients.items()
        if name in refit.coefficients
    ]
    spend = None
    if live.spend is not None and refit.spend is not None:
        at_odds = abs(refit.spend - live.spend) > tolerance.spend_change * abs(live.spend)
        spend = Change(name="total spend", live=live.spend, refit=refit.spend, at_odds=at_odds)
    moved = _moved(live.decisions, refit.decisions, how, tolerance.large_move)
    return Changes(
        against=against,
        coefficients=sorted(coefficients, key=lambda change: not change.at_odds)[:_COEFFICIENTS_LISTED],
        spend=spend,
        decisions_compared=moved.len(),
        share_moved=moved.sum() / moved.len() if moved.len() else None,
    )


def objections(changes: Changes, tolerance: Tolerance) -> list[str]:
    figures = [*changes.coefficients[:_COEFFICIENTS_WORDED], *([changes.spend] if changes.spend else [])]
    reasons = [
        f"`{change.name}` moved from {change.live:,.6g} to {change.refit:,.6g}, beyond the tolerance."
        for change in figures
        if change.at_odds
    ]
    if changes.share_moved is None:
        reasons.append("The refit has no decision in common with the live scenario. Check the panel's ids.")
    elif changes.share_moved > tolerance.share_moved:
        reasons.append(
            f"{changes.share_moved:.0%} of decisions move a lot; the limit is {tolerance.share_moved:.0%}."
        )
    return reasons


def _coefficient(
    name: str, live: tuple[float, float | None], refit: tuple[float, float | None], tolerance: Tolerance
) -> Change:
    # Two tests: in a huge panel any change is significant, and in a small one any is large.
    moved = abs(refit[0] - live[0])
    noise = tolerance.coefficient_errors * math.hypot(live[1] or 0, refit[1] or 0)
    at_odds = moved > max(noise, tolerance.coefficient_change * abs(live[0]))
    return Change(name=name, live=live[0], refit=refit[0], at_odds=at_odds)


def _moved(live: pl.DataFrame, refit: pl.DataFrame, how: Comparison, large_move: float) -> pl.Series:
    """For each decision that both make, whether it moves a lot."""
    if how.decision not in live.columns or live.select(how.keys).schema != refit.select(how.keys).schema:
        return pl.Series(dtype=pl.Boolean)
    both = live.select(*how.keys, before=how.decision).join(
        refit.select(*how.keys, after=how.decision), on=how.keys, nulls_equal=True
    )
    before, after = pl.col("before"), pl.col("after")
    moved = before.ne_missing(after)
    if both.schema["before"].is_numeric():
        size = pl.max_horizontal(before.abs(), before.abs().mean())
        moved = ((after - before).abs() > large_move * size).fill_null(moved)
    return both.select(moved).to_series()
