"""What the brand tests share: jobs run without a server, and the reference and public data."""

import importlib.util
from pathlib import Path

import polars as pl

from app.engines.brand import BrandOptions, BrandParameters, BrandSettings
from app.panels.calendar import Calendar
from app.panels.table import Layout, Panel
from tests.support.needs import unavailable
from workers.jobs.brand import JOBS
from workers.jobs.contract import Model

PAPER = BrandParameters.model_json_schema()["examples"][0]
NEVO_INSTRUMENTS = [f"demand_instruments{n}" for n in range(20)]
NEVO_OPTIONS = {
    "method": "gmm",
    "dynamics": False,
    "store_effects": "none",
    "instruments_by_brand": False,
    "rival_instruments": False,
    "std_errors": "robust",
    "nodes": 9,
    "starts": 1,
}


class Quiet:
    def progress(self, fraction, stage):
        assert 0 <= fraction <= 1


def as_model(outcome):
    return Model(None, None, outcome.result, list(outcome.checks), outcome.data, outcome.tables.get, None)


def fit(frame, calendar=None, **options):
    frame = frame.with_columns(pl.col("store").cast(str), pl.col("period") - pl.col("period").min())
    layout = Layout(columns=[], calendar=calendar or Calendar(unit="index", origin=1))
    return JOBS.fit(Panel(frame, layout, []), BrandOptions(**options), Quiet())


def supply(parameters):
    return JOBS.adopt(BrandParameters(**parameters), Quiet())


def solve(model, **settings):
    return JOBS.solve(as_model(model), BrandSettings(**settings), Quiet())


def nevo_file():
    """Nevo's cereal data, which ship inside PyBLP."""
    if (spec := importlib.util.find_spec("pyblp")) is None:
        unavailable("PyBLP, which holds the Nevo data, is not installed")
    return Path(spec.origin).parent / "data" / "nevo_products.csv"
