"""A market's logged draws, for a fit to use as an instrument."""

from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from app.engines.portfolio.exploration import ExploredChannel, tabled
from app.engines.portfolio.policy import Serving, leeway
from app.experiments import periods
from app.experiments.assigning import EXPLORING_ENGINE
from app.experiments.assignments import Plan
from app.experiments.holdout import held_out_among
from app.experiments.periods import Spell
from app.panels.table import Layout
from app.store import bundles, publications
from app.store.database import Database


def logged(database: Database, market: str, layout: Layout, tick: Callable[[], None]) -> pl.DataFrame:
    """See `JobContext.draws`."""
    with database.read() as connection:
        published = publications.history(connection, market, EXPLORING_ENGINE)
    spells = {
        period: one
        for period, one in periods.in_force(published, layout).items()
        if one.publication["exploration"]
    }
    designs = (channel for one in spells.values() for channel in one.publication["exploration"]["channels"])
    width = max((ExploredChannel(**channel).width for channel in designs), default=1)
    wide = pl.Array(pl.Float32, width)
    schema = {"customer": pl.String, "period": pl.Int32, "channel": pl.String, "amount": pl.Float64}
    pieces = [pl.DataFrame(schema=pl.Schema(schema | {"amounts": wide, "chances": wide}))]
    for period, spell in spells.items():
        for piece in _of_period(database, period, spell, width):
            pieces.append(piece)
            tick()
    return pl.concat(pieces)


def _of_period(database: Database, period: int, spell: Spell, width: int) -> Iterator[pl.DataFrame]:
    plan = Plan.of(database, spell.publication["scenario"])
    assigner, serving = plan.assigner(spell.publication, spell.draw), plan.serving
    explorer, terms = assigner.explorer, assigner.terms
    assert explorer
    assert isinstance(serving, Serving)
    for batch in bundles.all_policies(database, plan.bundle):
        treated = batch.filter(~held_out_among(batch["customer"], terms.holdout, terms.holdout_seed))
        # Flat lists, since a list for each customer would keep the garbage collector busy.
        lotteries, planned, places, count = [], [], [], len(serving.channels)
        for customer, record in treated.iter_rows():
            rooms = leeway(record, serving)
            lotteries += (own := explorer.lotteries(rooms))
            planned += [room.planned for room in rooms]
            places += explorer.places(customer, own)
        for at, channel in enumerate(serving.channels if places else ()):
            amounts, chances = tabled(lotteries[at::count], planned[at::count], width)
            rows, picked = np.arange(treated.height), np.array(places[at::count])
            if spell.is_fresh:
                chances *= terms.explore
                chances[:, 0] += 1 - terms.explore
            else:
                chances[:] = 0
                chances[rows, picked] = 1
            yield treated.select(
                "customer",
                period=pl.lit(period, pl.Int32),
                channel=pl.lit(channel.name),
                amount=amounts[rows, picked],
                amounts=pl.Series(amounts.astype(np.float32)),
                chances=pl.Series(chances.astype(np.float32)),
            )
