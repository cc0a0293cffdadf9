"""What a portfolio model is asked for, and what it reports."""

from app.engines.contract import Result
from app.engines.portfolio.parameters import PortfolioParameters
from app.panels.table import Layout
from app.schema import Schema

__all__ = ["PortfolioModelResult", "PortfolioOptions", "PortfolioParameters", "check_options"]


class PortfolioOptions(Schema):
    """How to fit."""


class PortfolioModelResult(Result):
    """What the fit found."""


def check_options(options: PortfolioOptions, layout: Layout) -> None:
    """Refuse options that name columns which the panel lacks."""
