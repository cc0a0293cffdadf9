"""Take a demand model that is already known."""

from app.engines.pricing.bounds import FORECASTERS, MAX_HORIZON
from app.engines.pricing.model import (
    SERIES_SHOWN,
    PricingBand,
    PricingModelResult,
    PricingParameters,
    PricingSeries,
)
from workers.jobs.contract import JobContext, Outcome
from workers.jobs.pricing.stored import Series, from_parameters
from workers.jobs.pricing.wording import sign_check

CONSTANT_SHOWN = 30
"""Periods over which a constant sensitivity is shown."""


def adopt(parameters: PricingParameters, context: JobContext) -> Outcome:
    services = [service for firm in parameters.firms for service in firm.services]
    series = from_parameters(parameters)
    paths = [
        one.sensitivity[:MAX_HORIZON]
        if isinstance(one.sensitivity, list)
        else [one.sensitivity] * CONSTANT_SHOWN
        for one in services
    ]
    largest = sorted(
        range(len(series)), key=lambda row: -services[row].demand * services[row].past_prices[-1]
    )
    result = PricingModelResult(
        summary=f"Supplied demand for {len(series):,} series under {FORECASTERS[parameters.equation]}. "
        "It has not been tested against any history.",
        equation=parameters.equation,
        reference_window=parameters.reference_window,
        series_count=len(series),
        methods={"supplied": len(series)},
        backtest=None,
        series=[_shown(series[row], paths[row]) for row in sorted(largest[:SERIES_SHOWN])],
    )
    return Outcome(
        result, [sign_check([one for one, path in zip(series, paths, strict=True) if min(path) <= 0])]
    )


def _shown(series: Series, path: list[float]) -> PricingSeries:
    labels = [str(period + 1) for period in range(len(path))]
    return PricingSeries(
        firm=series.firm,
        service=series.service,
        method="supplied",
        last_price=series.past_prices[-1],
        price_min=series.price_range[0],
        price_max=series.price_range[1],
        forecast=PricingBand(periods=labels, mean=path, low=path, high=path),
    )
