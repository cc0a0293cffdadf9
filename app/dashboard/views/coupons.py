"""The `coupons` engine on the dashboard: segments, coupon sizes and the value of targeting."""

from app.dashboard.views.contract import (
    Z95,
    Axis,
    BarChart,
    Bars,
    Block,
    CustomerFacts,
    Figure,
    Table,
    Value,
    View,
    Views,
)
from app.dashboard.views.rounding import significant
from app.engines.contract import Json
from app.engines.coupons.model import CouponsModelResult
from app.engines.coupons.results import CouponsBrandUsed, CouponsScenarioResult

_PER_PERIOD = "currency per period"
_SEGMENT = Axis("Segment")
_COMPARISONS = {
    "rival_does_not_target": "Rivals do not target",
    "rival_targets": "Rivals target too",
    "exclusive_or_rival_gets_it": "It has the data, or else rivals do",
}


def _segment_names(count: int) -> list[str]:
    return [f"Segment {number}" for number in range(1, count + 1)]


def _money(label: str) -> Axis:
    return Axis(label, style="money")


def _model(result: CouponsModelResult) -> View:
    names = _segment_names(len(result.segments))
    figures = [Figure("Segments", len(names), "count"), Figure("Households", result.customers, "count")]
    own = result.households if result.tastes == "households" else None
    if own:
        figures[0] = Figure("Campaigns use", "Own tastes", note="the segments below serve an equilibrium")
        for label, one, note in (
            ("Loyalty", own.loyalty, "utility of the brand last bought; 95% interval"),
            ("Price coefficient", own.price, "median household; 95% interval"),
        ):
            low, high = (one.estimate + z * one.std_error for z in (-Z95, Z95))
            figures.append(Figure(label, one.estimate, low=low, high=high, note=note))
    elif test := result.held_out:
        note = f"on held-out trips; {test.one_segment_hit_rate:.1%} with one segment"
        figures.append(Figure("Hit rate", test.hit_rate, "percent", note=note))
    if result.starts and not own:
        figures.append(
            Figure(
                "Starts reaching the best", result.starts_reaching_best, "count", note=f"of {result.starts}"
            )
        )
    if result.first_stage:
        figures.append(Figure("First-stage F", result.first_stage.f_statistic, note="under 10 is weak"))
    sizes = Bars("Share", [segment.share for segment in result.segments])
    blocks: list[Block] = [
        BarChart("Segment sizes", _SEGMENT, Axis("Share of households", style="percent"), names, [sizes]),
        _price_chart(result, names),
        _tastes_table(result, names),
    ]
    if len(result.candidates) > 1:
        rows = [
            (each.segments, each.log_likelihood, each.bic, "yes" if each.prices_clearly_negative else "no")
            for each in result.candidates
        ]
        columns = [Axis("Segments", style="count"), Axis("Log-likelihood"), Axis("BIC")]
        caption = "The lowest BIC is chosen. The equilibrium needs clearly negative price coefficients."
        blocks.append(Table("Numbers of segments tried", [*columns, "Clear price response"], rows, caption))
    return View(figures, blocks)


def _price_chart(result: CouponsModelResult, names: list[str]) -> BarChart:
    prices = [segment.price for segment in result.segments]
    errors = [segment.std_errors.price if segment.std_errors else None for segment in result.segments]
    low, high = (
        [None if error is None else price + z * error for price, error in zip(prices, errors, strict=True)]
        for z in (-Z95, Z95)
    )
    return BarChart(
        "Response to price",
        _SEGMENT,
        Axis("Price coefficient", "utility per unit of currency"),
        names,
        [Bars("Price coefficient", prices, low, high) if any(errors) else Bars("Price coefficient", prices)],
        "A longer bar means that a coupon moves the segment more. Intervals are 95%.",
    )


def _tastes_table(result: CouponsModelResult, names: list[str]) -> Table:
    fitted = result.trips is not None
    rows: list[tuple[Value, ...]] = [
        (brand, *((segment.brand_shares or segment.intercepts)[j] for segment in result.segments))
        for j, brand in enumerate(result.brands)
    ]
    return Table(
        "What each segment buys" if fitted else "Brand intercepts",
        ["Brand", *(Axis(name, style="percent" if fitted else "number") for name in names)],
        rows,
        "The chance of buying on one trip, at mean prices." if fitted else "Utility at a price of zero.",
        shaded=fitted,
    )


