"""A solved game as the result's lists and the scenario's tables."""

import numpy as np
import polars as pl

from app.engines.brand.scenario import (
    BrandBand,
    BrandCertificate,
    BrandCurve,
    BrandDecision,
    BrandPath,
    BrandPlannedPeriod,
)
from workers.jobs.brand.solving.games import Question, first_season
from workers.solvers.brand.planning.certify import Solution
from workers.solvers.brand.planning.equilibrium import Equilibrium
from workers.solvers.brand.planning.game import QUARTERS
from workers.solvers.brand.planning.paths import Paths
from workers.solvers.brand.planning.stage import Play
from workers.solvers.brand.quadrature import lattice
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.intervals import bands
from workers.solvers.numerics.threads import Progress

CURVE_POINTS = 21
POLICY_POINTS = {1: 41, 2: 11, 3: 7}


def certificate(solution: Solution) -> BrandCertificate:
    equilibrium = solution.equilibrium
    return BrandCertificate(
        converged=solution.converged,
        iterations=equilibrium.sweeps,
        deviation_gain=solution.deviation_gain,
        deviation_gain_share=solution.deviation_gain_share,
        starts=solution.starts,
        starts_agreeing=solution.starts_agreeing,
        other_equilibria=solution.other_equilibria,
        grid=equilibrium.grid.size,
        grid_error=solution.grid_error,
        state_range=equilibrium.grid.limits.tolist(),
        stays_in_range=solution.stays_in_range,
    )


def decisions(question: Question, play: Play) -> tuple[list[BrandDecision], pl.DataFrame]:
    (count, brands), quarters = question.equity.shape, question.quarter_of[question.seasons]
    value = np.full((count, brands), None)
    value[:, question.tracked] = play.values[:count]
    columns = {"equity": question.equity, **_accounts(question, play.actions[:count], play.shares[:count])}
    lists = {name: cells.tolist() for name, cells in (columns | {"value": value}).items()}
    states = [
        BrandDecision.model_validate(
            {"quarter": quarter + 1} | {name: rows[n] for name, rows in lists.items()}
        )
        for n, quarter in enumerate(quarters.tolist())
    ]
    table = pl.DataFrame(
        {
            "state": np.repeat(np.arange(count) + 1, brands),
            "quarter": np.repeat(quarters + 1, brands),
            "brand": question.names * count,
            **{name: cells.ravel() for name, cells in columns.items()},
            "value": pl.Series(value.ravel().tolist(), dtype=pl.Float64),
            "held": [j not in question.players for j in range(brands)] * count,
        }
    )
    return states, table


def paths(question: Question, simulated: Paths) -> tuple[list[BrandPath], pl.DataFrame]:
    accounts = _accounts(question, simulated.actions, simulated.shares)
    columns = {"equity": simulated.equity}
    columns |= {
        name: accounts[name][..., question.tracked]
        for name in ("advertising", "promotion", "share", "profit")
    }
    summaries = [
        BrandPath(
            brand=question.names[j], **{name: _band(cells[..., seat]) for name, cells in columns.items()}
        )
        for seat, j in enumerate(question.tracked)
    ]
    period, path, seat = np.indices(simulated.equity.shape).reshape(3, -1)
    keys = {
        "path": path + 1,
        "period": period + 1,
        "quarter": question.quarter_of[simulated.quarters[period, path]] + 1,
        "brand": pl.Series(question.names).gather(question.tracked).gather(seat),
    }
    table = pl.DataFrame(keys | {name: cells.ravel() for name, cells in columns.items()})
    return summaries, table.sort("path", "period", maintain_order=True)


def calendar(question: Question, year: Paths) -> tuple[list[BrandPlannedPeriod], pl.DataFrame]:
    labels = [(question.parameters.calendar or [])[season].period for season in year.quarters[:, 0]]
    accounts = _accounts(question, year.actions[:, 0], year.shares[:, 0])
    periods = [
        BrandPlannedPeriod(period=label, advertising=advertising.tolist(), promotion=promotion.tolist())
        for label, advertising, promotion in zip(
            labels, accounts["advertising"], accounts["promotion"], strict=True
        )
    ]
    keys = {"period": np.repeat(labels, len(question.names)), "brand": question.names * len(labels)}
    return periods, pl.DataFrame(keys | {name: cells.ravel() for name, cells in accounts.items()})


def curves(question: Question, equilibrium: Equilibrium) -> list[BrandCurve]:
    found = []
    for j in question.players:
        seat = question.tracked.index(j)
        equity = np.tile(question.equity[0, question.tracked], (CURVE_POINTS, 1))
        low, high = equilibrium.grid.limits[seat]
        equity[:, seat] = np.linspace(low, high, CURVE_POINTS)
        play = equilibrium.decide(equity, np.full(CURVE_POINTS, question.seasons[0]))
        advertising, promotion = question.spend(play.actions)
        found.append(
            BrandCurve(
                brand=question.names[j],
                equity=equity[:, seat].tolist(),
                advertising=advertising[:, j].tolist(),
                promotion=promotion[:, j].tolist(),
                value=play.values[:, seat].tolist(),
            )
        )
    return found


def policy(question: Question, equilibrium: Equilibrium, progress: Progress) -> pl.DataFrame:
    """Policy and value over the state range. `equity_n` is that of the model's nth brand."""
    tracked = question.tracked
    equity = lattice(
        [np.linspace(low, high, POLICY_POINTS[len(tracked)]) for low, high in equilibrium.grid.limits]
    )
    parts = []
    for quarter in range(QUARTERS):
        progress(quarter / QUARTERS, "tabulating the policy")
        season = first_season(question.parameters, quarter)
        play = equilibrium.decide(equity, np.full(len(equity), season), equilibrium.globally)
        advertising, promotion = question.spend(play.actions)
        columns = {
            "quarter": np.full(play.values.size, quarter + 1),
            **{f"equity_{j + 1}": np.repeat(equity[:, seat], len(tracked)) for seat, j in enumerate(tracked)},
            "brand": [question.names[j] for j in tracked] * len(equity),
            "advertising": advertising[:, tracked].ravel(),
            "promotion": promotion[:, tracked].ravel(),
            "value": play.values.ravel(),
        }
        parts.append(pl.DataFrame(columns))
    return pl.concat(parts)


def _accounts(question: Question, actions: Floats, option_shares: Floats) -> dict[str, Floats]:
    """Every brand's spend, share and profit."""
    market, share = question.market, question.shares(option_shares)
    advertising, promotion = question.spend(actions)
    promotion_spend = promotion / market.pass_through * market.market_size * share
    return {
        "advertising": advertising,
        "promotion": promotion,
        "promotion_spend": promotion_spend,
        "share": share,
        "profit": market.margin * market.market_size * share - promotion_spend - advertising,
    }


def _band(cells: Floats) -> BrandBand:
    low, high = bands(cells, axis=1)
    return BrandBand(mean=cells.mean(axis=1).tolist(), low=low.tolist(), high=high.tolist())
