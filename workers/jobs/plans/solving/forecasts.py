"""Score plans on usage that moves from cycle to cycle, and say how sure each saving is."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.numerics.intervals import bands
from workers.solvers.numerics.threads import Progress, blocks, map_threads
from workers.solvers.plans.estimation import trend
from workers.solvers.plans.estimation.backtest import RECENT_CYCLES
from workers.solvers.plans.planning import repricing
from workers.solvers.plans.planning.cycle_totals import DAYS, PRICE, QUOTA
from workers.solvers.plans.planning.scoring import HARMLESS_LOSS, Scores

_PATH_CELLS = 400_000


@dataclass(frozen=True)
class Doubts:
    """About the saving on each plan against the customer's own, (customers, plans), over the horizon."""

    below: Floats
    above: Floats
    """The 5th and 95th percentiles, less the mean."""
    chance: Floats
    """That it is above zero."""
    own_variance: Floats
    shared: Floats
    """Its move with one standard deviation of what all customers share."""


def whole_cycles(cycles: pl.DataFrame, customers: pl.DataFrame) -> trend.Cycles:
    positions = customers.select("customer").with_row_index("owner")
    whole = cycles.filter("whole").join(positions, on="customer").sort("owner", "cycle_start")
    return trend.Cycles(
        whole["owner"].cast(pl.Int64).to_numpy(writable=True),
        whole["cycle_start"].to_numpy().astype("M8[M]").astype(np.int64),
        (whole["usage"] / whole["days"]).to_numpy(writable=True),
        customers.height,
    )


def _latest(cycles: trend.Cycles, most: int) -> Floats:
    """(customers, most) usage a day in the latest cycles, NaN where there are fewer."""
    since = repricing.cycles_since(cycles.owner)
    table, kept = np.full((cycles.customers, most), np.nan), since < most
    table[cycles.owner[kept], since[kept]] = cycles.daily[kept]
    return table


def forecast(
    cycles: trend.Cycles,
    dynamics: trend.Dynamics,
    method: str,
    paper: Scores,
    terms: Floats,
    own_terms: Floats,
    responsive: Bools,
    horizon: int,
    progress: Progress,
) -> tuple[Scores, Doubts]:
    """`paper` has a column for each row of `terms`, then one for each customer's own plan.

    It says how a plan's price or cap holds usage back; `method` says how much is wanted.
    """
    outlook, days = trend.Outlook(cycles, dynamics), terms[0, DAYS]
    shared = trend.normals(horizon)[:, 0]
    most = RECENT_CYCLES if method == "recent_cycles" else int(np.diff(cycles.starts).max())
    past = _latest(cycles, most) if method.endswith("cycles") else None
    kept = np.divide(
        paper.usage, paper.usage + paper.lost, out=np.ones_like(paper.lost), where=paper.lost > 0
    )

    def block(rows: slice) -> list[Floats]:
        who, before = np.arange(rows.start, rows.stop), paper.rows(rows)
        each = np.concatenate(
            [np.broadcast_to(terms, (len(who), *terms.shape)), own_terms[rows, None]], axis=1
        )
        capped = np.isinf(each[..., PRICE])
        scale = days * np.where(capped, 1, kept[rows]) / np.maximum(kept[rows, -1:], 0.2)
        paths = outlook.paths(who, dynamics.next_month, horizon)
        wanted = scale[..., None, None] * paths[:, None]
        bills = repricing.bills(wanted, each[:, :, None, None])
        if method == "model":
            found = before
        else:
            sample = wanted.reshape(*scale.shape, -1) if past is None else scale[..., None] * past[rows, None]
            found = _scores(sample, each, before, responsive[rows], outlook.known[rows])
        return [*found.arrays(), *_doubts(bills.mean(axis=3), found, shared, outlook.known[rows])]

    size = max(1, _PATH_CELLS // (trend.PATHS * horizon * (len(terms) + 1)))
    parts = map_threads(block, blocks(cycles.customers, size), progress, "forecasting usage")
    arrays: list[Any] = [np.concatenate(column) for column in zip(*parts, strict=True)]
    return Scores(*arrays[: len(paper.arrays())]), Doubts(*arrays[len(paper.arrays()) :])


def _scores(wanted: Floats, terms: Floats, paper: Scores, responsive: Bools, known: Bools) -> Scores:
    """From equally likely cycles (customers, plans, cycles), of which any may be NaN."""
    counted, wanted, each = ~np.isnan(wanted), np.nan_to_num(wanted), terms[:, :, None]

    def mean(values: Floats | Bools) -> Floats:
        return np.asarray((values * counted).sum(axis=2) / np.maximum(counted.sum(axis=2), 1))

    packs, capped = repricing.packs(wanted, each), np.isinf(terms[..., PRICE])
    cut = capped * mean(repricing.excess(wanted, packs, each))
    bill, usage = mean(repricing.bills(wanted, each)), mean(wanted) - cut
    unvalued = np.where(cut > HARMLESS_LOSS * usage, np.inf, 0)
    found = replace(
        paper,
        cost=bill + np.where(responsive[:, None], paper.cost - paper.bill, unvalued),
        usage=usage,
        bill=bill,
        overage=mean(wanted > each[..., QUOTA]) * ~capped + capped * paper.overage,
        lost=np.where(capped, cut, paper.lost),
        packs=mean(packs),
    )
    return Scores(
        *(np.where(known[:, None], *pair) for pair in zip(found.arrays(), paper.arrays(), strict=True))
    )


def _doubts(bills: Floats, scores: Scores, shared: Floats, known: Bools) -> list[Floats]:
    """From mean bills (customers, plans, paths). NaN for a customer with no whole cycle."""
    swings = bills[:, -1:] - bills
    swings -= swings.mean(axis=2, keepdims=True)
    with np.errstate(invalid="ignore"):
        saving = scores.cost[:, -1:] - scores.cost
    together = swings @ shared / len(shared)
    figures = [
        *bands(swings, axis=2),
        np.mean(saving[..., None] + swings > 0, axis=2),
        np.maximum(swings.var(axis=2) - together**2, 0),
        together,
    ]
    return [np.where(known[:, None], figure, np.nan) for figure in figures]
