"""What a portfolio scenario is asked for, and what it reports."""

from pydantic import Field

from app.engines.contract import Result
from app.engines.portfolio.model import PortfolioParameters
from app.schema import Schema


class PortfolioSettings(Schema):
    """What to solve for."""

    discount: float = Field(gt=0, lt=1)
    """The discount factor per period."""


class PortfolioScenarioResult(Result):
    """The plan for the coming period."""


def check_settings(settings: PortfolioSettings, parameters: PortfolioParameters | None) -> None:
    """Refuse settings that do not fit the model."""
