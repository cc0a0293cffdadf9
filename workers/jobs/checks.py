"""Short ways to write a check."""

from collections.abc import Mapping
from typing import Literal

from app.vocabulary.schema import Check

Status = Literal["pass", "warn", "fail"]
Verdict = tuple[Status, str]


def check(name: str, status: Status, message: str) -> Check:
    """A message may open with a phrase that is also used within sentences."""
    return Check(name=name, status=status, message=message[0].upper() + message[1:])


def warn_unless(name: str, fine: bool, message: str) -> Check:
    return Check(name=name, status="pass" if fine else "warn", message=message)


def as_checks(verdicts: Mapping[str, Verdict | None]) -> list[Check]:
    """For checks that are judged in one function and named in another. None is one that does not apply."""
    return [Check(name=name, status=found[0], message=found[1]) for name, found in verdicts.items() if found]
