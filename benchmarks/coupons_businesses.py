"""A business for `coupons` that works otherwise than the arena's and than either of the engine's models."""

import numpy as np
import pandas as pd

SHELF, MARGIN = np.array([5.0, 4.6, 3.8]), 2.4
AMOUNTS = np.arange(0, 2.4, 0.2)


def long_memory(outlay, rng, households=300, trips=25, fade=0.6, ahead=8, **options):
    """Two kinds of household that also vary within, normal errors, and a habit that fades over many
    purchases. The informed planner knows each household's tastes. Money is per trip, with the coupon on for
    `ahead`."""
    thrifty = rng.random((households, 1)) < 0.4
    tastes = rng.normal(0, 0.5, (households, 3)) + np.where(thrifty, [-1.2, -0.6, 0.2], [-0.2, -0.5, -1.0])
    slope = np.where(thrifty, 1.4, 0.5) * rng.uniform(0.7, 1.3, (households, 1))

    def shop(price, habit, errors):
        utility = tastes - slope * (price - SHELF) + 1.2 * habit + errors[..., :3]
        bought = (utility == utility.max(axis=-1, keepdims=True)) & (utility > errors[..., 3:])
        return bought, np.where(bought.any(axis=-1, keepdims=True), fade * habit + (1 - fade) * bought, habit)

    habit, frames = np.full((households, 3), 1 / 3), []
    for trip in range(-10, trips):
        price = (
            SHELF * (1 - (rng.random((households, 3)) < 0.3) * rng.uniform(0.1, 0.35, (households, 3)))
        ).round(2)
        bought, habit = shop(price, habit, rng.normal(size=(households, 4)))
        who, brand = np.divmod(np.arange(price.size), 3)
        columns = {
            "brand": np.array(["ours", "b", "c"])[brand],
            "chosen": 1 * bought.ravel(),
            "price": price.ravel(),
        }
        frames += [pd.DataFrame({"customer": who, "trip": trip} | columns)] * (trip >= 0)
    errors, earned = rng.normal(size=(ahead, 200, households, 4)), np.zeros((len(AMOUNTS), households))
    for row, amount in enumerate(AMOUNTS):
        later = habit
        for drawn in errors:
            bought, later = shop(SHELF - [amount, 0, 0], later, drawn)
            earned[row] += (MARGIN - amount) * bought[..., 0].mean(axis=0) / ahead
    brand = {"name": "ours", "owner": "us", "price": 5, "wholesale_price": 4, "unit_cost": 4 - MARGIN}
    settings = {"manufacturer": "us", "step": 0.2, "brands": [brand], "history_lengths": [], "horizon": ahead}
    result, offers = outlay.decide(
        "coupons", "purchases", pd.concat(frames), settings, no_purchase_trips=True, **options
    )
    ours = (offers.set_index(offers.customer.astype(int)).coupon.sort_index() / 0.2).round().astype(int)
    gains = np.vstack([earned, np.zeros(households)]) - earned[0]
    gain, claim = gains[ours, np.arange(households)].sum(), np.insert(result["gain_range"], 1, result["gain"])
    return {
        "gain": gain,
        "informed": gains.max(axis=0).sum(),
        "claim": claim,
        "truth": gain,
        "base": earned[0].sum(),
    }
