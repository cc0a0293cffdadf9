"""Wording that messages share."""

from typing import SupportsInt


def counted(count: SupportsInt, noun: str = "customer") -> str:
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"
