"""The paths that a plan is expected to take, as both dynamics report them."""

from typing import Any

import polars as pl

from app.engines.portfolio.scenario import PortfolioBand, PortfolioPaths
from workers.solvers.numerics.arrays import Floats

_BAND_ROWS = ("mean", "low", "high")


def paths_of(
    bands: dict[str, Floats], *, has_mass: bool, has_price: bool
) -> tuple[PortfolioPaths, pl.DataFrame]:
    absent = {"mass": not has_mass, "price": not has_price}
    shown: dict[str, Any] = {
        name: None if absent.get(name) else PortfolioBand(**dict(zip(_BAND_ROWS, band.tolist(), strict=True)))
        for name, band in bands.items()
    }
    table = pl.concat(
        pl.DataFrame({"series": name, "period": range(len(band.mean)), **band.model_dump()})
        for name, band in shown.items()
        if band
    )
    return PortfolioPaths(**shown), table
