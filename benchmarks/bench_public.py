"""The portfolio on public data.

Hillstrom's randomised e-mails: the fit's returns beside the experiment's, and the plan of a fit on one half
of the customers scored on the other half, both ways, as in the data's `expected.json`. The scored half is in
the panel with its first period only. CDNOW: nine months of sales forecast from the nine before.
The Hillstrom profit has a standard error of about 0.035. The treatment of rare purchases and the forecast's
fading were chosen after seeing these two data sets, so their figures are not out of sample for the method.
"""

import json

import numpy as np
import polars as pl

from app.engines.portfolio.options import PortfolioOptions
from app.engines.portfolio.settings import PortfolioSettings
from benchmarks.harness import SHARED, Figure
from benchmarks.portfolio_cases import LocalContext, as_panel, fit_simulated
from workers.jobs.contract import Model
from workers.jobs.portfolio import JOBS

ATTRIBUTES = ["recency", "newbie", "bought_mens", "bought_womens", "bought_by", "area"]
MARGIN, COST = 0.3, 0.1


def _fitted(table: pl.DataFrame, **options: object) -> Model:
    table = table.with_columns(pl.col("customer").cast(pl.String), pl.col("^effort.*$").cast(pl.Float64))
    return fit_simulated(as_panel(table), PortfolioOptions(**options))


def hillstrom_returns() -> dict[str, tuple[object, dict[str, float]]]:
    """For each e-mail, the fit's return and the experiment's."""
    folder = SHARED / "data" / "hillstrom"
    model = _fitted(pl.read_csv(folder / "panel.csv.gz", infer_schema_length=None), attributes=ATTRIBUTES)
    arms = {arm["name"]: arm["sales"] for arm in json.loads((folder / "expected.json").read_text())["arms"]}
    return {
        each.name: (each.return_, {end: figure / COST for end, figure in arms[each.name[7:]].items()})
        for each in model.result.channels
    }


def hillstrom_profits() -> list[float]:
    table, profits = pl.read_csv(SHARED / "data" / "hillstrom" / "panel.csv.gz", infer_schema_length=None), []
    for parity in (1, 0):
        scored, test = pl.col("customer") % 2 == parity, pl.col("period") == 2
        model = _fitted(table.filter(~(scored & test)), attributes=ATTRIBUTES)
        plan = JOBS.solve(model, PortfolioSettings(discount=0.99, margin=MARGIN), LocalContext()).tables[
            "decisions"
        ]
        told = pl.when(pl.col("effort_mens") > 0).then(pl.lit("mens")).when(pl.col("effort_womens") > 0)
        told = plan.select(
            pl.col("customer").cast(pl.Int64), told=told.then(pl.lit("womens")).otherwise(pl.lit("control"))
        )
        earned = (
            3
            * (pl.col("told") == pl.col("arm"))
            * (MARGIN * pl.col("value") - COST * (pl.col("arm") != "control"))
        )
        profits.append(table.filter(scored & test).join(told, on="customer").select(earned.mean()).item())
    return profits


def hillstrom_rules() -> dict[str, float]:
    """Profit a customer when all are treated alike, as each arm of the experiment was."""
    table = pl.read_csv(SHARED / "data" / "hillstrom" / "panel.csv.gz", infer_schema_length=None)
    profit = MARGIN * pl.col("value") - COST * (pl.col("arm") != "control")
    return dict(table.filter(pl.col("period") == 2).group_by("arm").agg(profit.mean()).rows())


def cdnow_forecast() -> tuple[float, float, float]:
    """The error by customer, the error of the total as a share, and the lowest customer value."""
    table = pl.read_csv(SHARED / "data" / "cdnow" / "panel.csv.gz", infer_schema_length=None)
    table = table.with_columns(pl.col("period").rank("dense").cast(pl.Int64))
    model = _fitted(table.filter(pl.col("period") <= 9), forecast_periods=9)
    later = (
        table.filter(pl.col("period") > 9)
        .group_by(pl.col("customer").cast(pl.String))
        .agg(pl.col("value").sum())
    )
    forecast, actual = (
        model.table("forecast").join(later, on="customer").select("total", "value").to_numpy().T
    )
    plan = JOBS.solve(model, PortfolioSettings(discount=0.99, margin=MARGIN), LocalContext())
    error = float(np.sqrt(np.mean((forecast - actual) ** 2)))
    return error, float(forecast.sum() / actual.sum() - 1), plan.tables["decisions"]["value"].min()


def run() -> list[Figure]:
    figures = [
        Figure(
            f"Hillstrom: return of `{name}`",
            f"{ours.estimate:.2f} ({ours.low:.2f} to {ours.high:.2f})",
            f"the experiment's {theirs['estimate']:.2f} ({theirs['low']:.2f} to {theirs['high']:.2f})",
            theirs["low"] < ours.estimate < theirs["high"] and ours.low < theirs["estimate"] < ours.high,
        )
        for name, (ours, theirs) in hillstrom_returns().items()
    ]
    (odd, even), (error, total, lowest) = hillstrom_profits(), cdnow_forecast()
    profit, rules = (odd + even) / 2, hillstrom_rules()
    return [
        *figures,
        Figure(
            "Hillstrom: profit a customer, out of sample",
            f"{profit:.3f} ({odd:.3f} on odd ids, {even:.3f} on even)",
            "0.286, EconML's best",
            profit >= 0.286,
        ),
        Figure(
            "Hillstrom: profit with no e-mail, the women's to all, the men's to all",
            ", ".join(f"{rules[arm]:.3f}" for arm in ("control", "womens", "mens")),
        ),
        Figure("CDNOW: RMSE by customer", f"{error:.1f}", "at most 95; BG/NBD has 92.9", error <= 95),
        Figure("CDNOW: error of the total", f"{total:+.1%}", "within 20%", abs(total) <= 0.2),
        Figure("CDNOW: lowest customer value", f"{lowest:.2f}", "not below 0", lowest >= 0),
    ]
