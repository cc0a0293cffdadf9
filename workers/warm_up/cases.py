"""Small simulated cases that between them reach every kernel that a job can."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from app.engines.contract import Json
from workers.jobs import engine_jobs
from workers.jobs.portfolio.demo import shop_panel, simulated_panel
from workers.solvers.portfolio.learned.simulate import Contact, Shop, trade
from workers.solvers.portfolio.paper.simulate import Market, simulate

_HOUSEHOLDS = 60
_SETTINGS = {"discount": 0.9, "margin": 0.3}


@dataclass(frozen=True)
class Case:
    engine: str
    panel: pl.DataFrame
    options: Json
    scenarios: Sequence[Json]


def every_case() -> Iterator[Case]:
    """Each engine's defaults come first."""
    yield _demo("portfolio")
    yield _paper_portfolio()
    for engine in ("plans", "brand", "pricing", "coupons"):
        yield _demo(engine)
    yield _tiring_portfolio()
    yield from _other_coupons()
    yield from _other_pricing()


def _demo(engine: str) -> Case:
    demo = engine_jobs(engine).demo()
    return Case(engine, demo.panel, demo.options, [demo.settings])


def _paper_portfolio() -> Case:
    market = Market(customers=300, mass=5, price=-1, churn=(-2.5, -0.012, -0.3))
    panel = simulated_panel(market, simulate(market))
    scenarios = [_SETTINGS, _SETTINGS | {"budget": 3_000}]
    return Case("portfolio", panel, {"dynamics": "paper", "churn": {}}, scenarios)


def _tiring_portfolio() -> Case:
    shop = Shop(customers=3_000, contacts=(Contact(fatigue=0.8),))
    return Case("portfolio", shop_panel(shop, trade(shop)), {"dynamics": "learned"}, [_SETTINGS])


def _other_coupons() -> Iterator[Case]:
    demo = engine_jobs("coupons").demo()
    few = demo.panel.filter(pl.col("customer").rank("dense") <= _HOUSEHOLDS)
    options = demo.options | {"segments": 2}
    yield Case("coupons", few, options | {"tastes": "households"}, [demo.settings])
    equilibrium = demo.settings | {"goal": "equilibrium", "budget": None, "cap": 0.05}
    yield Case("coupons", few, options | {"tastes": "segments"}, [equilibrium])


def _other_pricing() -> Iterator[Case]:
    demo = engine_jobs("pricing").demo()
    options = demo.options | {"chains": 2, "draws": 200}
    first, *rivals = demo.settings["firms"]
    firms = [first, *(rival | {"strategy": "static"} for rival in rivals)]
    annealing = demo.settings | {"method": "annealing", "firms": firms}
    yield Case("pricing", demo.panel, options | {"method": "far"}, [])
    yield Case("pricing", demo.panel, options | {"method": "ar1"}, [annealing])
