"""A read-out as figures and charts, and the one that belongs beside a publication or scenario."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from app.api.dependencies import read_record
from app.dashboard.views.contract import Axis, BarChart, Bars, Block, Figure, Line, LineChart, Table, View
from app.engines.contract import Json
from app.experiments.readouts import ReadoutArm, ReadoutFigure, ReadoutInterval, ReadoutResult
from app.experiments.terms import Terms
from app.store import publications, records, tables
from app.store.records import Record
from app.web.service import Service

_SEVERITY = {"fail": 0, "warn": 1, "pass": 2}
_PROFIT = Axis("Gain in profit", "currency per customer", "money")
_ARMS_DRAWN = 4


@dataclass(frozen=True)
class Readout:
    """What the templates show of a model's `Case`, for a read-out."""

    subject: Record
    scenario: None = None

    @property
    def checks(self) -> list[Json]:
        return sorted(self.subject["checks"] or (), key=lambda check: _SEVERITY[check["status"]])

    def view(self) -> View:
        result = ReadoutResult.model_validate(self.subject["result"])
        return View(list(_figures(result)), list(_blocks(result)))


def readout_case(service: Service, readout_id: str) -> Readout:
    return Readout(read_record(service, tables.readouts, readout_id))


def of_publication(service: Service, publication: Record) -> Readout | None:
    """Its market's latest, if that read the control group that this publication has."""
    with service.database.read() as connection:
        same = {"market": publication["market"], "engine": publication["engine"], "scenario": None}
        found = records.find(connection, tables.readouts, status="succeeded", **same)
        read = found and records.find(connection, tables.publications, id=found["result"]["publications"][-1])
    is_its_own = read and Terms.of(read).control_group == Terms.of(publication).control_group
    return Readout(found) if found and is_its_own else None


def of_scenario(service: Service, scenario: Record) -> Readout | None:
    """The latest that measured it live, or else that scored it on a test."""
    with service.database.read() as connection:
        published = records.page(connection, tables.publications, {"scenario": scenario["id"]})
        scored = records.find(connection, tables.readouts, scenario=scenario["id"], status="succeeded")
    for publication in published:
        found = of_publication(service, publication)
        if found and publication["id"] in found.subject["result"]["publications"]:
            return found
    return Readout(scored) if scored else None


def finished(readout: Readout) -> Readout:
    publications.require_result(readout.subject)
    return readout


def _figures(result: ReadoutResult) -> Iterator[Figure]:
    best = max(result.arms, key=lambda arm: arm.profit.estimate)
    whose = f": {best.name}" if len(result.arms) > 1 else ""
    always = best.profit.any_time
    note = "per customer; 95% interval for repeated looks"
    yield Figure(f"Measured gain{whose}", best.profit.estimate, "money", always.low, always.high, note)
    if predicted := best.predicted:
        yield Figure(
            "Predicted gain", predicted.estimate, "money", predicted.low, predicted.high, "per customer"
        )
    span = result.start if result.periods == 1 else f"{result.start} to {result.end}"
    yield Figure(
        "Verdict", result.verdict.capitalize(), note=f"period {span}" if result.start.isdecimal() else span
    )
    sales = best.sales
    yield Figure("Extra sales", sales.estimate, "money", sales.low, sales.high, "per customer; 95% interval")
    yield Figure("Control group", result.control.customers, "count", note="customers")


def _blocks(result: ReadoutResult) -> Iterator[Block]:
    arms = [*result.arms, *result.tested]
    if len(arms[0].history) > 1:
        yield LineChart(
            "Measured against predicted gain" if arms[0].predicted else "Gain over time",
            Axis("Period"),
            _PROFIT,
            [line for arm in result.arms[:_ARMS_DRAWN] for line in _lines(arm, len(result.arms) == 1)],
            "From the start of the test to each period. The band holds however often you look: "
            "once it leaves 0, there is a verdict.",
        )
        yield LineChart(
            "Extra sales over time",
            Axis("Period"),
            Axis("Gain in sales", "currency per customer", "money"),
            [_line(arm.name, arm, [look.sales for look in arm.history]) for arm in result.arms[:_ARMS_DRAWN]],
            "From the start of the test to each period, with a band that holds however often you look.",
        )
    if len(arms) > 1 or len(arms[0].history) == 1:
        series = [_bars("Measured", [arm.profit for arm in arms])]
        if any(arm.predicted for arm in arms):
            series.append(_bars("Predicted", [arm.predicted for arm in arms]))
        caption = "Against the control group, with 95% intervals for one look."
        yield BarChart("Gain by group", Axis("Group"), _PROFIT, [arm.name for arm in arms], series, caption)
    money = [Axis(name, style="money") for name in ("Sales", "Profit", "Detectable")]
    yield Table(
        "Groups",
        ["Group", Axis("Customers", style="count"), *money, "Verdict"],
        [
            [arm.name, arm.customers, arm.sales.estimate, arm.profit.estimate, arm.detectable, arm.verdict]
            for arm in arms
        ],
        "Gains per customer. Detectable is the least gain in profit that this much data would find reliably.",
    )
    if rivals := arms[0].rivals:
        yield BarChart(
            "The plan against one arm for everyone",
            Axis("Arm"),
            _PROFIT,
            [rival.name for rival in rivals],
            [_bars("Gain", [rival.profit for rival in rivals])],
            "Above 0, the plan's choice of whom to give what beats giving everyone that arm.",
        )


def _line(name: str, arm: ReadoutArm, figures: Sequence[ReadoutFigure]) -> Line:
    lows, highs = [one.any_time.low for one in figures], [one.any_time.high for one in figures]
    return Line(name, [look.period for look in arm.history], [one.estimate for one in figures], lows, highs)


def _lines(arm: ReadoutArm, alone: bool) -> Iterator[Line]:
    measured = _line("Measured" if alone else arm.name, arm, [look.profit for look in arm.history])
    yield measured
    if arm.predicted:
        expected = [look.predicted.estimate if look.predicted else None for look in arm.history]
        yield Line("Predicted", measured.x, expected, stroke="dashed")


def _bars(name: str, figures: Sequence[ReadoutInterval | None]) -> Bars:
    ends = ([getattr(one, end) if one else None for one in figures] for end in ("estimate", "low", "high"))
    return Bars(name, *ends)
