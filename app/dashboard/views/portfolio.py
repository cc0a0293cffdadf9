"""The dashboard's figures, charts and tables for `portfolio`."""

from collections.abc import Iterator, Sequence

from app.dashboard.views.contract import (
    Axis,
    BarChart,
    Bars,
    Block,
    CustomerFacts,
    Figure,
    Line,
    LineChart,
    Table,
    View,
    Views,
)
from app.engines.contract import Json
from app.engines.portfolio.model import PortfolioEffect, PortfolioModelResult
from app.engines.portfolio.scenario import (
    PortfolioBand,
    PortfolioBaseline,
    PortfolioInterval,
    PortfolioScenarioResult,
)

_YEARLY_DISCOUNT = 0.9
_UNDATED_DISCOUNT = 0.95
_LINES_TOLD_APART = 8
_BARS_SHOWN = 20

_EFFECTS = {
    "persistence": ("Persistence", "share of value that carries into the next period"),
    "effort": ("Effect of effort", "next period's value per unit of response"),
    "mass": ("Effect of mass spend", "next period's value per customer and unit of response"),
    "price": ("Effect of price", "next period's value per customer and unit of price"),
}
_BASELINES = {
    "current_practice": "current practice",
    "no_spend": "no spend",
    "myopic": "the best for next period alone",
    "proportional": "a split by historical value",
}
_PERIOD = Axis("Period")
_STATE = Axis("Customer's latest value", "currency per period", "money")
_MEAN_STATE = Axis("Mean of customers' latest values", "currency per period", "money")
_EFFORT = Axis("Effort", "currency per period", "money")
_VALUE = Axis("Lifetime value", "currency, discounted", "money")
_PER_CUSTOMER = Axis("Per customer", "currency per period", "money")


def model(result: PortfolioModelResult) -> View:
    figures = [Figure("Customers", result.customers, "count")]
    for name, (label, unit) in _EFFECTS.items():
        if effect := result.effects.get(name):
            note = unit if effect.low is None else f"{unit}; 95% interval"
            figures.append(Figure(label, effect.estimate, low=effect.low, high=effect.high, note=note))
    if result.churn:
        figures.append(Figure("Churn", result.churn.rate, "percent", note="of active customers, per period"))
    return View(figures, [*_response_blocks(result), *_history_blocks(result), *_coefficient_blocks(result)])


def _response_blocks(result: PortfolioModelResult) -> Iterator[Block]:
    if curve := result.response_curve:
        yield LineChart(
            "Response to effort",
            _EFFORT,
            Axis("Value gained next period", "currency", "money"),
            [Line("Average customer", curve.effort, curve.lift, curve.low, curve.high)],
            "Over the range of effort in the panel, with a 95% band.",
        )
    largest = sorted(result.segments, key=lambda segment: -segment.customers)[:_BARS_SHOWN]
    if known := {segment.segment: segment.effort for segment in largest if segment.effort}:
        yield BarChart(
            "Effect of effort by segment",
            Axis("Segment"),
            Axis("Next period's value", "per unit of response"),
            list(known),
            [_bars("Effect", list(known.values()))],
            "At each segment's mean value. An interval that spans 0 is no evidence of an effect.",
        )


def _history_blocks(result: PortfolioModelResult) -> Iterator[Block]:
    history, backtest = result.history, result.backtest
    if history:
        lines = [
            Line("Value", history.periods, history.value),
            Line("Effort", history.periods, history.effort),
        ]
        yield LineChart(
            "Value and effort in the panel", _PERIOD, _PER_CUSTOMER, lines, "Means over customers."
        )
    if backtest:
        errors = [backtest.model, backtest.last_value, backtest.customer_mean]
        yield BarChart(
            "Backtest on the last periods",
            Axis("Forecast"),
            Axis("Error", "currency per customer and period", "money"),
            ["The model", "Last value", "Customer's mean"],
            [
                Bars("Root mean squared", [error.rmse for error in errors]),
                Bars("Mean absolute", [error.mae for error in errors]),
            ],
            "Shorter is better. The model was refitted without these periods.",
        )


