"""A publication is a pointer to a solved scenario: going live and rolling back are one transaction."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from app.experiments import periods
from app.experiments.periods import Clock, Label
from app.experiments.terms import Terms
from app.panels.calendar import Calendar
from app.panels.table import Layout
from app.store import events, records, tables
from app.store.database import Connection
from app.store.records import Record
from app.vocabulary.errors import ConflictError, InvalidInputError

DEFAULT_MARKET = "default"


def live(connection: Connection, market: str, engine: str) -> Record | None:
    return records.find(connection, tables.publications, market=market, engine=engine, live=True)


def require_result(record: Record) -> None:
    """Refuse a model or scenario whose job has not succeeded."""
    if record["status"] != "succeeded":
        reason = f": {record['error']}" if record["error"] else "."
        raise ConflictError(
            f"{record['id']} has no result. Its job {record['job']} is {record['status']}{reason}"
        )


def failed_checks(connection: Connection, scenario: Record) -> list[str]:
    model = records.get(connection, tables.models, scenario["model"], brief=True)
    checks = model["checks"] + scenario["checks"]
    return [f"{check['name']}: {check['message']}" for check in checks if check["status"] == "fail"]


def history(connection: Connection, market: str, engine: str | None = None) -> list[Record]:
    """Oldest first."""
    equal = {"market": market} | ({"engine": engine} if engine else {})
    return records.page(connection, tables.publications, equal)[::-1]


def terms_for(connection: Connection, market: str, engine: str, asked: Mapping[str, Any]) -> Terms:
    """What is not asked for stays as it is in the market."""
    previous = live(connection, market, engine) or {}
    given = {name: value for name, value in asked.items() if value is not None}
    return Terms.of(previous | given)


def publish(
    connection: Connection,
    scenario_id: str,
    market: str,
    by: str,
    explore_with: Callable[[Terms], Record | None],
    *,
    force: bool = False,
    period: Label | None = None,
    **asked: Any,
) -> Record:
    """Make a scenario live. `asked` are fields of `Terms`, and `explore_with` designs their exploration."""
    scenario = records.get(connection, tables.scenarios, scenario_id, brief=True)
    require_result(scenario)
    records.require_whole(scenario)
    failures = failed_checks(connection, scenario)
    if failures and not force:
        raise ConflictError(f"A check failed. {' '.join(failures)} Publish with `force` to go live anyway.")
    terms = terms_for(connection, market, scenario["engine"], asked)
    previous = records.find(connection, tables.publications, market=market, engine=scenario["engine"])
    clock = _first_period(connection, scenario, previous, period)
    if previous and previous["live"]:
        _end(connection, previous, clock)
    exploration = explore_with(terms)
    made = records.create(
        connection,
        tables.publications,
        market=market,
        engine=scenario["engine"],
        scenario=scenario_id,
        published_by=by,
        forced=bool(failures),
        live=True,
        **asdict(terms),
        # With no calendar to go by, each publication is a period.
        draw=clock.calendar.origin if clock else previous["draw"] + 1 if previous else 1,
        clock=clock and clock.model_dump(),
        exploration=exploration,
        warnings=_warnings(connection, clock if period is None else None, terms, exploration),
    )
    told = {name: made[name] for name in ("market", "engine", "scenario", "published_by", "forced")}
    events.emit(connection, "scenario.published", publication=made["id"], **told)
    return made


def withdraw(connection: Connection, publication_id: str) -> None:
    if (publication := records.get(connection, tables.publications, publication_id))["live"]:
        _end(connection, publication, None)


def advance(connection: Connection, panel: Record) -> None:
    """Move the live publications that follow this panel on to the period after its last."""
    layout = Layout.model_validate(panel["layout"])
    for publication in records.page(connection, tables.publications, {"live": True}):
        clock = periods.clock_of(publication)
        if not clock or clock.panel != panel["name"]:
            continue
        coming = _coming(layout, clock.calendar)
        if 0 < coming - clock.turns[-1] <= periods.LONGEST_STEP:
            clock.turns.append(coming)
            draw = periods.position(clock.calendar, coming)
            records.update(
                connection, tables.publications, publication["id"], clock=clock.model_dump(), draw=draw
            )


def _end(connection: Connection, publication: Record, successor: Clock | None) -> None:
    if clock := periods.clock_of(publication):
        until = periods.offset(successor.calendar, clock.calendar) if successor else None
        is_unrelated = until is None or abs(until - clock.turns[-1]) > periods.LONGEST_STEP
        clock.until = clock.turns[-1] + 1 if is_unrelated else until
    records.update(
        connection, tables.publications, publication["id"], live=False, clock=clock and clock.model_dump()
    )


def _first_period(
    connection: Connection, scenario: Record, previous: Record | None, asked: Label | None
) -> Clock | None:
    model = records.get(connection, tables.models, scenario["model"], brief=True)
    panel = model["panel"] and records.get(connection, tables.panels, model["panel"])
    layout = Layout.model_validate(panel["layout"]) if panel and panel["kind"] == "customers" else None
    if not (layout and (calendar := layout.calendar)):
        return None if asked is None else Clock(calendar=periods.calendar_of(asked, "period"))
    coming = periods.length_of(layout)
    if asked is not None:
        if (first := periods.parse(asked, calendar, "period")) < coming:
            raise InvalidInputError(
                f"period: the plan has seen {asked}, so it can begin no sooner than {calendar.label(coming)}."
            )
        if first > coming + periods.LONGEST_STEP:
            raise InvalidInputError(
                f"period: {asked} is over {periods.LONGEST_STEP} periods after the plan's panel."
            )
        return Clock.starting(calendar, first, panel["name"])
    if previous and (before := periods.clock_of(previous)):
        # A market's time never runs back: a rollback serves the period that has come, not its own.
        is_outdated = records.find(connection, tables.panels, name=panel["name"]) != panel
        follows_on = is_outdated and before.panel == panel["name"]
        again = records.find(
            connection, tables.publications, market=previous["market"], scenario=scenario["id"]
        )
        if (follows_on or again) and (began := periods.offset(before.calendar, calendar)) is not None:
            coming = max(coming, began + before.turns[-1])
            if not previous["live"] and (newest := _newest_layout(connection, panel["name"])):
                coming = max(coming, _coming(newest, calendar))
            return Clock.starting(calendar, coming, before.panel)
    return Clock.starting(calendar, coming, panel["name"])


def _newest_layout(connection: Connection, name: str | None) -> Layout | None:
    panel = records.find(connection, tables.panels, name=name) if name else None
    return Layout.model_validate(panel["layout"]) if panel else None


def _coming(layout: Layout, calendar: Calendar) -> int:
    """The period after a panel's last, as `calendar` numbers it; 0 if it cannot."""
    first = periods.offset(layout.calendar, calendar) if layout.calendar else None
    return 0 if first is None else first + periods.length_of(layout)


def _warnings(
    connection: Connection, clock: Clock | None, terms: Terms, exploration: Record | None
) -> list[str]:
    found = []
    newest = clock and _newest_layout(connection, clock.panel)
    if clock and newest and (coming := _coming(newest, clock.calendar)) > 0:
        found.append(
            f"The plan is for {clock.calendar.label(0)}, which a newer version of its panel already holds. "
            f"Refit, or publish with `period` set to {clock.calendar.label(coming)}."
        )
    if exploration and exploration["share"] < terms.explore / 2:
        found.append(
            f"Limits and the budget leave room to explore only {exploration['share']:.1%} of customers. "
            "Widen them to learn faster."
        )
    return found
