"""Checks from verdicts, for engines that judge in one function and name the check in another."""

from collections.abc import Mapping
from typing import Literal

from app.vocabulary.schema import Check

Status = Literal["pass", "warn", "fail"]
Verdict = tuple[Status, str]


def as_checks(verdicts: Mapping[str, Verdict | None]) -> list[Check]:
    """None stands for a check that does not apply."""
    return [Check(name=name, status=found[0], message=found[1]) for name, found in verdicts.items() if found]