def _coefficient_blocks(result: PortfolioModelResult) -> Iterator[Block]:
    if result.coefficients:
        yield Table(
            "GMM coefficients",
            ["Coefficient", "Estimate", "Standard error", "With common shocks", "95% from", "to"],
            [
                [name, found.estimate, found.std_error, found.common_shock_std_error, found.low, found.high]
                for name, found in result.coefficients.items()
            ],
            "Before any floor or lift test. The intervals allow for shocks that all customers share.",
        )
    if churn := result.churn:
        terms = {
            "Intercept": churn.intercept,
            "Latest value": churn.state,
            "Response to effort": churn.effort,
        }
        rows = [(name, term.estimate, term.low, term.high) for name, term in terms.items()]
        yield Table("Log-odds of leaving", ["Term", "Estimate", "95% from", "to"], rows)
    if tests := result.lift_tests:
        yield Table(
            "Lift tests",
            ["Lever", "Segment", "From the panel", "From the test", "Combined"],
            [
                [
                    lift.lever,
                    lift.segment,
                    lift.fitted.estimate if lift.fitted else None,
                    lift.test.estimate,
                    lift.combined.estimate,
                ]
                for lift in tests
            ],
        )


def scenario(result: PortfolioScenarioResult) -> View:
    headline = result.evidence.baselines[0]
    gain = _gain(headline)
    figures = [
        Figure(
            f"Expected gain over {_BASELINES[headline.name]}",
            gain.estimate,
            "money",
            gain.low,
            gain.high,
            "present value; the model's estimate, with its 95% interval",
        ),
        Figure("Direct effort", result.total_effort, "money", note="in the coming period"),
    ]
    if result.mass is not None:
        held = "held at its recent level" if result.limits.mass == "held" else "in the coming period"
        figures.append(Figure("Mass spend", result.mass, "money", note=held))
    if result.price is not None:
        figures.append(Figure("Price", result.price, "money", note="in the coming period"))
    figures.append(Figure("Total value", result.total_value, "money", note="present value"))
    if result.budget:
        figures.append(
            Figure("Shadow price", result.shadow_price, note="net value of one more unit of budget")
        )
    else:
        figures.append(Figure("Customers contacted", result.customers_contacted, "count"))
    blocks = [
        *_evidence_blocks(result),
        *_segment_blocks(result),
        *_mean_blocks(result),
        *_path_blocks(result),
    ]
    return View(figures, blocks)


def _gain(baseline: PortfolioBaseline) -> PortfolioInterval:
    return baseline.gain_with_uncertainty or baseline.gain


def _bars(name: str, values: Sequence[PortfolioEffect | PortfolioInterval]) -> Bars:
    lows, highs = [value.low for value in values], [value.high for value in values]
    return Bars(name, [value.estimate for value in values], lows, highs)


def _evidence_blocks(result: PortfolioScenarioResult) -> Iterator[Block]:
    baselines = result.evidence.baselines
    yield BarChart(
        "Gain over other ways to spend",
        Axis("Instead of"),
        Axis("Gain", "currency, discounted", "money"),
        [_BASELINES[baseline.name].capitalize() for baseline in baselines],
        [_bars("Gain", [_gain(baseline) for baseline in baselines])],
        "The model's estimates, with 95% intervals. Only a holdout measures the gain.",
    )
    if curve := result.budget_curve:
        yield LineChart(
            "Value against budget",
            Axis("Budget", "currency per period", "money"),
            Axis("Total value", "currency, discounted", "money"),
            [Line("Best plan", [point.budget for point in curve], [point.total_value for point in curve])],
            "Where the curve is flat, more budget would go unspent.",
        )


def _segment_blocks(result: PortfolioScenarioResult) -> Iterator[Block]:
    drawn = result.segments[:_LINES_TOLD_APART]
    efforts = [Line(segment.segment, segment.state, segment.effort) for segment in drawn]
    values = [Line(segment.segment, segment.state, segment.value) for segment in drawn]
    yield LineChart(
        "Effort by customer value", _STATE, _EFFORT, efforts, "For each segment's average customer."
    )
    yield LineChart("Lifetime value", _STATE, _VALUE, values, "For each segment's average customer.")
    yield Table(
        "Spend by segment",
        ["Segment", Axis("Customers", style="count"), _EFFORT, Axis("Per customer", style="money"), _VALUE],
        [
            [
                plan.segment,
                plan.customers,
                plan.total_effort,
                plan.total_effort / plan.customers,
                plan.total_value,
            ]
            for plan in result.segments
        ],
    )


