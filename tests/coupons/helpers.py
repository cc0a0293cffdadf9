import io

import polars as pl

from workers.jobs.coupons.fitting.panel import read_histories


def table(content):
    return pl.read_csv(io.BytesIO(content), schema_overrides={"customer": pl.String})


def as_panel(frame):
    return frame.with_columns(pl.col("customer", "trip").cast(pl.String), pl.col("chosen") == 1)


def as_trips(frame, covariates=("display",)):
    return read_histories(as_panel(frame), sorted(frame["brand"].unique()), covariates, refusal=None).trips
