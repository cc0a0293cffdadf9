"""A `usage` panel as the solver's arrays."""

import numpy as np
import polars as pl

from app.engines.plans.model import PlansOptions
from app.engines.plans.panel import start_days
from workers.solvers.errors import SolverError
from workers.solvers.plans.cycles import History, Readings, build_history

_MAX_FILLED_ROWS = 100_000_000
_LABELS = {"plan": pl.String, "fee": pl.Float64, "segment": pl.String}


def read_history(frame: pl.DataFrame, options: PlansOptions) -> tuple[History, pl.DataFrame]:
    """The cycles, and each customer's last row: `customer, plan, fee, quota, overage_price, segment`."""
    starts = start_days(frame) if "cycle_start" in frame.columns else None
    if options.missing_days == "zero":
        frame = _with_idle_days(frame)
    elif frame["usage"].has_nulls():
        frame = frame.drop_nulls("usage")
    if frame.is_empty():
        raise SolverError("Every `usage` cell is blank, so there is nothing to fit.")
    first_rows = np.append(0, frame["customer"].rle().struct["len"].cast(pl.Int64).cum_sum().to_numpy())
    last = frame[first_rows[1:] - 1]
    customers = last.select(
        "customer",
        "quota",
        overage_price=pl.when(pl.col("quota").is_not_null()).then("overage_price"),
        **{
            name: pl.col(name) if name in last.columns else pl.lit(None, type_)
            for name, type_ in _LABELS.items()
        },
    )
    start_day = np.ones(customers.height, np.int64)
    if starts is not None:
        joined = customers.join(starts, on="customer", how="left", maintain_order="left")
        start_day = joined["start_day"].fill_null(1).to_numpy(writable=True)
    quota = frame["quota"].fill_null(np.inf).to_numpy(writable=True)
    price = frame["overage_price"].fill_null(np.inf).to_numpy(writable=True)
    price[np.isinf(quota)] = 0
    readings = Readings(
        first_rows=first_rows,
        start_day=start_day,
        date=frame["date"].to_physical().to_numpy(writable=True),
        usage=frame["usage"].to_numpy(writable=True),
        quota=quota,
        price=price,
        top_up=frame["top_up"].fill_null(0).to_numpy(writable=True)
        if "top_up" in frame.columns
        else np.empty(0),
    )
    return build_history(readings, options.max_missing_days), customers


def _with_idle_days(frame: pl.DataFrame) -> pl.DataFrame:
    """Give each day between a customer's rows no usage, on the plan of the row before."""
    until_next = (pl.col("date").shift(-1) - pl.col("date")).dt.total_days()
    spans = frame.select(
        pl.when(pl.col("customer") == pl.col("customer").shift(-1)).then(until_next).otherwise(1)
    )
    days = spans.to_series().to_numpy()
    if days.sum() > _MAX_FILLED_ROWS:
        raise SolverError(
            f"Filling the missing days would make {days.sum():,} rows, and the limit is "
            f"{_MAX_FILLED_ROWS:,}. Look for a wrong year in `date`."
        )
    offset = pl.Series(np.arange(days.sum()) - (days.cumsum() - days).repeat(days))
    amounts = [name for name in ("usage", "top_up") if name in frame.columns]
    return frame[np.arange(frame.height).repeat(days)].with_columns(
        (pl.col("date").to_physical() + offset).cast(pl.Date),
        *(pl.when(offset == 0).then(name).fill_null(0).alias(name) for name in amounts),
    )
