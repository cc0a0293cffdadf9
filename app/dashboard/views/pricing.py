"""The pricing engine's charts and tables."""

from collections import defaultdict
from statistics import median

from app.dashboard.views.contract import (
    Axis,
    BarChart,
    Bars,
    Block,
    Figure,
    Line,
    LineChart,
    Table,
    View,
    Views,
)
from app.dashboard.views.rounding import significant
from app.engines.contract import Json
from app.engines.pricing.bounds import FORECASTERS
from app.engines.pricing.model import (
    PricingBacktest,
    PricingBand,
    PricingEstimate,
    PricingModelResult,
    PricingSeries,
)
from app.engines.pricing.scenario import PricingFirmPlan, PricingScenarioResult, PricingServicePlan

Z90 = 1.645
CHARTS = 6
LINES = 8
ROWS = 50
SUGGESTED_HORIZON = 12
SUGGESTED_ROOM = 0.2
"""How far beyond a supplied model's past prices its suggested limits lie."""

_PERIOD = Axis("Period")


def _line(name: str, band: PricingBand, follows: str | None = None) -> Line:
    return Line(name, band.periods, band.mean, band.low, band.high, "dashed" if follows else "solid", follows)


def _sensitivity(series: PricingSeries, in_logs: bool) -> LineChart:
    past = [_line("Learned", series.sensitivity)] if series.sensitivity else []
    coming = _line("Forecast", series.forecast, "Learned") if past else _line("Supplied", series.forecast)
    return LineChart(
        f"Price sensitivity: {series.service} of {series.firm}",
        _PERIOD,
        Axis("Sensitivity", f"{'log units' if in_logs and not past else 'units'} per unit of price"),
        [*past, coming],
        "Demand gained by pricing one unit of money below the reference price"
        + (", with its 90% band." if past else ".")
        + " Plans use the log model above instead." * (in_logs and bool(past)),
    )


def _backtest(backtest: PricingBacktest) -> BarChart:
    bars = [Bars("One period ahead", [score.wape for score in backtest.scores])]
    if (backtest.horizon or 1) > 1:
        bars.append(Bars(f"Over {backtest.horizon} periods", [one.wape_horizon for one in backtest.scores]))
    return BarChart(
        "Backtest",
        Axis("Forecast"),
        Axis("Error", "share of demand", "percent"),
        [
            FORECASTERS[score.name].removeprefix("the ").removeprefix("a ").capitalize()
            for score in backtest.scores
        ],
        bars,
        "Errors on the latest periods, which the fit did not see. Shorter is better.",
    )


def _bars(name: str, estimates: list[PricingEstimate]) -> Bars:
    centre, low, high = ([one.estimate + z * one.std_error for one in estimates] for z in (0, -Z90, Z90))
    return Bars(name, centre, low, high)


def _elasticities(result: PricingModelResult) -> list[Block]:
    found = [(f"{one.service} of {one.firm}", one.elasticity) for one in result.series if one.elasticity]
    shown = [one for _, one in found[:LINES]]
    chart = BarChart(
        "Price elasticity",
        Axis("Service"),
        Axis("Change in demand", "% for a 1% rise in price"),
        [name for name, _ in found[:LINES]],
        [
            _bars("At once", [one.short_run for one in shown]),
            _bars("If it lasts", [one.long_run for one in shown]),
        ],
        "From the latest price, with 90% intervals.",
    )
    effects = list(shown[0].effects) if shown else []
    table = Table(
        "What else moves demand",
        ["Service", "Rivals' prices", "Trend per period", "Season, top to bottom", *effects],
        [
            [
                name,
                one.rivals.estimate if one.rivals else None,
                one.trend.estimate,
                one.season_range,
                *(one.effects[effect].estimate for effect in effects),
            ]
            for name, one in found
        ],
        "In log units, so 0.1 is about a tenth more. Rivals' prices is an elasticity.",
    )
    return [chart, table]


def _log_models(result: PricingModelResult) -> Table:
    return Table(
        "Log model",
        ["Firm", "Service", "Elasticity", "Sensitivity", "Standard error", "Carry-over"],
        [
            [
                one.firm,
                one.service,
                log.elasticity,
                *log.sensitivity.model_dump().values(),
                log.carry_over.estimate,
            ]
            for one in result.series
            if (log := one.log_model)
        ],
        "Elasticity is the percent change in demand for a 1% rise in price. Carry-over is how much of a "
        "period's lift stays in the next.",
    )


