"""How summaries and checks write amounts and lists."""

from collections.abc import Collection


def amount(number: float) -> str:
    """Four significant digits, or whole units from 1,000 up."""
    return f"{number:,.0f}" if abs(number) >= 1_000 else f"{number:z.4g}"


def rough_amount(number: float) -> str:
    """Three significant digits, or whole units from 100 up."""
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:z.3g}"


def listed(names: Collection[str], most: int = 4) -> str:
    shown = ", ".join(list(names)[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
