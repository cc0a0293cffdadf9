"""Verdicts on a `coupons` model."""

from app.engines.coupons.model import CouponsFirstStage, CouponsModelResult, CouponsOptions, CouponsSegment
from app.vocabulary.schema import Check
from app.vocabulary.wording import counted
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.intervals import Z95

REMEDIES = (
    "Fit fewer segments, add `instruments`, or bound the coefficient with the setting "
    "`min_price_sensitivity`."
)

_NEAR_ZERO = 0.1
_WEAK_F = 10
_PERFECT_FIT = -1e-3
_NO_PURCHASES = 0.01
_NAMED = 5
_ABOUT_SEGMENTS = ("starts", "segments", "price_coefficients", "held_out", "finite_estimates")


def clearly_negative(price: float, std_error: float | None) -> bool:
    return std_error is not None and bool(price + Z95 * std_error < 0)


def unclear_segments(result: CouponsModelResult) -> list[int]:
    """Counted from 0. A supplied coefficient is taken to be exact."""
    return [
        k
        for k, segment in enumerate(result.segments)
        if not clearly_negative(segment.price, segment.std_errors.price if segment.std_errors else 0)
    ]


def name_segments(result: CouponsModelResult, segments: list[int]) -> str:
    def name(number: int, segment: CouponsSegment) -> str:
        error = ""
        if segment.std_errors:
            size = segment.std_errors.price
            error = ", no finite standard error" if size is None else f", standard error {size:.2g}"
        return (
            f"segment {number} ({segment.share:.0%} of households, price coefficient "
            f"{segment.price:.2g}{error})"
        )

    return " and ".join(name(k + 1, result.segments[k]) for k in segments)


def price_check(result: CouponsModelResult) -> Check:
    if unclear := unclear_segments(result):
        message = (
            f"The price coefficient is not clearly negative in {name_segments(result, unclear)}. "
            f"A campaign can be run, but the equilibrium is refused, as profit may have no limit. {REMEDIES}"
        )
        if sound := [each.segments for each in result.candidates if each.prices_clearly_negative]:
            message += f" With {counted(max(sound), 'segment')}, every coefficient is clearly negative."
        return Check(name="price_coefficients", status="warn", message=message)
    mean = sum(segment.share * segment.price for segment in result.segments)
    if weak := [k for k, segment in enumerate(result.segments) if segment.price > _NEAR_ZERO * mean]:
        message = (
            f"Price hardly matters to {name_segments(result, weak)}. In an equilibrium, sellers may price "
            f"for those households alone. {REMEDIES}"
        )
        return Check(name="price_coefficients", status="warn", message=message)
    return Check(
        name="price_coefficients", status="pass", message="Every segment clearly buys less at a higher price."
    )


def fit_checks(
    result: CouponsModelResult, options: CouponsOptions, purchases: Floats, odd_prices: str | None
) -> list[Check]:
    """`purchases` is (segments, brands): how many each segment made of each brand."""
    checks = [
        _convergence(result),
        _starts(result, options),
        _segment_count(result, options),
        price_check(result),
        _finite_estimates(result, purchases),
        _outside_option(result),
        _held_out(result),
        _instruments(result.first_stage) if result.first_stage else None,
        Check(
            name="prices",
            status="warn" if odd_prices else "pass",
            message=odd_prices or "No price looks odd.",
        ),
    ]
    unused = _ABOUT_SEGMENTS if result.tastes == "households" else ()
    return [check for check in checks if check and check.name not in unused]


def _convergence(result: CouponsModelResult) -> Check:
    if result.converged:
        return Check(
            name="convergence", status="pass", message="The fit reached a maximum of the likelihood."
        )
    message = "The fit stopped short of a maximum. Raise `max_iterations`, or ask for fewer segments."
    return Check(name="convergence", status="fail", message=message)


def _starts(result: CouponsModelResult, options: CouponsOptions) -> Check | None:
    if len(result.segments) == 1:
        return None
    message = f"{result.starts_reaching_best} of {result.starts} starts reached the best fit."
    if result.customers > options.search_customers:
        message += f" They ran on {options.search_customers:,} households, and the best were finished on all."
    if result.starts_reaching_best == 1:
        return Check(
            name="starts", status="warn", message=f"{message} A better one may exist: raise `starts`."
        )
    return Check(name="starts", status="pass", message=message)


