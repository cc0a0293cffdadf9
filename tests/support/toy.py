"""A tiny engine, for testing the service apart from any solver. It also shows all that an engine needs.

It fits each customer's mean value, and recommends spending a share of that.
"""

import json
import os
import signal
import sys
import time
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from app.engines import engines
from app.engines.contract import Engine, Policy, PolicyPart, Result
from app.panels.kinds import Column, PanelKind
from app.vocabulary.schema import Check, Name, Schema
from workers.jobs.contract import Comparison, Demo, EngineJobs, Outcome
from workers.solvers.errors import SolverError

PRIVATE = "a secret row"


class ToyOptions(Schema):
    seconds: float = 0
    gate: str | None = None


class ToyCustomer(Schema):
    customer: Name
    mean: float


class ToyParameters(Schema):
    customers: list[ToyCustomer]


class ToySettings(Schema):
    share: float = 0.1
    seconds: float = 0
    gate: str | None = None
    write_seconds: float = 0
    write_gate: str | None = None
    parts: int = 0
    verdict: Literal["pass", "warn", "fail"] = "pass"
    fault: Literal["refuse", "bug", "nan", "die", "hang"] | None = None


class ToyModelResult(Result):
    mean: float


class ToyScenarioResult(Result):
    total: float
    processes: int = 1


class ToyPart(PolicyPart):
    effort: float


def decide(record, serving, query):
    if record is None:
        return None
    return {"effort": serving["share"] * (json.loads(record)["mean"] if query.state is None else query.state)}


ENGINE = Engine(
    name="toy",
    question="What is a share of each customer's mean?",
    panel=PanelKind(
        name="toys",
        key=("customer", "period"),
        columns=(
            Column("customer", "id", "Who."),
            Column("period", "period", "When."),
            Column("value", "number", "What."),
        ),
    ),
    options=ToyOptions,
    parameters=ToyParameters,
    settings=ToySettings,
    model_result=ToyModelResult,
    scenario_result=ToyScenarioResult,
    policy=Policy(ToyPart, decide, withheld={"effort": 0.0}),
)


def dawdle(seconds, context, stage):
    started = time.monotonic()
    while (spent := time.monotonic() - started) < seconds:
        context.progress(spent / seconds, stage)
        time.sleep(0.02)


def wait_at(gate, report=lambda: None):
    """A gate is a file, which holds the job for as long as it exists."""
    while gate and Path(gate).exists():
        report()
        time.sleep(0.02)


def model_of(means):
    result = ToyModelResult(summary="Means.", mean=means["mean"].mean())
    return Outcome(result, [], tables={"customers": means})


def fit(panel, options, context):
    dawdle(options.seconds, context, "fitting")
    wait_at(options.gate, lambda: context.progress(0.5, "fitting"))
    return model_of(panel.frame.group_by("customer", maintain_order=True).agg(mean=pl.col("value").mean()))


def adopt(parameters, context):
    return model_of(pl.DataFrame([customer.model_dump() for customer in parameters.customers]))


def double_slowly(arrays):
    time.sleep(0.3)
    return {"doubled": 2 * arrays["number"], "process": np.array(os.getpid())}


def misbehave(fault, context):
    if fault == "refuse":
        raise SolverError("The toy refuses.")
    if fault == "bug":
        raise KeyError(PRIVATE)
    if fault == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    if fault == "hang":
        context.progress(0.5, "hanging")
        time.sleep(600)


def solve(model, settings, context):
    dawdle(settings.seconds, context, "solving")
    wait_at(settings.gate, lambda: context.progress(0.5, "solving"))
    misbehave(settings.fault, context)
    parts = context.map("double", [{"number": np.array(number)} for number in range(settings.parts)])
    assert [part["doubled"] for part in parts] == [2 * number for number in range(settings.parts)]
    means = model.table("customers")
    decisions = means.select("customer", effort=pl.col("mean") * settings.share)
    records = means.select("customer", record=pl.struct("mean").struct.json_encode().cast(pl.Binary))

    def policies():
        yield records.head(1)
        time.sleep(settings.write_seconds)
        wait_at(settings.write_gate)
        yield records.tail(-1)

    processes = len({int(part["process"]) for part in parts})
    return Outcome(
        ToyScenarioResult(summary="A share.", total=decisions["effort"].sum(), processes=processes),
        [Check(name="toy", status=settings.verdict, message="As asked.")],
        tables={"decisions": decisions.with_columns(effort=np.nan) if settings.fault == "nan" else decisions},
        serving={"share": settings.share},
        policies=policies(),
    )


JOBS = EngineJobs(
    fit=fit,
    adopt=adopt,
    solve=solve,
    demo=lambda: Demo(pl.DataFrame({"customer": ["a"], "period": [1], "value": [1.0]}), {}, {}),
    comparison=Comparison(
        coefficients=lambda result: {"mean": (result.mean, 1.0)},
        spend=lambda result: result.total,
        keys=("customer",),
        decision="effort",
    ),
    parts={"double": double_slowly},
)


def register():
    """Call before `app.api` is imported: its request bodies are built from the engines."""
    engines()["toy"] = ENGINE
    sys.modules["workers.jobs.toy"] = sys.modules[__name__]
