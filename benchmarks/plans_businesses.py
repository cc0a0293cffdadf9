"""A business for `plans` that works otherwise than the arena's and than the engine's forecasts."""

import numpy as np
import pandas as pd

NAMES, FEES, QUOTAS, OVERAGE = ["s", "m", "l"], np.array([20, 32, 55]), np.array([200, 400, 900]), 0.2


def life_events(outlay, rng, customers=150, past=20, **options):
    """Usage with a shared season and idle days, whose level jumps now and then. Practice is the plan that
    suited at first. The informed planner knows each level. Money is per customer and month, over the next
    6."""
    season, days = (
        1 + 0.3 * np.cos(np.pi * np.arange(past + 6) / 6),
        pd.date_range("2024-01-01", periods=31 * past),
    )
    month = ((days.year - 2024) * 12 + days.month - 1).to_numpy()
    days, month = days[month < past], month[month < past]

    def jumps(*shape):
        return ((rng.random(shape) < 0.06) * rng.normal(0, 0.6, shape)).cumsum(axis=-1)

    def bills(totals):
        return FEES + OVERAGE * np.maximum(totals[..., None] - QUOTAS, 0)

    level = rng.lognormal(2.4, 0.5, (customers, 1)) * np.exp(jumps(customers, past))
    usage = (level * season[:past])[:, month] * rng.gamma(2, 0.5 / 0.9, (customers, len(days)))
    usage *= rng.random(usage.shape) < 0.9
    coming = 30 * level[:, -1:] * season[past:] * np.exp(jumps(400, customers, 6))
    future = bills(coming * rng.gamma(45, 1 / 45, coming.shape)).mean(axis=(0, 2))
    current, everyone = bills(30 * level[:, 0]).argmin(axis=1), np.arange(customers)
    on = current.repeat(len(days))
    table = pd.DataFrame(
        {
            "customer": everyone.repeat(len(days)),
            "date": np.tile(days, customers),
            "usage": usage.ravel().round(3),
        }
        | {"plan": np.array(NAMES)[on], "fee": FEES[on], "quota": QUOTAS[on], "overage_price": OVERAGE}
    )
    menu = [
        {"name": name, "fee": int(fee), "quota": int(quota), "overage_price": OVERAGE}
        for name, fee, quota in zip(NAMES, FEES, QUOTAS, strict=True)
    ]
    advice = outlay.decide("plans", "usage", table, {"plans": menu, "horizon": 6}, **options)[1]
    ours = advice.set_index(advice.customer.astype(int)).plan.reindex(everyone).map(NAMES.index)
    saving = future[everyone, current][:, None] - future
    gain, base = saving[everyone, ours].mean(), future[everyone, current].mean()
    claim = [None, advice.saving.mean(), None]
    return {"gain": gain, "informed": saving.max(axis=1).mean(), "claim": claim, "truth": gain, "base": base}
