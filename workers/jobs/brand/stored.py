"""What a fitted model keeps for its scenarios, beyond its parameters."""

from typing import Literal

from app.vocabulary.schema import Schema

Lever = Literal["advertising", "promotion"]
LEVERS: tuple[Lever, Lever] = ("advertising", "promotion")


class History(Schema):
    """Inner lists are in brand order."""

    equity: list[list[float]]
    """At the start of each of the panel's latest periods, averaged over stores."""
    quarters: list[int]
    """Of those periods, from 0."""
    mean: dict[Lever, list[float]]
    """Spend over those periods."""
    highest: dict[Lever, list[float]]
    """The most that any row spent."""
    least_advertising: list[float] | None = None
    """The least that any row spent."""
    sustained: list[float] | None = None
    """The most advertising that was kept up for as long as its effect lasts."""
    unmeasured: dict[Lever, list[bool]]
    """Whether the spend varied too little for its effect to be estimated."""
    draws: dict[str, list[list[float]]]
    """The fields of the solver's `Draws`."""