def _model(result: PricingModelResult) -> View:
    figures = [
        Figure("Series", result.series_count, "count"),
        Figure("Plans prices with", FORECASTERS[result.equation].capitalize()),
    ]
    in_logs = result.equation == "log"
    blocks: list[Block] = _elasticities(result)
    if result.equation == "elasticity":
        long_runs = [one.elasticity.long_run.estimate for one in result.series if one.elasticity]
        note = "median of those shown" * (len(long_runs) > 1)
        figures.append(Figure("Long-run elasticity", median(long_runs) if long_runs else None, note=note))
    else:
        figures.append(Figure("Reference window", result.reference_window, "count", note="periods"))
        blocks = [_sensitivity(series, in_logs) for series in result.series[:CHARTS]]
        blocks.insert(0 if in_logs else len(blocks), _log_models(result))
    if backtest := result.backtest:
        figures.insert(0, Figure("Backtest", backtest.verdict.capitalize(), note="against simple forecasts"))
        blocks.insert(0, _backtest(backtest))
    lines = [
        _line(f"{one.service} of {one.firm}", one.demand_forecast)
        for one in result.series
        if one.demand_forecast
    ]
    caption = (
        "With 90% bands." if result.equation == "elasticity" else "By the backtest's winner, with 90% bands."
    )
    blocks.append(
        LineChart("Demand if prices are held", _PERIOD, Axis("Demand", "units"), lines[:LINES], caption)
    )
    return View(figures, blocks)


def _headline(firm: PricingFirmPlan) -> list[Figure]:
    note = f"{firm.name}, over the horizon" + "; 90% range" * bool(firm.revenue_range)
    amounts = (
        ("Gain over holding prices", firm.revenue - firm.revenue_holding_prices, firm.gain_range),
        ("Revenue net of costs", firm.revenue, firm.revenue_range),
    )
    gain, revenue = (
        Figure(label, value, "money", band.low if band else None, band.high if band else None, note)
        for label, value, band in amounts
    )
    first = firm.services[0]
    return [
        gain,
        Figure("Next price", first.prices[0], "money", note=f"{first.name} of {firm.name}"),
        revenue,
    ]


def _paths(result: PricingScenarioResult) -> list[Block]:
    sellers: dict[str, list[tuple[str, PricingServicePlan]]] = defaultdict(list)
    for firm in result.firms:
        for service in firm.services:
            sellers[service.name].append((firm.name, service))
    blocks: list[Block] = []
    for name, plans in list(sellers.items())[:CHARTS]:
        prices = [Line(firm, result.periods, plan.prices) for firm, plan in plans[:LINES]]
        demand = [Line(firm, result.periods, plan.demand) for firm, plan in plans[:LINES]]
        blocks.append(
            LineChart(f"Prices: {name}", _PERIOD, Axis("Price", "currency per unit", "money"), prices)
        )
        blocks.append(
            LineChart(f"Expected demand: {name}", _PERIOD, Axis("Demand", "units per period"), demand)
        )
    return blocks


def _money(*labels: str) -> list[Axis]:
    return [Axis(label, style="money") for label in labels]


def _scenario(result: PricingScenarioResult) -> View:
    lead = next((firm for firm in result.firms if firm.strategy == "dynamic"), result.firms[0])
    services = [(firm, one) for firm in result.firms for one in firm.services]
    breaches = Table(
        "Limits that are broken",
        ["Firm", "Services", "Limit", Axis("From period", style="count"), Axis("By up to", "units")],
        [
            [one.firm, ", ".join(one.services), one.resource or "Demand below zero", one.period, one.amount]
            for one in result.diagnosis
        ],
    )
    opening = Table(
        "Next period's prices",
        ["Firm", "Service", *_money("Now", "Next", "Lowest allowed", "Highest allowed")],
        [
            [firm.name, one.name, one.last_price, one.prices[0], one.price_min, one.price_max]
            for firm, one in services[:ROWS]
        ],
    )
    firms = Table(
        "Revenue by firm",
        ["Firm", "Strategy", *_money("Revenue", "Holding prices", "Best reply adds", "Upper bound")],
        [
            [
                one.name,
                one.strategy,
                one.revenue,
                one.revenue_holding_prices,
                one.best_response_gap,
                one.upper_bound,
            ]
            for one in result.firms[:ROWS]
        ],
        "Discounted over the horizon, net of unit costs, with the terminal value and any after-effects.",
    )
    return View(_headline(lead), [breaches, opening, *_paths(result), firms])


def _suggest(result: PricingModelResult) -> Json:
    supplied = result.backtest is None
    if not supplied and result.series_count > len(result.series):
        return {"horizon": SUGGESTED_HORIZON}
    firms = defaultdict(list)
    for one in result.series:
        fitted = {"additive": one.method != "pooled", "log": one.log_model, "elasticity": one.elasticity}
        if supplied or fitted[result.equation]:
            low, high = one.price_min, one.price_max
            if supplied:
                low, high = significant(low * (1 - SUGGESTED_ROOM)), significant(high * (1 + SUGGESTED_ROOM))
            firms[one.firm].append({"name": one.service, "price_min": low, "price_max": high})
    known = [len(one.forecast.mean) for one in result.series if supplied]
    return {
        "horizon": min([SUGGESTED_HORIZON, *known]),
        "firms": [{"name": name, "services": services} for name, services in firms.items()],
    }


VIEWS = Views(model=_model, scenario=_scenario, suggest_settings=_suggest)
