"""A simulated market: two airlines, two cabins, three years of weeks."""

import numpy as np
import polars as pl

from workers.jobs.contract import Demo
from workers.solvers.pricing.simulate import simulate_market

FIRMS, PERIODS, WINDOW = ("north", "south"), 156, 4
PRICE_LEVELS = {"economy": 1, "premium": 3}


def demo() -> Demo:
    rng, frames = np.random.default_rng(0), []
    for service, level in PRICE_LEVELS.items():
        for firm, prices, demand in zip(
            FIRMS, *simulate_market(len(FIRMS), PERIODS, WINDOW, rng), strict=True
        ):
            columns = {"price": (level * prices).round(2), "demand": (demand / level).round()}
            frames.append(
                pl.DataFrame({"firm": firm, "service": service, "period": range(1, PERIODS + 1), **columns})
            )
    services = [
        {"name": name, "unit_cost": 20 * level, "max_price_change": level, "terminal_value": 200 * level}
        for name, level in PRICE_LEVELS.items()
    ]
    seats = {"name": "seats", "capacity": 3_600, "services": list(PRICE_LEVELS)}
    firms = [{"name": firm, "services": services, "resources": [seats]} for firm in FIRMS]
    return Demo(
        pl.concat(frames), {"reference_window": WINDOW}, {"horizon": 13, "discount": 0.998, "firms": firms}
    )
