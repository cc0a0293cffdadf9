"""How far a scheduled refit may stray from what is live, and how far it did."""

from pydantic import Field

from app.vocabulary.schema import Schema


class Tolerance(Schema):
    """Under `if_checks_pass`, a refit that passes any of these is held for a person to judge."""

    coefficient_change: float = Field(0.25, ge=0, le=1e6)
    """The change in a coefficient, as a share of its live size."""
    coefficient_errors: float = Field(3, ge=0, le=1e6)
    """A coefficient's change counts only beyond this many standard errors of the difference."""
    spend_change: float = Field(0.25, ge=0, le=1e6)
    """The change in total spend, as a share of the live total."""
    large_move: float = Field(0.5, ge=0, le=1e6)
    """An amount moves a lot when it changes by this share of itself, or of the mean if that is larger."""
    share_moved: float = Field(0.25, ge=0, le=1)
    """The share of decisions that may move a lot."""


class Change(Schema):
    name: str
    """What changed."""
    live: float
    """Its value in the live scenario or model."""
    refit: float
    """Its value in the refit."""
    at_odds: bool
    """The change is beyond the tolerance."""


class Changes(Schema):
    """A refit beside what was live."""

    against: str
    """The scenario that was live."""
    coefficients: list[Change]
    """The coefficients that both models have; of very many, those at odds come first."""
    spend: Change | None
    """Total spend per period; null for an engine that commits none."""
    decisions_compared: int
    """How many decisions both scenarios make."""
    share_moved: float | None
    """The share of those that move a lot; null if there are none."""
