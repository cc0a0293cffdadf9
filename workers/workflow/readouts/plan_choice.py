"""Which of a test's arms a plan that was never run would have given each customer."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from app.engines.contract import PolicyQuery
from app.engines.portfolio.policy import Serving, decide
from app.experiments import periods
from app.experiments.assignments import Plan
from app.panels.table import Layout
from app.store import bundles, panels, records, tables
from app.store.records import Record
from app.vocabulary.errors import InvalidInputError
from workers.solvers.numerics.arrays import Floats, Ints
from workers.workflow.readouts.trial import Trial

_TIED = 1e-9


@dataclass(frozen=True)
class Choice:
    arms: Ints
    mismatch: float
    """How far the arms' amounts are from the plan's, as a share of the spend."""
    by_segment: int
    """Customers whom the plan does not know, and who got their segment's policy."""
    unanswered: int
    """Those for whom even that failed, and who get what the control group got."""
    seen: int
    """Customers whose outcomes were in the panel that the plan was fitted on."""


def choose(trial: Trial, plan: Plan) -> Choice:
    with plan.database.read() as connection:
        scenario = records.get(connection, tables.scenarios, plan.id, brief=True)
        model = records.get(connection, tables.models, scenario["model"])
        panel = records.get(connection, tables.panels, model["panel"]) if model["panel"] else None
    wanted = _decided(plan, trial.customers, plan.channels)
    unknown = np.flatnonzero(np.isnan(wanted[:, 0]))
    wanted[unknown] = _by_segment(trial, plan, (model["options"] or {}).get("segments") or [], unknown)
    answered = ~np.isnan(wanted[:, 0])
    if not answered.any():
        raise InvalidInputError(
            "scenario: the plan knows none of the test's customers. Fit it on a panel that has their "
            "periods before the test, or put such periods in this one."
        )
    wanted[~answered] = 0
    offers = _offers(trial, plan.channels)
    if offers[0].shape[-1] != wanted.shape[1]:
        wanted = wanted.sum(axis=1, keepdims=True)
    if all(np.allclose(offer, offers[0], rtol=1e-3, atol=0) for offer in offers):
        raise InvalidInputError(
            "scenario: the arms do not differ in the panel's effort, so a plan's effort cannot be matched to "
            "one. Add what each arm was sent, as `effort` or `effort_<name>`."
        )
    distance = np.array([np.abs(wanted - offer).sum(axis=1) for offer in offers])
    nearest = distance <= distance.min(axis=0) * (1 + _TIED)
    # Among arms that are as near, the control group if it is one of them, and otherwise any.
    luck = np.random.default_rng(0).random(distance.shape, np.float32) + 1
    luck[0] = 3
    arms = np.where(answered, (nearest * luck).argmax(axis=0), 0)
    missed = distance.min(axis=0)[answered].sum()
    return Choice(
        arms=arms,
        mismatch=float(missed / wanted.sum()) if wanted.any() else float(missed > 0),
        by_segment=int(answered[unknown].sum()),
        unanswered=int((~answered).sum()),
        seen=_seen(trial, plan, panel) if panel else 0,
    )


def _decided(plan: Plan, customers: pl.Series, columns: list[str]) -> Floats:
    """(customers, columns), NaN for a customer whom the plan does not know."""
    decided = pl.concat(plan.decisions(["customer", *columns])).with_columns(
        pl.col("customer").cast(pl.String)
    )
    found = customers.to_frame("customer").join(decided, "customer", "left", maintain_order="left")
    return found.select(columns).to_numpy(writable=True).astype(np.float64)


def _by_segment(trial: Trial, plan: Plan, columns: list[str], members: Ints) -> Floats:
    serving, ledger = plan.serving, trial.ledger
    assert isinstance(serving, Serving)
    amounts = np.full((len(members), len(plan.channels)), np.nan)
    if not len(members) or not serving.segments or not set(columns) <= set(ledger.book.frame.columns):
        return amounts
    asked = pl.DataFrame([ledger.last_known(name) for name in ("value", *columns)])[members]
    levels = [
        pl.col(name).cast(pl.String).str.strip_suffix(".0" if asked[name].dtype.is_float() else "")
        for name in columns
    ]
    only = next(iter(serving.segments)) if len(serving.segments) == 1 else None
    segment = pl.concat_str(levels, separator="/") if columns else pl.lit(only, pl.String)
    for row, (state, name) in enumerate(asked.select("value", segment.alias("_segment")).iter_rows()):
        if part := decide(None, serving, PolicyQuery("", state, name)):
            amounts[row] = [part["channels"][channel] for channel in plan.channels]
    return amounts


def _offers(trial: Trial, channels: list[str]) -> list[Floats]:
    """What each group gives in a period: (channels,), or (customers, channels) under a publication.

    Where the test and the plan have different channels, there is one, the total.
    """
    if trial.publications:
        published = trial.plans[trial.publications[0]["scenario"]]
        if not published.channels:
            raise InvalidInputError(
                "scenario: this market's publications set no effort to compare a plan's with."
            )
        given = np.nan_to_num(_decided(published, trial.customers, published.channels))
        if trial.publications[0]["holdout_gets"] == "nothing":
            given = given if published.channels == channels else given.sum(axis=1, keepdims=True)
            return [np.zeros_like(given), given]
        with published.database.read() as connection:
            if "usual" not in bundles.schema_of(connection, published.bundle, "decisions"):
                raise InvalidInputError(
                    "scenario: the published plan does not say what current practice gives."
                )
        return [
            np.nan_to_num(_decided(published, trial.customers, ["usual"])),
            given.sum(axis=1, keepdims=True),
        ]
    ledger = trial.ledger
    tested = ledger.book.channels(channels)
    alike = set(channels) <= set(tested)
    columns = [*channels, *(name for name in tested if name not in channels)] if alike else tested
    amounts = np.array([ledger.book.numbers(name)[ledger.rows] for name in columns]).reshape(
        len(columns), len(ledger.rows)
    )
    treated_periods = max(len(np.unique(ledger.book.period[ledger.rows][amounts.any(axis=0)])), 1)
    group = trial.group[ledger.member[ledger.rows]]
    means = np.array(
        [
            amounts[:, group == arm].sum(axis=1) / size / treated_periods
            for arm, size in enumerate(trial.sizes)
        ]
    )
    if not alike:
        return list(means.sum(axis=1, keepdims=True))
    # An arm that uses a channel which the plan lacks is that much further from it.
    lacking = means[:, len(channels) :].sum(axis=1, keepdims=True)
    return list(np.where(lacking > lacking[0], np.inf, means[:, : len(channels)]))


def _seen(trial: Trial, plan: Plan, panel: Record) -> int:
    theirs = Layout.model_validate(panel["layout"]).calendar
    first = periods.located(trial.ledger.book.calendar, trial.ledger.window.start, theirs) if theirs else None
    if first is None:
        return 0
    pieces = bundles.read_chunks(plan.database, panel["bundle"], panels.ROWS, columns=["customer", "period"])
    fitted_on = pl.concat(piece.filter(pl.col("period") >= first)["customer"].unique() for piece in pieces)
    return int(trial.customers.is_in(fitted_on.cast(pl.String).implode()).sum())
