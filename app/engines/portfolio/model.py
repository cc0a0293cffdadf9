"""What a portfolio model is asked for, and what it reports."""

from typing import Any

from app.engines.contract import Result
from app.panels.table import Layout
from app.schema import Schema


class PortfolioOptions(Schema):
    """How to fit."""


class PortfolioParameters(Schema):
    """A known model."""

    persistence: float
    """The share of this period's value that carries into the next."""
    customers: list[dict[str, Any]]
    """Each customer's state and response."""


class PortfolioModelResult(Result):
    """What the fit found."""


def check_options(options: PortfolioOptions, layout: Layout) -> None:
    """Refuse options that name columns which the panel lacks."""
