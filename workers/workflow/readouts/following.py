"""How a schedule follows its market's experiment: it fits with the draws, reads out, and heeds a loss."""

import logging

from app.experiments import periods
from app.experiments.assigning import EXPLORING_ENGINE
from app.experiments.readouts import ReadoutOptions, ReadoutResult
from app.panels.table import Layout
from app.store import panels, publications, records, tables
from app.store.database import Connection
from app.store.records import Record
from app.vocabulary.errors import OutlayError
from workers.jobs.wording import rough_amount
from workers.runtime.context import Context
from workers.workflow.readouts import read_out

log = logging.getLogger(__name__)


def with_experiment(connection: Connection, market: str, model: Record) -> Record:
    """The model's options, set to use the market's draws if it has made any."""
    options: Record = model["options"]
    if model["engine"] != EXPLORING_ENGINE or options.get("experiment"):
        return options
    explored = any(one["exploration"] for one in publications.history(connection, market, model["engine"]))
    return options | {"experiment": market} if explored else options


def read_market(context: Context, market: str, model: Record) -> Record | None:
    """A whole row of `readouts` but for its job; None where there is nothing to read."""
    with context.database.read() as connection:
        options = _options(connection, market, model)
    if options is None:
        return None
    try:
        found = read_out(context, options)
    except OutlayError as error:
        log.info("The run has no read-out: %s", error)
        return None
    return {"panel": options.panel, "market": market, "options": options.model_dump(mode="json"), **found}


def _options(connection: Connection, market: str, model: Record) -> ReadoutOptions | None:
    """An engine that is fitted on other tables takes its outcomes from where its last read-out did."""
    engine = model["engine"]
    if engine == EXPLORING_ENGINE:
        return ReadoutOptions(panel=model["panel"], market=market, engine=engine)
    if not (
        last := records.find(connection, tables.readouts, market=market, engine=engine, status="succeeded")
    ):
        return None
    outcomes = records.get(connection, tables.panels, last["panel"])
    newest = panels.newest(connection, outcomes["name"]) or outcomes
    afresh = {"panel": newest["id"], "engine": engine, "end": None}
    return ReadoutOptions.model_validate(last["options"] | afresh)


def losses(connection: Connection, readout: Record, readout_id: str) -> list[str]:
    """Why the run is to be held. A person who publishes after a loss has judged it, so it counts no more."""
    result = ReadoutResult.model_validate(readout["result"])
    published = publications.history(connection, readout["market"], readout["engine"])
    by_hand = next(
        (one for one in reversed(published) if not one["published_by"].startswith("schedule_")), None
    )
    last_read = next((one for one in published if one["id"] == result.publications[-1]), None)
    if not (published[-1]["live"] and last_read) or (by_hand and by_hand["seq"] > last_read["seq"]):
        return []
    [arm] = result.arms
    latest, predicted = result.latest, arm.predicted.estimate if arm.predicted else None
    if latest and latest.verdict == "loss" and not arm.is_investing(latest.profit, latest.predicted):
        profit, since = latest.profit, latest.start
    elif (
        arm.verdict == "loss"
        and not arm.is_investing(arm.profit, predicted)
        and arm.profit.estimate < _profit_before(connection, readout, result, by_hand)
    ):
        profit, since = arm.profit, result.start
    else:
        return []
    return [
        f"The live plan is measurably losing: since {since}, {rough_amount(-profit.estimate)} per customer "
        f"against its control group ({rough_amount(-profit.any_time.high)} to "
        f"{rough_amount(-profit.any_time.low)}, allowing for repeated looks; see {readout_id}). It is still "
        "live: withdraw it, roll back, or publish this refit by hand."
    ]


def _profit_before(
    connection: Connection, readout: Record, result: ReadoutResult, publication: Record | None
) -> float:
    """The gain that had been measured when this publication began."""
    calendar = Layout.model_validate(
        records.get(connection, tables.panels, readout["panel"])["layout"]
    ).calendar
    clock = periods.clock_of(publication) if publication else None
    if not (clock and calendar) or (began := periods.located(clock.calendar, 0, calendar)) is None:
        return 0.0
    earlier = [
        look for look in result.arms[0].history if periods.parse(look.period, calendar, "period") < began
    ]
    return earlier[-1].profit.estimate if earlier else 0.0
