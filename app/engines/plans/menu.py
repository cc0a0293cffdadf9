"""A plan and a menu of plans."""

from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import Field, model_validator

from app.engines.plans.panel import MAX_AMOUNT
from app.vocabulary.schema import Name, Schema

MAX_PLANS = 30
MAX_CYCLE_DAYS = 366

Amount = Annotated[float, Field(ge=0, le=MAX_AMOUNT)]


def require_distinct(names: Iterable[str], what: str) -> None:
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise ValueError(f"The {what} {name!r} is listed {count} times. List each once.")


class PlansTopUp(Schema):
    """A pack of extra quota that may be bought at the start of a day, any number of times in a cycle."""

    quota: Amount = Field(gt=0)
    """The usage that one pack adds."""
    price: Amount
    """Money per pack."""
    probability: float = Field(1, ge=0, le=1)
    """The chance of buying one on a day that starts with the quota at or under `below`."""
    below: Amount | None = None
    """In units of usage, at most half a pack. By default 0, or 5% of a pack under a hard cap."""
    min_days_left: int = Field(1, ge=1, le=MAX_CYCLE_DAYS)
    """Nobody buys with fewer days left than this, the current one included."""

    @model_validator(mode="after")
    def _one_pack_is_enough(self) -> Self:
        if self.below is not None and self.below > self.quota / 2:
            raise ValueError("`below` may be at most half of the pack's `quota`.")
        return self


class PlansPlan(Schema):
    name: Name
    """The plan's name."""
    fee: Amount
    """Money per cycle."""
    quota: Amount | None = None
    """The usage included per cycle. Null: unlimited."""
    overage_price: Amount | None = None
    """Money per unit beyond the quota. Null: a hard cap."""
    top_up: PlansTopUp | None = None
    """Extra quota on sale during the cycle."""

    @model_validator(mode="after")
    def _top_up_can_happen(self) -> Self:
        if self.top_up and self.quota is None:
            raise ValueError("An unlimited plan cannot have a `top_up`.")
        if self.top_up and self.overage_price is None and self.top_up.below == 0:
            raise ValueError("Usage nears a hard cap without reaching it, so `top_up.below` must be above 0.")
        return self


Menu = Annotated[list[PlansPlan], Field(min_length=1, max_length=MAX_PLANS)]