def _segment_count(result: CouponsModelResult, options: CouponsOptions) -> Check | None:
    if options.segments != "auto":
        return None
    chosen, tried = len(result.segments), len(result.candidates)
    if stalled := [each.segments for each in result.candidates if not each.converged]:
        message = (
            f"The fit with {counted(stalled[0], 'segment')} did not converge, so BIC cannot judge it. "
            "Raise `max_iterations`."
        )
    elif chosen == options.max_segments:
        message = (
            f"BIC was still falling at {counted(chosen, 'segment')}, the most allowed. Raise `max_segments` "
            "to try more."
        )
    else:
        return Check(
            name="segments",
            status="pass",
            message=f"BIC is lowest with {counted(chosen, 'segment')}, of 1 to {tried}.",
        )
    return Check(name="segments", status="warn", message=message)


def _finite_estimates(result: CouponsModelResult, purchases: Floats) -> Check:
    if result.log_likelihood is not None and result.log_likelihood > _PERFECT_FIT:
        message = (
            "The model explains every choice exactly, so no coefficient has a finite estimate. It needs more "
            "trips, with households that switch between brands."
        )
        return Check(name="finite_estimates", status="fail", message=message)
    faults = []
    for number, (segment, bought) in enumerate(zip(result.segments, purchases, strict=True), 1):
        never = [brand for brand, count in zip(result.brands, bought, strict=True) if count < _NO_PURCHASES]
        if never:
            faults.append(
                f"segment {number} never buys {', '.join(never)}, so that intercept has no finite estimate"
            )
        elif unknown := _without_estimate(result, segment):
            faults.append(f"segment {number} has no finite estimate for {', '.join(unknown)}")
    if not faults:
        return Check(
            name="finite_estimates", status="pass", message="Every coefficient has a finite estimate."
        )
    message = (
        f"In this panel {'; '.join(faults[:_NAMED])}. Such values are only where the search stopped, and a "
        "brand that is never bought is taken to be beyond any coupon. Fit fewer segments, or merge rare "
        "brands."
    )
    return Check(name="finite_estimates", status="warn", message=message)


def _without_estimate(result: CouponsModelResult, segment: CouponsSegment) -> list[str]:
    if (errors := segment.std_errors) is None:
        return []
    intercepts = zip(result.brands, errors.intercepts, strict=True)
    named = [
        *((f"the intercept of {brand}", error) for brand, error in intercepts if brand != result.base_brand),
        *((f"`{name}`", error) for name, error in (("price", errors.price), *errors.covariates.items())),
        *([("the price residual", errors.control)] if segment.control is not None else []),
        ("its share", errors.share),
    ]
    return [name for name, error in named if error is None]


def _outside_option(result: CouponsModelResult) -> Check:
    if result.outside_option:
        message = "The panel has trips without a purchase, so the model knows how prices move the category."
        return Check(name="outside_option", status="pass", message=message)
    message = (
        "Every trip has a purchase, so the model has no outside option and knows only brand switching. "
        "Give a scenario `category_share`, the share of all trips with a purchase in the category. The "
        "equilibrium needs it."
    )
    return Check(name="outside_option", status="warn", message=message)


def _held_out(result: CouponsModelResult) -> Check | None:
    if len(result.segments) == 1:
        return None
    if (test := result.held_out) is None:
        message = (
            "No household made two trips, so the segments are untested and poorly known. Use longer "
            "histories."
        )
        return Check(name="held_out", status="warn", message=message)
    message = (
        f"On {test.trips:,} held-out trips the model called {test.hit_rate:.1%} of choices, "
        f"against {test.one_segment_hit_rate:.1%} with one segment."
    )
    if test.log_likelihood > test.one_segment_log_likelihood:
        return Check(name="held_out", status="pass", message=message)
    message += " Its probabilities were no better, so targeting may not pay. Fit fewer segments."
    return Check(name="held_out", status="warn", message=message)


def _instruments(stage: CouponsFirstStage) -> Check:
    found = f"The instruments' first-stage F is {stage.f_statistic:,.1f}"
    if stage.f_statistic >= _WEAK_F:
        return Check(name="instruments", status="pass", message=f"{found}: they move price strongly.")
    message = (
        f"{found}, under {_WEAK_F}: they are weak, and the price coefficients unreliable. Find stronger ones."
    )
    return Check(name="instruments", status="warn", message=message)
