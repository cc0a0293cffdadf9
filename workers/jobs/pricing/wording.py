"""Phrases that the pricing checks and summaries share."""

from collections.abc import Sequence
from typing import Protocol

from app.vocabulary.schema import Check
from workers.jobs import wording
from workers.jobs.checks import check

NAMED = 3
UNLOGGED = "demand is negative or often zero, or there are too few sales at a price above zero"


class Named(Protocol):
    @property
    def firm(self) -> str: ...
    @property
    def service(self) -> str: ...


def listed(names: Sequence[str]) -> str:
    return wording.listed(names, NAMED)


def named(series: Sequence[Named]) -> str:
    return listed([f"{one.service} of {one.firm}" for one in series])


def sign_check(doubtful: Sequence[Named]) -> Check:
    if not doubtful:
        return check("sensitivity", "pass", "A higher price lowers demand in every coming period.")
    return check(
        "sensitivity",
        "warn",
        f"For {named(doubtful)}, sensitivity is zero or negative in some coming period, or may be: a higher "
        "price would not lower demand, and a plan will exploit that. Test the price before relying on it.",
    )
