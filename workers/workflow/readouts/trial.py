"""Who was in which group: from a column of the panel, or from a market's publications."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from app.experiments import periods
from app.experiments.assignments import Plan
from app.experiments.holdout import held_out_among
from app.experiments.periods import Spell
from app.experiments.readouts import MAX_ARMS, ReadoutOptions
from app.experiments.scope import Scope
from app.store.database import Database
from app.store.records import Record
from app.vocabulary.errors import InvalidInputError
from workers.jobs.wording import listed
from workers.solvers.numerics.arrays import Floats, Ints
from workers.workflow.readouts.ledger import Book, Ledger

PLAN = "plan"
_LEAST_IN_A_GROUP = 2


@dataclass(frozen=True)
class Trial:
    """Its members are in order of group, the control group first."""

    names: list[str]
    sizes: Ints
    customers: pl.Series
    ledger: Ledger
    shares: Floats | None
    """What each group's share was meant to be."""
    unlabelled: int = 0
    switched: int = 0
    publications: list[Record] = field(default_factory=list)
    spells: dict[int, Spell] = field(default_factory=dict)
    """By period read, what was served; empty where that is not known."""
    plans: dict[str, Plan] = field(default_factory=dict)

    @cached_property
    def group(self) -> Ints:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def __post_init__(self) -> None:
        if small := [
            name for name, size in zip(self.names, self.sizes, strict=True) if size < _LEAST_IN_A_GROUP
        ]:
            raise InvalidInputError(
                f"A group needs {_LEAST_IN_A_GROUP} customers or more, and {listed(list(map(repr, small)))} "
                "has fewer. Use a larger group, or leave it out of the panel."
            )


def from_column(book: Book, scope: Scope, options: ReadoutOptions) -> Trial:
    """A customer's group is their first label from `start` on, or else their last one before it."""
    assert options.arm
    # Most customers have one label throughout, so rows are taken in runs.
    column = book.frame[options.arm]
    starts = np.flatnonzero(book.begins | column.ne_missing(column.shift()).to_numpy())
    cells, owner = column.gather(starts), book.owner[starts]
    since, until = book.period[starts], book.period[np.append(starts[1:], len(column)) - 1]
    levels = cells.unique().drop_nulls().sort()
    if len(levels) > MAX_ARMS + 1:
        raise InvalidInputError(
            f"arm: `{options.arm}` has {len(levels):,} labels, and a test may have {MAX_ARMS + 1}."
        )
    labels = [_written(level) for level in levels]
    codes = cells.replace_strict(levels, range(len(levels)), default=-1, return_dtype=pl.Int8).to_numpy()
    before = np.flatnonzero((codes >= 0) & (since < scope.window.start))
    during = np.flatnonzero((codes >= 0) & (until >= scope.window.start) & (since < scope.window.stop))
    last, first = (
        before[np.diff(owner[before], append=-1) != 0],
        during[np.diff(owner[during], prepend=-1) != 0],
    )
    code = np.full(len(book.customers), -1)
    code[owner[last]] = codes[last]
    code[owner[first]] = codes[first]
    switched = len(np.unique(owner[during[codes[during] != code[owner[during]]]]))

    used = np.flatnonzero(np.bincount(code + 1, minlength=len(labels) + 1)[1:]).tolist()
    control = _control(options, [labels[level] for level in used])
    order = sorted(used, key=lambda level: labels[level] != control)
    members = [np.flatnonzero(code == level) for level in order]
    names, places = [labels[level] for level in order], np.concatenate(members)
    return Trial(
        names=names,
        sizes=np.array([len(own) for own in members]),
        customers=book.customers.gather(places),
        ledger=Ledger(book, places, scope.window),
        shares=_shares(options, names),
        unlabelled=len(code) - len(places),
        switched=switched,
    )


def _written(label: object) -> str:
    if isinstance(label, bool):
        return str(label).lower()
    return str(label).removesuffix(".0") if isinstance(label, float) else str(label)


def _control(options: ReadoutOptions, labels: list[str]) -> str:
    asked = _written(options.control)
    near = [label for label in labels if label.lower() == asked.lower().removesuffix(".0")]
    if asked not in labels and len(near) != 1:
        known = listed(list(map(repr, labels)), 10) or "no labels"
        raise InvalidInputError(f"control: no customer has {asked!r} in `{options.arm}`, which has {known}.")
    if len(labels) < 2:
        raise InvalidInputError(
            f"arm: every customer is {asked!r} in `{options.arm}`, so there is nothing to compare."
        )
    return asked if asked in labels else near[0]


def _shares(options: ReadoutOptions, names: list[str]) -> Floats | None:
    if options.shares is None:
        return None
    if set(options.shares) != set(names):
        raise InvalidInputError(
            f"shares: give one for each of {listed(list(map(repr, names)), 10)}, and no other."
        )
    meant = np.array([options.shares[name] for name in names])
    return np.asarray(meant / meant.sum())


def from_market(database: Database, book: Book, scope: Scope) -> Trial:
    """Everyone whom the publications knew, each from the first period in which one did."""
    latest, window = scope.publications[-1], scope.window
    plans = {
        name: Plan.of(database, name) for name in dict.fromkeys(one["scenario"] for one in scope.publications)
    }
    spells = {
        at: one for at, one in periods.in_force(scope.publications, book.layout).items() if at in window
    }
    since: dict[str, int] = {}
    for period, spell in spells.items():
        since.setdefault(spell.publication["scenario"], period if since else window.start)
    known = [
        pl.concat(plans[name].decisions(["customer"])).with_columns(
            pl.col("customer").cast(pl.String), entry=period
        )
        for name, period in (since or dict.fromkeys(plans, window.start)).items()
    ]
    everyone = known[0]
    if len(known) > 1 or latest["engine"] != "portfolio":
        everyone = pl.concat(known).unique("customer", keep="first", maintain_order=True)
    if not spells and len(plans) == 1 and scope.start_is_known and _has_like_periods(latest, book):
        spells = {at: Spell(latest, book.calendar.label(at), latest["draw"]) for at in window}

    held_out = held_out_among(everyone["customer"], latest["holdout"], latest["holdout_seed"])
    order = np.argsort(~held_out, kind="stable")
    everyone, places = everyone[order], book.places_of(everyone["customer"])[order]
    if (places < 0).all():
        raise InvalidInputError(
            "None of the publication's customers is in this panel. Ids are matched exactly: 007 is not 7."
        )
    entry = everyone["entry"].to_numpy().astype(np.int64) if len(known) > 1 else None
    return Trial(
        names=["control", PLAN],
        sizes=np.array([held_out.sum(), (~held_out).sum()]),
        customers=everyone["customer"],
        ledger=Ledger(book, places, window, entry),
        shares=np.array([latest["holdout"], 1 - latest["holdout"]]),
        publications=scope.publications,
        spells=spells,
        plans=plans,
    )


def _has_like_periods(publication: Record, book: Book) -> bool:
    clock = periods.clock_of(publication)
    return not clock or clock.calendar.length == book.calendar.length