def _scenario(result: CouponsScenarioResult) -> View:
    figures, blocks = _campaign(result) if result.goal == "campaign" else _equilibrium(result)
    figures += [
        Figure("Households with a coupon", result.households_with_coupon / result.households, "percent"),
        Figure("Expected redemption", result.expected_redemption, "money", note="per period"),
    ]
    return View(
        figures, [blocks[0], _sizes_chart(result), _history_chart(result), *blocks[1:], _brands_table(result)]
    )


def _campaign(result: CouponsScenarioResult) -> tuple[list[Figure], list[Block]]:
    low, high = result.gain_range or (None, None)
    blanket = (result.blanket.profit if result.blanket else 0) - (result.profit_without_coupons or 0)
    note = "per period, against no coupons" + ("; 90% range" if result.gain_range else "")
    figures = [
        Figure("Expected gain", result.gain, "money", low, high, note),
        Figure("Profit", result.profit, "money", note="per period"),
    ]
    chart = BarChart(
        "The value of targeting",
        Axis("Campaign"),
        Axis("Gain over no coupons", _PER_PERIOD, "money"),
        ["Targeted coupons", "Best blanket coupon"],
        [Bars("Gain", [result.gain, blanket], [low, None], [high, None])],
        "The difference is what targeting adds, within the same cap and budget.",
    )
    rows = [
        ("Paid to people who would have bought anyway", result.redemption_by_existing_buyers),
        ("Profit taken from the firm's other brands", result.cannibalised_profit),
    ]
    return figures, [
        chart,
        Table("What the gain is net of", ["Cost", Axis("Amount", _PER_PERIOD, "money")], rows),
    ]


def _equilibrium(result: CouponsScenarioResult) -> tuple[list[Figure], list[Block]]:
    targeting, nobody, values = result.targeting or [], result.outcomes[0], result.value_of_targeting
    published = next(outcome for outcome in result.outcomes if outcome.targeting == targeting)
    gain = sum(published.manufacturer_profits[name] - nobody.manufacturer_profits[name] for name in targeting)
    best, owners = result.seller_revenue[0], list(nobody.manufacturer_profits)
    figures = [
        Figure(
            "Expected gain", gain, "money", note="per period, to those who target, against nobody targeting"
        ),
        Figure("Who targets", ", ".join(targeting) or "Nobody"),
        Figure(
            "Data seller's best revenue",
            best.revenue,
            "money",
            note=f"per period, from {', '.join(best.buyers)}",
        ),
    ]
    chart = BarChart(
        "The value of targeting",
        Axis("Manufacturer"),
        Axis("Gain in profit", _PER_PERIOD, "money"),
        list(values),
        [
            Bars(label, [getattr(value, field) for value in values.values()])
            for field, label in _COMPARISONS.items()
        ],
        "Before any fee for the data, and after all prices have adjusted.",
    )
    labelled = [(", ".join(outcome.targeting) or "Nobody", outcome) for outcome in result.outcomes]
    profits = Table(
        "Profits by who targets",
        ["Who targets", *map(_money, [*owners, "Retailer", "Largest regret"])],
        [
            (
                label,
                *(each.manufacturer_profits[name] for name in owners),
                each.retailer_profit,
                max(each.regret.values()),
            )
            for label, each in labelled
        ],
        "Per period. Regret is what a manufacturer would gain by repricing alone; in an equilibrium it is 0.",
    )
    prices = Table(
        "Shelf prices by who targets",
        ["Who targets", *(_money(brand.name) for brand in result.brands)],
        [(label, *(each.shelf_prices[brand.name] for brand in result.brands)) for label, each in labelled],
    )
    offers = [(", ".join(offer.buyers), offer.revenue) for offer in result.seller_revenue]
    seller = Table("What a data seller can charge", ["Buyers", Axis("Revenue", _PER_PERIOD, "money")], offers)
    return figures, [chart, profits, prices, seller]


