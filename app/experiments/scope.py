"""Which publications and periods a read-out covers. The request and its job both ask here."""

from dataclasses import dataclass
from itertools import groupby

from app.experiments import periods
from app.experiments.assigning import EXPLORING_ENGINE
from app.experiments.readouts import ReadoutOptions
from app.experiments.terms import Terms
from app.panels.calendar import Calendar
from app.panels.table import Layout
from app.store import publications, records, tables
from app.store.database import Connection
from app.store.records import Record
from app.vocabulary.errors import ConflictError, InvalidInputError, NotFoundError
from app.web.policy_answers import serving_engines

_OWN_COLUMNS = ("customer", "period", "value")


class NothingToReadError(ConflictError):
    """The market has no control group, or the panel has none of its periods yet."""


@dataclass(frozen=True)
class Scope:
    window: range
    """As the panel numbers its periods."""
    publications: list[Record]
    """Those in a row that had one control group, oldest first; none for a user's own test."""
    start_is_known: bool = True


def scope_of(connection: Connection, options: ReadoutOptions) -> Scope:
    panel = records.get(connection, tables.panels, options.panel)
    layout = Layout.model_validate(panel["layout"])
    if panel["kind"] != "customers" or not layout.calendar:
        raise InvalidInputError(
            f"A read-out needs a panel of kind customers, and {options.panel} is {panel['kind']}."
        )
    records.require_whole(panel)
    _require_columns(options, layout)
    if options.scenario:
        scenario = records.get(connection, tables.scenarios, options.scenario, brief=True)
        publications.require_result(scenario)
        records.require_whole(scenario)
        if scenario["engine"] != EXPLORING_ENGINE:
            raise InvalidInputError(
                f"scenario: only a `{EXPLORING_ENGINE}` plan can be scored by its effort."
            )
    calendar, length = layout.calendar, periods.length_of(layout)
    start = None if options.start is None else periods.parse(options.start, calendar, "start")
    stop = length if options.end is None else min(periods.parse(options.end, calendar, "end") + 1, length)
    if stop <= max(start or 0, 0):
        raise InvalidInputError(
            f"`start` and `end` leave no period to read: the panel runs from {calendar.label(0)} "
            f"to {calendar.label(length - 1)}."
        )
    if options.market is None:
        return Scope(range(max(start or 0, 0), stop), [])
    return _of_market(_published(connection, options), options, calendar, start, stop)


def _require_columns(options: ReadoutOptions, layout: Layout) -> None:
    extra = [column.name for column in layout.columns if column.name not in _OWN_COLUMNS]
    named = [("covariates", name) for name in options.covariates] + (
        [("arm", options.arm)] if options.arm else []
    )
    for field, name in named:
        if name not in extra:
            raise InvalidInputError(
                f"{field}: the panel has no such column as {name!r}. Choose from: "
                f"{', '.join(extra) or 'none'}."
            )
    if options.arm in options.covariates:
        raise InvalidInputError("covariates: the arm is the treatment, so it cannot be adjusted for.")


def _published(connection: Connection, options: ReadoutOptions) -> list[Record]:
    """One engine's publications in the market."""
    assert options.market
    found = publications.history(connection, options.market, options.engine)
    if not (found := [one for one in found if one["engine"] in serving_engines()]):
        raise NotFoundError(
            f"No decisions per customer were published in market {options.market!r}. See /publications."
        )
    measured = [one for one in found if one["holdout"] and options.publication in (None, one["id"])]
    if not measured:
        which = (
            f"{options.publication} is no publication" if options.publication else "There is no publication"
        )
        raise NothingToReadError(
            f"{which} with a control group in market {options.market!r}. Publish with `holdout`, such as 0.1."
        )
    engines = sorted({one["engine"] for one in [one for one in measured if one["live"]] or measured})
    if len(engines) > 1:
        raise InvalidInputError(f"engine: {' and '.join(engines)} each have a control group here. Name one.")
    return [one for one in found if one["engine"] == engines[0]]


def _of_market(
    published: list[Record], options: ReadoutOptions, calendar: Calendar, start: int | None, stop: int
) -> Scope:
    served = [one for one in published if _served(one) or one["id"] == options.publication]
    runs = [list(run) for _, run in groupby(served, lambda one: Terms.of(one).control_group)]
    waiting = None
    for run, after in reversed(list(zip(runs, [*runs[1:], None], strict=False))):
        if not run[0]["holdout"] or options.publication not in (None, *(one["id"] for one in run)):
            continue
        began = _first_period(run[0], calendar, stop) if start is None else start
        ended = _first_period(after[0], calendar, stop) if after and options.end is None else None
        window = range(max(began or 0, 0), stop if ended is None else min(ended, stop))
        if window:
            read = [one for one in run if (_first_period(one, calendar, stop) or 0) < window.stop]
            return Scope(window, read or run[-1:], began is not None)
        waiting = waiting or periods.span(run[0])["period"]
    since = f", which began with {waiting}" if waiting else ""
    raise NothingToReadError(
        f"The panel, read to {calendar.label(stop - 1)}, has no period of this market's control "
        f"group{since}. Upload the sales since then, or give `start`."
    )


def _served(publication: Record) -> bool:
    """One that was replaced within its first period counts for none."""
    clock = periods.clock_of(publication)
    return not clock or clock.until is None or clock.until > 0


def _first_period(publication: Record, calendar: Calendar, stop: int) -> int | None:
    if clock := periods.clock_of(publication):
        return periods.located(clock.calendar, 0, calendar)
    if (
        calendar.unit != "index"
        and (period := periods.containing(publication["created_at"].date(), calendar)) < stop
    ):
        return period
    return None
