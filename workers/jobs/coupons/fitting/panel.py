"""Turn a `purchases` panel into the solver's arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from app.engines.coupons.panel import name_trips, trips_of
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.wording import counted
from workers.solvers.coupons.estimation.control import FirstStage, first_stage, residuals
from workers.solvers.coupons.estimation.trips import NOTHING, Trips
from workers.solvers.numerics.arrays import Floats, Ints

_LARGEST_VALUE = 1e12
_DIGITS = 24


@dataclass(frozen=True)
class Histories:
    customers: pl.Series
    trips: Trips


def read_histories(
    frame: pl.DataFrame, brands: Sequence[str], covariates: Sequence[str], refusal: str | None
) -> Histories:
    """A trip without a purchase makes buying nothing a choice, unless `refusal` says what to do instead."""
    trips = trips_of(frame)
    empty = trips.filter(pl.col("bought") == 0)
    if refusal and empty.height:
        raise InvalidInputError(f"No brand is chosen on {name_trips(empty)}. {refusal}")
    chosen = np.full(trips.height, NOTHING)
    chosen[(trips["bought"] > 0).to_numpy()] = np.flatnonzero(frame["chosen"].to_numpy())
    trips = trips.with_columns(chosen=chosen, household=pl.col("customer").rle_id())
    trips = trips.sort(
        "household", *(["date"] if "date" in trips.columns else []), _in_time(trips["trip"]), "start"
    )
    counts = np.bincount(trips["household"].to_numpy())
    last = np.cumsum(counts)
    start, end, chosen = (trips[name].to_numpy().astype(np.int64) for name in ("start", "end", "chosen"))
    brand, attributes = _brand_numbers(frame, brands), numbers(frame, ["price", *covariates])
    return Histories(
        trips["customer"].gather(last - 1),
        Trips(
            last - counts, last, start, end, chosen, brand, attributes, len(brands), outside=empty.height > 0
        ),
    )


def numbers(frame: pl.DataFrame, names: Sequence[str]) -> Floats:
    """(rows, names)"""
    table = np.empty((frame.height, len(names)))
    for position, name in enumerate(names):
        if name not in frame.columns or not (
            frame[name].dtype.is_numeric() or frame[name].dtype == pl.Boolean
        ):
            raise InvalidInputError(f"The panel has no numeric column `{name}`, which the model uses.")
        table[:, position] = frame[name].cast(pl.Float64).to_numpy()
        if (bad := np.flatnonzero(~(np.abs(table[:, position]) <= _LARGEST_VALUE))).size:
            raise InvalidInputError(
                f"`{name}` is blank or beyond {_LARGEST_VALUE:g} in {counted(len(bad), 'row')}, first on "
                f"{name_trips(frame[int(bad[0])])}. Correct those cells, or rescale the column."
            )
    return table


def fit_first_stage(
    frame: pl.DataFrame, trips: Trips, covariates: Sequence[str], instruments: Sequence[str]
) -> FirstStage:
    """Rows that agree on brand, store, week, price and instruments are one observation of the price."""
    values = numbers(frame, instruments)
    same_trip = np.ones(frame.height, dtype=np.bool_)
    same_trip[trips.start] = False
    shared = ~(np.diff(values, axis=0) != 0)[same_trip[1:]].any(axis=0)
    market = [name for name in ("store", "week") if name in frame.columns]
    cells = frame.group_by("brand", *market, "price", *instruments, maintain_order=True).agg(
        pl.nth(frame.columns.index(name)).cast(pl.Float64).mean() for name in covariates
    )
    brand = _brand_numbers(cells, sorted(cells["brand"].unique()))
    return first_stage(
        brand, cells["price"].to_numpy(), numbers(cells, covariates), numbers(cells, instruments), shared
    )


def with_control(trips: Trips, intercepts: Floats, slopes: Floats, instruments: Floats) -> Trips:
    """Add the first stage's residual as the last attribute."""
    regressors = np.column_stack([trips.attributes[:, 1:], instruments])
    control = residuals(intercepts, slopes, trips.brand, trips.attributes[:, 0], regressors)
    return replace(trips, attributes=np.column_stack([trips.attributes, control]))


def _brand_numbers(frame: pl.DataFrame, brands: Sequence[str]) -> Ints:
    codes = frame["brand"].cast(pl.Enum(brands), strict=False)
    if codes.has_nulls():
        raise InvalidInputError(
            f"The model has no brand {frame['brand'].filter(codes.is_null())[0]!r}. It has: "
            f"{', '.join(brands)}. Take the brand out of the panel, or refit."
        )
    return codes.to_physical().to_numpy().astype(np.int64)


def _in_time(labels: pl.Series) -> pl.Series:
    """Sorts 9 before 10, and T9 before T10."""
    if not (values := labels.cast(pl.Float64, strict=False)).has_nulls():
        return values
    return labels.str.replace_all(r"[0-9]+", "0" * _DIGITS + "${0}").str.replace_all(
        rf"0*([0-9]{{{_DIGITS},}})", "${1}"
    )
