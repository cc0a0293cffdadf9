"""Fit a model and solve a scenario: load what the engine needs, call it, and store what it gives."""

from collections.abc import Callable, Iterator
from functools import partial

import polars as pl

from app.engines import engines
from app.store import bundles, records, tables
from app.store.database import Connection
from app.store.records import Record
from app.vocabulary.errors import ConflictError
from app.vocabulary.schema import Check
from workers.jobs import engine_jobs
from workers.jobs.contract import Model, Outcome
from workers.runtime.context import Context
from workers.solvers.errors import SolverError
from workers.workflow import cautions

Commit = Callable[[Connection], None]
"""Makes a job's work visible. It runs in the transaction that marks the job as succeeded."""

_SHARE_BEFORE_STORING = 0.9


def run_fit(context: Context) -> Commit:
    with context.database.read() as connection:
        model = records.get(connection, tables.models, context.job["subject"])
    stored = fit(context, model)
    return lambda connection: records.update(connection, tables.models, model["id"], **stored)


def run_solve(context: Context) -> Commit:
    with context.database.read() as connection:
        scenario = records.get(connection, tables.scenarios, context.job["subject"])
        model = records.get(connection, tables.models, scenario["model"])
    if model["status"] != "succeeded":
        raise ConflictError(
            f"The fit of its model {model['id']} ended as {model['status']}. {model['error'] or ''}"
        )
    stored = solve(context, model, scenario["settings"])
    return lambda connection: records.update(connection, tables.scenarios, scenario["id"], **stored)


def fit(context: Context, model: Record) -> Record:
    """Give the model's `result`, `checks` and `bundle`."""
    engine, jobs = engines()[model["engine"]], engine_jobs(model["engine"])
    working = context.step(engine.name, 0, _SHARE_BEFORE_STORING)
    if model["panel"] is None:
        outcome = jobs.adopt(engine.parameters.model_validate(model["parameters"]), working)
        doubts = []
    else:
        working.progress(0, "loading the panel")
        panel = context.panel(model["panel"])
        doubts = cautions.of_panel(panel, engine.panel)
        outcome = jobs.fit(panel, engine.options.model_validate(model["options"]), working)
        del panel  # Storing needs the memory.
    return _store(context, cautions.for_model(outcome, doubts), outcome.data)


def solve(context: Context, model: Record, settings: Record) -> Record:
    """Give the scenario's `result`, `checks` and `bundle`."""
    engine = engines()[model["engine"]]
    with context.database.read() as connection:
        data = bundles.read_data(connection, model["bundle"])
    fitted = model["panel"] is not None
    if not fitted and model["parameters"] is None:
        raise ConflictError("Every customer of this model has been erased.")
    stored = Model(
        options=engine.options.model_validate(model["options"]) if fitted else None,
        parameters=None if fitted else engine.parameters.model_validate(model["parameters"]),
        result=engine.model_result.model_validate(model["result"]),
        checks=[Check.model_validate(check) for check in model["checks"]],
        data=data,
        table=partial(bundles.read_table, context.database, model["bundle"]),
        panel=partial(context.panel, model["panel"]) if fitted else None,
    )
    working = context.step(engine.name, 0, _SHARE_BEFORE_STORING)
    outcome = engine_jobs(engine.name).solve(stored, engine.settings.model_validate(settings), working)
    return _store(context, cautions.for_scenario(outcome, stored.checks), outcome.serving)


def _store(context: Context, outcome: Outcome, data: Record) -> Record:
    context.progress(_SHARE_BEFORE_STORING, "storing")
    bundle = bundles.BundleWriter(context.database, data, context.job["lease"])
    for name, table in outcome.tables.items():
        _require_finite(name, table)

    def policies() -> Iterator[pl.DataFrame]:
        for batch in outcome.policies:
            context.progress(_SHARE_BEFORE_STORING, "storing policies")
            yield batch

    bundle.add_tables(outcome.tables, policies())
    return {
        "result": outcome.result.model_dump(mode="json"),
        "checks": [check.model_dump() for check in outcome.checks],
        "bundle": bundle.id,
    }


def _require_finite(name: str, table: pl.DataFrame) -> None:
    for column in table:
        while column.dtype in (pl.List, pl.Array):
            column = column.explode()
        if column.dtype.is_float() and not column.is_finite().all():
            raise SolverError(
                f"The calculation overflowed in `{column.name}` of `{name}`. "
                "Check the inputs for extreme values."
            )
