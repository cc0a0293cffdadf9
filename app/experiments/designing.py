"""Design a scenario's exploration from what is stored."""

from collections.abc import Callable, Sequence
from functools import cache
from math import ceil

import polars as pl

from app.engines.portfolio.exploration import Exploration
from app.engines.portfolio.exploration_design import Sample, design
from app.engines.portfolio.policy import Serving
from app.experiments.assigning import EXPLORING_ENGINE
from app.experiments.assignments import Plan
from app.experiments.holdout import held_out_among
from app.experiments.terms import Terms
from app.store import bundles
from app.store.database import Database
from app.store.records import Record
from app.vocabulary.errors import InvalidInputError

SAMPLE = 20_000
_WORTH = ("customer", "added_sales", "usual", "usual_added_sales")


def designer(database: Database, scenario: Record) -> Callable[[Terms], Record | None]:
    """It remembers its answers, so that the work can be done before the transaction that publishes."""
    plan = Plan(database, scenario.get("id", ""), scenario["engine"], scenario["bundle"])

    @cache
    def designed(terms: Terms) -> Record | None:
        return exploration(plan, scenario, terms).model_dump() if terms.explore else None

    return designed


def exploration(plan: Plan, scenario: Record, terms: Terms, most: int = SAMPLE) -> Exploration:
    if not isinstance(plan.serving if plan.engine == EXPLORING_ENGINE else None, Serving):
        raise InvalidInputError(
            f"explore: only `{EXPLORING_ENGINE}` has effort to draw. Measure `{plan.engine}` with `holdout`."
        )
    assert isinstance(plan.serving, Serving)
    rows, stands_for = sample_of(plan, _WORTH, most)
    rows = rows.filter(~held_out_among(rows["customer"], terms.holdout, terms.holdout_seed))
    stored = plan.records(rows["customer"].to_list())
    decisions = [row for row in rows.to_dicts() if row["customer"] in stored]
    sample = Sample([stored[row["customer"]] for row in decisions], decisions, stands_for)
    return design(scenario, plan.serving, sample, terms.explore)


def sample_of(plan: Plan, columns: Sequence[str], most: int) -> tuple[pl.DataFrame, float]:
    """About so many random decisions, or all, and how many each stands for."""
    with plan.database.read() as connection:
        count = bundles.table_sizes(connection, plan.bundle)["decisions"]
    pieces = plan.decisions(columns)
    if count > most:
        pieces = (piece.sample(ceil(piece.height * most / count), seed=0) for piece in pieces)
    rows = pl.concat(pieces)
    return rows, count / rows.height if rows.height else 1.0