def _sizes_chart(result: CouponsScenarioResult) -> BarChart:
    faces = sorted({size.coupon for size in result.coupon_sizes})
    households = {(size.brand, size.coupon): size.households for size in result.coupon_sizes}
    brands = dict.fromkeys(size.brand for size in result.coupon_sizes)
    return BarChart(
        "Coupon sizes",
        Axis("Face value", "currency"),
        Axis("Households", style="count"),
        [f"{face:,.0f}" if face >= 100 else f"{face:.3g}" for face in faces],
        [Bars(brand, [households.get((brand, face), 0) for face in faces]) for brand in brands],
        "Households without a coupon are left out. Many different values are grouped in bands.",
    )


def _history_chart(result: CouponsScenarioResult) -> BarChart:
    rows, labels = result.by_history, {None: "All trips", 0: "None", 1: "Last trip"}
    return BarChart(
        "The value of history",
        Axis("Trips known"),
        Axis("Gain over no coupons", _PER_PERIOD, "money"),
        [labels.get(row.trips, f"Last {row.trips} trips") for row in rows],
        [Bars(owner, [row.gain[owner] for row in rows]) for owner in (rows[0].gain if rows else ())],
        "Coupons are chosen from these trips and judged on the full history. Only that manufacturer sends "
        "any.",
    )


def _brands_table(result: CouponsScenarioResult) -> Table:
    rows = [
        (brand.name, brand.owner, brand.price, brand.wholesale_price, brand.unit_cost, _cost_source(brand))
        for brand in result.brands
    ]
    amounts = map(_money, ("Shelf price", "Wholesale price", "Unit cost"))
    return Table("Today's prices and costs", ["Brand", "Owner", *amounts, "Cost is"], rows)


def _cost_source(brand: CouponsBrandUsed) -> str | None:
    if brand.unit_cost is None:
        return None
    return "a placeholder" if brand.cost_assumed else "recovered" if brand.cost_recovered else "supplied"


def _customer(facts: CustomerFacts) -> View:
    offers, membership = facts.part["offers"], facts.part["membership"]
    likeliest = membership.index(max(membership))
    figures = [Figure(f"Coupon on {offer['brand']}", offer["coupon"], "money") for offer in offers]
    text = (
        f"The household is most likely ({membership[likeliest]:.0%}) in segment {likeliest + 1}, whose price "
        f"coefficient is {facts.model.segments[likeliest].price:.3g}. "
    )
    if facts.part.get("holdout"):
        text += "It gets no coupon."
    elif not offers:
        text += "It gets no coupon: within the scenario's limits, one would not win enough extra sales."
    elif facts.scenario.goal == "campaign":
        text += "Within the scenario's limits, this coupon adds most to profit, after what it pays out."
        figures += [
            Figure("Expected gain", row["expected_gain"], "money", note="per period")
            for row in facts.scenario_rows("decisions")
        ]
    else:
        text += "Its coupons cut the shelf prices to what earns each manufacturer most from it."
    names, chances = _segment_names(len(membership)), [Bars("Probability", membership)]
    chart = BarChart("Segment membership", _SEGMENT, Axis("Probability", style="percent"), names, chances)
    return View(figures or [Figure("Coupon", "None")], [chart], text)


def _suggest_settings(result: CouponsModelResult) -> Json:
    """A campaign for the first brand at mean prices. Costs are left out, so that assumed ones are flagged."""
    prices = [max((result.mean_prices or {}).get(name, 0), 0) or 1.0 for name in result.brands]
    brands: list[Json] = [
        {"name": name, "owner": name, "price": significant(price)}
        for name, price in zip(result.brands, prices, strict=True)
    ]
    settings: Json = {"goal": "campaign", "manufacturer": result.brands[0], "brands": brands}
    sound = [each.segments for each in result.candidates if each.prices_clearly_negative]
    if not (result.outside_option and len(result.segments) in sound):
        settings["assume_costs"] = True
    return settings


VIEWS = Views(model=_model, scenario=_scenario, customer=_customer, suggest_settings=_suggest_settings)