def _mean_blocks(result: PortfolioScenarioResult) -> Iterator[Block]:
    functions = result.mean_functions
    for label, unit, levels in (
        ("Mass spend", "currency per period", functions.mass if result.limits.mass != "held" else None),
        ("Price", "currency per unit", functions.price),
        ("Total value", "currency, discounted", functions.value),
    ):
        if levels:
            line = Line(label, functions.state, levels)
            yield LineChart(
                f"{label} by mean customer value", _MEAN_STATE, Axis(label, unit, "money"), [line]
            )


def _path_blocks(result: PortfolioScenarioResult) -> Iterator[Block]:
    def line(name: str, band: PortfolioBand) -> Line:
        return Line(name, list(range(1, len(band.mean) + 1)), band.mean, band.low, band.high)

    paths, ahead = result.paths, Axis("Periods ahead", style="count")
    caption = "90% of simulated futures lie in the band, taking the model as true."
    money = [line("Sales", paths.sales), line("Profit", paths.profit), line("Spend", paths.spend)]
    yield LineChart("What to expect", ahead, Axis("All customers", "per period", "money"), money, caption)
    if paths.customers.mean[-1] < paths.customers.mean[0] - 0.5:
        remaining = [line("Customers", paths.customers)]
        yield LineChart("Customers who remain", ahead, Axis("Customers", style="count"), remaining, caption)


def customer(facts: CustomerFacts) -> View:
    part = facts.part
    figures = [
        Figure("Effort", part["effort"], "money", note="in the coming period"),
        Figure("Latest value", part["state"], "money", note="per period"),
        Figure("Lifetime value", part["value"], "money", note="discounted margin less effort"),
    ]
    if part["basis"] == "departed":
        return View(
            figures,
            text="This customer has been inactive for long enough to count as gone, so gets no effort.",
        )
    own = next(iter(facts.model_rows("customers")), {})
    if own.get("recent_effort") is not None:
        figures.append(Figure("Recent effort", own["recent_effort"], "money", note="per period"))
    if own.get("segment"):
        figures.append(Figure("Segment", own["segment"]))
    rows, blocks = facts.scenario_rows("customer_functions"), []
    for name, axis in (("effort", _EFFORT), ("value", _VALUE)):
        policy = Line("This customer", [row["state"] for row in rows], [row[name] for row in rows])
        now = Line("Now", [part["state"]], [part[name]], stroke="points")
        blocks.append(LineChart(f"{axis.label} by latest value", _STATE, axis, [policy, now]))
    decision = next(iter(facts.scenario_rows("decisions")), {})
    return View(figures, blocks if rows else [], _reason(part, decision, facts.scenario))


def _reason(part: Json, decision: Json, result: PortfolioScenarioResult) -> str:
    if part["extrapolated"]:
        return "This value lies outside the range solved for, so effort is that of the nearest one inside it."
    if part["holdout"]:
        return ""
    rival = "what the same money earns on other customers" if result.shadow_price > 0 else "its cost"
    reasons = {
        "max": f"More effort would still return more than {rival}, but this is the most allowed.",
        "share": "More effort would pay, but it is capped at a share of this customer's latest value.",
        "min": f"More effort would return less than {rival}, so this customer gets the least allowed.",
        "do_not_contact": "This customer must not be contacted.",
    }
    balanced = f"At this effort, the future margin from a little more would only just match {rival}."
    return reasons.get(decision.get("limit", ""), balanced)


def suggest_settings(result: PortfolioModelResult) -> Json:
    per_year = result.periods_per_year
    discount = round(_YEARLY_DISCOUNT ** (1 / per_year), 4) if per_year else _UNDATED_DISCOUNT
    settings: Json = {"discount": discount, "margin": 1}
    if result.sample is None:
        # A supplied model has no panel to take limits from; nobody should cost more than they bring in.
        most = abs(result.mean_state) or 1
        settings["effort"] = {"max": most}
        if "mass" in result.effects:
            settings["mass"] = {"max": most * result.customers}
    return settings


VIEWS = Views(model=model, scenario=scenario, customer=customer, suggest_settings=suggest_settings)
