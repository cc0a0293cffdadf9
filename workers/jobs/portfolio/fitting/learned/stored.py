"""The learned dynamics in a model's bundle: what `fit` writes and `solve` reads."""

from dataclasses import dataclass, fields
from math import prod
from typing import Any

import numpy as np
import polars as pl

from app.engines.contract import Json
from app.panels.calendar import Calendar
from workers.jobs.contract import Model
from workers.jobs.portfolio.fitting.learned.findings import LearnedFindings
from workers.jobs.portfolio.practice import PRACTICE, replay_of, usual_push
from workers.solvers.numerics.flat import from_json, to_json
from workers.solvers.portfolio.learned.books import Singles
from workers.solvers.portfolio.learned.estimation.survey import Standing
from workers.solvers.portfolio.learned.model import Learned

STANDING, FORECAST = "_standing", "forecast"


@dataclass(frozen=True)
class StoredLearned:
    model: Learned
    customers: pl.DataFrame
    """`customer`, `segment`, `state` and `mean_value`."""
    standing: Standing
    replays: list[Singles]
    """Current practice, by direct channel."""
    direct: list[str]
    mass: list[str]
    coming: Calendar
    """Starts at the coming period."""


def data(findings: LearnedFindings) -> Json:
    shapes = {each.name: getattr(findings.standing, each.name).shape[:-1] for each in fields(Standing)}
    ledger = findings.ledger
    return {"model": to_json(findings.model), "shapes": shapes, "direct": ledger.direct, "mass": ledger.mass}


def customers_table(findings: LearnedFindings) -> pl.DataFrame:
    history = findings.ledger.history
    segments = pl.Series("segment", history.segments.labels or [None], pl.String).gather(
        history.segments.group
    )
    return pl.DataFrame(
        {
            "customer": history.ids,
            "segment": segments,
            "state": np.nan_to_num(history.latest_values()[0]),
            "mean_value": history.rows.customer_means(history.value),
        }
    )


def standing_table(customers: pl.DataFrame, standing: Standing) -> pl.DataFrame:
    rows = (
        row for each in fields(Standing) for row in getattr(standing, each.name).reshape(-1, len(standing))
    )
    return customers.with_columns(pl.Series(f"s{place}", row, pl.Float32) for place, row in enumerate(rows))


def forecast_table(findings: LearnedFindings, practice: pl.DataFrame) -> pl.DataFrame:
    """Each customer's sales with no effort, what past effort still causes, and what their usual effort
    will."""
    model, standing, ledger = findings.model, findings.standing, findings.ledger
    mean, columns = float(standing.expected.mean(dtype=np.float64)), {}
    added = []
    for channel, (name, response) in enumerate(zip(ledger.direct, model.responses, strict=True)):
        terms, scale = model.prospects(channel, standing)
        scale = scale * usual_push(response, replay_of(practice, name)) * model.support.known[channel]
        added.append((response, terms, scale))
    for name, periods, pending in zip(
        ("next", "total"), (1, ledger.options.forecast_periods), standing.pending, strict=True
    ):
        index = model.market.index[:periods]
        sales = model.base_sales(standing.expected, mean, index) + ledger.unit * pending
        for response, terms, scale in added:
            weights = (index * model.fading.total(np.arange(periods, dtype=np.float64))) ** response.power
            reached = np.array([weights[lag:].sum() for lag in model.lags])
            sales += scale * ((reached @ response.effects).astype(np.float32) @ terms)
        columns[name] = sales if model.estimate.dynamics.level.floor < 0 else sales.clip(0)
    return practice.select("customer").with_columns(**columns)


def load(model: Model) -> StoredLearned:
    stored: dict[str, Any] = model.data["learned"]
    table, arrays, start = model.table(STANDING), {}, 0
    for name, shape in stored["shapes"].items():
        rows = [table[f"s{start + place}"].to_numpy() for place in range(prod(shape))]
        start += len(rows)
        arrays[name] = np.array(rows, np.float32).reshape(*shape, table.height)
    practice = model.table(PRACTICE)
    return StoredLearned(
        from_json(Learned, stored["model"]),
        table.select("customer", "segment", "state", "mean_value"),
        Standing(**arrays),
        [replay_of(practice, name) for name in stored["direct"]],
        stored["direct"],
        stored["mass"],
        Calendar.model_validate(model.data["coming"]),
    )
