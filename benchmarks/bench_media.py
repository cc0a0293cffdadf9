"""Mass channels: intervals, restraint, and PyMC-Marketing.

100 simulated shops of 24 to 60 months or 104 weeks each have a useful channel, a useless one that follows the
season, and a third of random strength, with carry-over, noise and turnover drawn afresh. Their curve is not
one that the fit assumes. The peer is PyMC-Marketing's `MMM` with geometric adstock, logistic saturation, a
trend, two yearly harmonics and its default priors and sampler, on the totals of three weekly shops. Outlay's
side is its sampler on those same totals. Times are processor seconds, after the peer's first fit has compiled
its model.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from app.engines.portfolio.options import PortfolioOptions
from app.engines.portfolio.settings import PortfolioSettings
from benchmarks.harness import Figure, peer_python
from benchmarks.jobs import cpu_seconds
from benchmarks.portfolio_cases import LocalContext, as_panel, fit_simulated
from workers.jobs.portfolio import JOBS
from workers.jobs.portfolio.demo import shop_panel
from workers.solvers.numerics.seasons import harmonics
from workers.solvers.portfolio.learned.estimation import media
from workers.solvers.portfolio.learned.simulate import Advertising, Shop, trade

FIRST_SEED = int(os.environ.get("OUTLAY_FIRST_SEED", "2000"))
PEER = """
import json, resource, sys
import pandas
from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

def used():
    return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))

found = []
for place, path in enumerate([sys.argv[1], *sys.argv[1:]]):
    table = pandas.read_csv(path, parse_dates=["date"])
    channels, started = [name for name in table if name.startswith("mass")], used()
    model = MMM(date_column="date", channel_columns=channels, control_columns=["trend"], yearly_seasonality=2,
                adstock=GeometricAdstock(l_max=8), saturation=LogisticSaturation())
    brief = {} if place else {"draws": 5, "tune": 5, "chains": 1}
    known, sales = table.drop(columns="sales"), table["sales"].rename("y")
    model.fit(known, sales, random_seed=0, progressbar=False, cores=1, **brief)
    caused = model.compute_channel_contribution_original_scale().mean(("chain", "draw")).sum("date").values
    found.append({"seconds": used() - started, "returns": (caused / table[channels].sum().values).tolist()})
print(json.dumps(found[1:]))
"""


def random_shop(seed: int, *, weekly: bool) -> Shop:
    rng = np.random.default_rng([seed, 1])
    channels = (
        Advertising("mass_a", 3, rng.uniform(0.1, 0.5), rng.uniform(0, 0.7), follows_season=0.2),
        Advertising("mass_b", 4, 0, follows_season=rng.uniform(0.4, 1), varies=rng.uniform(0.08, 0.3)),
        Advertising("mass_c", 2, rng.uniform(0, 0.2), rng.uniform(0, 0.5), varies=rng.uniform(0.3, 0.7)),
    )
    return Shop(
        customers=600,
        periods=104 if weekly else int(rng.integers(24, 61)),
        year=52 if weekly else 12,
        rate=3,
        contacts=(),
        media=channels,
        season=rng.uniform(0.1, 0.4),
        shocks=rng.uniform(0.01, 0.04),
        leaving=0 if weekly else rng.choice([0, 0.015]),
    )


def one_history(seed: int) -> tuple[list[bool], bool, float]:
    """Whether each interval holds the truth, whether the useless channel gets more, and the first's width."""
    shop = random_shop(seed, weekly=seed % 5 == 0)
    trading = trade(shop, seed)
    model = fit_simulated(as_panel(shop_panel(shop, trading)), PortfolioOptions(periods_per_year=shop.year))
    returns = [each.return_ for each in model.result.channels]
    plan = JOBS.solve(model, PortfolioSettings(discount=0.99, margin=0.3), LocalContext())
    useless = plan.tables["calendar"].filter(channel="mass_b")
    held = [found.low <= truth <= found.high for found, truth in zip(returns, trading.caused, strict=True)]
    more = useless["spend"].sum() > 1.001 * useless["usual_spend"].sum()
    return held, more, (returns[0].high - returns[0].low) / trading.caused[0]


def returns_from_totals(sales: np.ndarray, spend: np.ndarray) -> np.ndarray:
    time = np.arange(len(sales))
    controls, season = np.column_stack([time**0, time / len(time)]), harmonics(time / 52, 52)
    draws = media.sample(media.Series(np.log(sales), sales * np.nan, sales, spend, controls, season), [])
    shares = draws.lift[0, ..., None] * media.reach_of(spend)[np.arange(len(spend)), draws.shape[0]]
    return -np.expm1(-shares).mean(axis=0) @ sales / spend.sum(axis=1)


def against_the_peer() -> list[Figure]:
    python, seconds, ours, truths = peer_python("pymc-marketing", "pymc-marketing==0.19.2"), 0, [], []
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{seed}.csv" for seed in (1000, 1001, 1002)]
        for path in paths:
            trading = trade(random_shop(int(path.stem), weekly=True), int(path.stem))
            sales = trading.sales.sum(axis=1)
            columns = {f"mass_{place}": row for place, row in enumerate(trading.mass)}
            dates = np.datetime64("2023-01-02") + 7 * np.arange(len(sales))
            pl.DataFrame(
                {"date": dates, "sales": sales, "trend": np.linspace(0, 1, len(sales)), **columns}
            ).write_csv(path)
            took, found = cpu_seconds(lambda: returns_from_totals(sales, trading.mass), 1)  # noqa: B023
            seconds, ours, truths = seconds + took, [*ours, found], [*truths, trading.caused]
        printed = subprocess.run(
            [python, "-c", PEER, *paths], check=True, stdout=subprocess.PIPE, text=True
        ).stdout
    peer = json.loads(printed.splitlines()[-1])
    errors = [
        np.abs(np.subtract(found, truths)).mean() for found in (ours, [each["returns"] for each in peer])
    ]
    theirs = sum(each["seconds"] for each in peer)
    return [
        Figure(
            "Mean error in a channel's return",
            f"{errors[0]:.2f} against {errors[1]:.2f}, where the truth averages {np.mean(truths):.1f}",
            "no larger",
            bool(errors[0] <= errors[1]),
        ),
        Figure(
            "Three fits",
            f"{seconds:.1f} s against {theirs:.0f} s: {theirs / seconds:.0f} times",
            "50 times",
            theirs >= 50 * seconds,
        ),
    ]


def over_many_histories() -> list[Figure]:
    held, more, widths = map(
        np.array, zip(*map(one_history, range(FIRST_SEED, FIRST_SEED + 100)), strict=True)
    )
    counts = held.sum(axis=0)
    return [
        Figure(
            "Intervals that hold the return: useful, useless, third",
            f"{', '.join(map(str, counts))}; the first is {np.median(widths):.1f} times the truth wide",
            "90 each",
            bool(counts.min() >= 90),
        ),
        Figure("The useless channel gets more money", f"{more.sum()}", "at most 5", bool(more.sum() <= 5)),
    ]


def run() -> list[Figure]:
    return over_many_histories() + against_the_peer()
