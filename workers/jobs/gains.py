"""When a gain is in doubt, and the check that says so."""

from collections.abc import Mapping

from app.vocabulary.schema import Check
from workers.jobs.checks import check
from workers.jobs.wording import listed, rough_amount
from workers.solvers.numerics.intervals import Band


def spans_zero(band: Band | None) -> bool:
    return band is not None and band[0] < 0 < band[1]


def gain_check(
    boldest: Mapping[str, Band], final: Mapping[str, Band], risk: str, advice: str
) -> Check | None:
    """Warns of each party that may lose, by its range before the plan was held back or else after.

    `risk` opens the warning. There is no check where there is no range.
    """
    if not final:
        return None
    doubts = {name: band for ranges in (final, boldest) for name, band in ranges.items() if band[0] < 0}
    described = listed(
        [
            f"{name} ({rough_amount(low)} to {rough_amount(high)})"
            for name, (low, high) in (doubts or final).items()
        ]
    )
    if doubts:
        return check("gain", "warn", f"{risk} for {described}. {advice}")
    return check("gain", "pass", f"The 90% range of the gain holds no loss for {described}.")
