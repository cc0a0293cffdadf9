"""The supply side that rests on the pricing game: when it may be used, and the costs that it implies."""

import numpy as np

from app.vocabulary.schema import Check
from workers.jobs.coupons.fitting.checks import REMEDIES, name_segments
from workers.jobs.coupons.solving.market import Situation
from workers.solvers.coupons.planning.costs import Margins, recover_margins
from workers.solvers.coupons.planning.equilibrium import RetailerError
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats


def require_game(situation: Situation, refusal: str) -> None:
    """Refuse demand under which sellers could raise prices without limit. `refusal` opens the message."""
    if not situation.tastes.outside:
        raise SolverError(
            f"{refusal}: the model has no outside option, so the retailer would gain without limit by "
            "raising all prices. Give `category_share`, the share of trips with a purchase in the "
            "category, or fit a panel with `no_purchase_trips`."
        )
    if unclear := situation.unclear():
        raise SolverError(
            f"{refusal}: the price coefficient is not clearly negative in "
            f"{name_segments(situation.result, unclear)}, so profit may have no limit. {REMEDIES}"
        )


def recovered_margins(situation: Situation, refusal: str) -> Margins:
    require_game(situation, refusal)
    try:
        return recover_margins(situation.tastes, situation.audience.truth, situation.prices, situation.owner)
    except RetailerError as error:
        raise retailer_refusal(situation, error, f"{refusal}: at today's prices") from None


def retailer_refusal(situation: Situation, error: RetailerError, opening: str) -> SolverError:
    faults = []
    if error.shelf and not error.shelf.is_concave:
        faults.append("is at a saddle point, not a maximum")
    if error.shelf and error.better:
        faults.append(
            f"would earn {error.better.profit:.4g} in place of {error.shelf.profit:.4g} "
            f"with margins of up to {error.better.margins.max():.3g}"
        )
    least = int(situation.tastes.sensitivity.argmin())
    return SolverError(
        f"{opening} the retailer {', and '.join(faults) or 'has no best prices that can be found'}. The "
        "usual cause is the segment that responds least to price: "
        f"{name_segments(situation.result, [least])}. {REMEDIES}"
    )


def recovery_check(situation: Situation, recovered: Bools, costs: Floats, margins: Margins) -> Check:
    """`recovered` marks the brands whose cost was inferred."""
    faults = {
        "cost": recovered & (costs < 0),
        "margin": recovered & (np.minimum(margins.retail, margins.manufacturer) < 0),
    }
    found = [
        f"a negative {what} for {situation.named(brands)}" for what, brands in faults.items() if brands.any()
    ]
    if found:
        message = (
            f"Today's prices imply {' and '.join(found)}, so the model understates the response to price or "
            "the market does not price as it assumes. Supply `unit_cost`, add instruments, or revisit "
            "`category_share`."
        )
        return Check(name="recovered_costs", status="warn", message=message)
    message = (
        f"The costs of {situation.named(recovered)} are inferred from today's prices, and are not negative. "
        "Supply `unit_cost` where you know it."
    )
    return Check(name="recovered_costs", status="pass", message=message)
