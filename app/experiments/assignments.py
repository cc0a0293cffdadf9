"""Who was told what, rebuilt from a publication's scenario."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from app.engines import engines
from app.engines.contract import PolicyQuery
from app.engines.portfolio.policy import Serving
from app.experiments import periods
from app.experiments.assigning import Assigner
from app.experiments.holdout import held_out_among
from app.experiments.periods import Spell
from app.store import bundles, records, tables
from app.store.database import Database
from app.store.records import Record

_AT_ONCE = 20_000
_NOT_TOLD = ("added_sales", "added_sales_now")


@dataclass(frozen=True)
class Plan:
    """A solved scenario whose decisions are per customer."""

    database: Database
    id: str
    engine: str
    bundle: int
    is_pruned: bool = False
    """It has only the decisions that its publications need, and records only if they explored."""

    @classmethod
    def of(cls, database: Database, scenario_id: str) -> "Plan":
        with database.read() as connection:
            scenario = records.get(connection, tables.scenarios, scenario_id, brief=True)
        return cls(database, scenario_id, scenario["engine"], scenario["bundle"], bool(scenario["pruned_at"]))

    @cached_property
    def serving(self) -> object:
        policy = engines()[self.engine].policy
        assert policy
        with self.database.read() as connection:
            return policy.prepare(bundles.read_data(connection, self.bundle))

    @property
    def channels(self) -> list[str]:
        return (
            [channel.name for channel in self.serving.channels] if isinstance(self.serving, Serving) else []
        )

    def assigner(self, publication: Record | None, draw: int | None = None) -> Assigner:
        policy = engines()[self.engine].policy
        assert policy
        if draw is None:
            draw = publication["draw"] if publication else 0
        return Assigner(policy, self.serving, self.id, publication, draw)

    def decisions(self, columns: Sequence[str] | None = None) -> Iterator[pl.DataFrame]:
        return bundles.read_chunks(self.database, self.bundle, "decisions", columns=columns)

    def records(self, customers: Sequence[str]) -> dict[str, bytes]:
        with self.database.read() as connection:
            return bundles.read_policies(connection, self.bundle, customers)

    def as_told(self, pieces: Iterator[pl.DataFrame], assigner: Assigner) -> Iterator[pl.DataFrame]:
        """Rows of `decisions` as `/policy` gives them, marked `holdout`, and `explored` if any may be."""
        terms = assigner.terms
        for whole in pieces:
            for piece in whole.iter_slices(_AT_ONCE) if assigner.explorer and whole.height else [whole]:
                held_out = pl.Series(
                    "holdout", held_out_among(piece["customer"], terms.holdout, terms.holdout_seed)
                )
                marked = piece.with_columns(held_out).with_columns(
                    pl.when("holdout").then(pl.lit(value, piece.schema[name])).otherwise(name).alias(name)
                    for name, value in assigner.withheld.items()
                    if name in piece.columns
                )
                yield self._with_draws(marked, assigner) if assigner.explorer else marked

    def _with_draws(self, piece: pl.DataFrame, assigner: Assigner) -> pl.DataFrame:
        customers = piece["customer"].to_list()
        stored = self.records(customers)
        # An erasure removes the record before the row.
        parts = [assigner.answer(name, stored.get(name), PolicyQuery(name)) for name in customers]
        piece, found = (
            piece.filter(pl.Series([bool(part) for part in parts], dtype=pl.Boolean)),
            list(filter(None, parts)),
        )
        amounts = {
            name: [part["channels"][name] for part in found]
            for name in self.channels
            if name in piece.columns
        }
        amounts["effort"] = [part["effort"] for part in found]
        return piece.with_columns(
            *(pl.Series(name, values, pl.Float64) for name, values in amounts.items()),
            pl.Series("explored", [part["explored"] for part in found], pl.Boolean),
            pl.Series("probability", [part["probability"] for part in found], pl.Float64),
        ).with_columns(
            pl.when(~pl.col("explored")).then(name).alias(name) for name in _NOT_TOLD if name in piece.columns
        )


@dataclass(frozen=True)
class Entry:
    spell: Spell
    replaced: bool
    """A later publication took the period over."""
    is_first: bool
    """It is the period that the publication was made for."""


def log_of(publications: Sequence[Record]) -> list[Entry]:
    """Every period of these publications so far, given and listed oldest first."""
    found: list[tuple[Spell, bool, bool]] = []
    for publication in publications:
        if not (clock := periods.clock_of(publication)):
            found.append((Spell(publication, str(publication["draw"]), publication["draw"]), False, True))
            continue
        served = clock.turns[-1] + 1
        for period in range(max(served, clock.until or 0)):
            cut_short = clock.until is not None and period >= clock.until
            found.append((periods.spell(publication, clock, period), cut_short, period == 0))
    last = {(spell.publication["engine"], spell.label): spell for spell, _, _ in found}
    return [
        Entry(spell, cut_short or last[spell.publication["engine"], spell.label] is not spell, is_first)
        for spell, cut_short, is_first in found
    ]


def rows(database: Database, entries: Sequence[Entry], customer: str | None) -> Iterator[pl.DataFrame]:
    """All pieces have the same columns, whichever engines and channels the market has had."""
    plans = {
        name: Plan.of(database, name)
        for name in dict.fromkeys(e.spell.publication["scenario"] for e in entries)
    }
    told = {name: logged_columns(plan) for name, plan in plans.items()}
    schema: dict[str, pl.DataType] = {"customer": pl.String(), "period": pl.String()}
    for columns in told.values():
        schema |= columns
    schema |= {"holdout": pl.Boolean(), "explored": pl.Boolean(), "probability": pl.Float64()}
    schema |= {"publication": pl.String(), "scenario": pl.String(), "replaced": pl.Boolean()}
    if entries and all(entry.spell.label.lstrip("-").isdecimal() for entry in entries):
        schema["period"] = pl.Int64()
    yield pl.DataFrame(schema=schema)
    for entry in entries:
        publication = entry.spell.publication
        plan, share = plans[publication["scenario"]], publication["holdout"]
        pieces = bundles.read_chunks(
            database, plan.bundle, "decisions", customer, ["customer", *told[plan.id]]
        )
        constants = {"period": entry.spell.label, "publication": publication["id"], "scenario": plan.id}
        absent = {
            "explored": pl.lit(False),
            "probability": pl.when("holdout").then(share).otherwise(1 - share),
            "replaced": pl.lit(entry.replaced),
            **{name: pl.lit(value) for name, value in constants.items()},
        }
        for piece in plan.as_told(pieces, plan.assigner(publication, entry.spell.draw)):
            filled = piece.with_columns(
                absent.get(name, pl.lit(None)).alias(name) for name in schema if name not in piece.columns
            )
            yield filled.select(pl.col(name).cast(type_) for name, type_ in schema.items())


def logged_columns(plan: Plan) -> dict[str, pl.DataType]:
    names = [name for name in plan.assigner(None).withheld if name not in _NOT_TOLD]
    with plan.database.read() as connection:
        schema = bundles.schema_of(connection, plan.bundle, "decisions")
    return {name: schema[name] for name in names if name in schema}
