"""Numbers, names and settings as people read them."""

import math
import re
from collections.abc import Iterator
from typing import Any

from app.dashboard.views.contract import Axis, Figure, Style, Value

BLANK = "\N{EN DASH}"
_MINUS = "\N{MINUS SIGN}"
_SUFFIXES = ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k"))
_PLAIN_BETWEEN = (1e-5, 1e15)
_ITEMS_LISTED = 12
_ACRONYMS = re.compile(r"\b(ar[12]?|bic|aic|gmm|l[12]|mcmc|rmse|id|dmy|mdy|ymd)\b")


def written(value: Value, style: Style = "number") -> str:
    if isinstance(value, bool):
        return "Yes" if value else "No"
    if isinstance(value, str):
        return value
    if value is None or not math.isfinite(value):
        return BLANK
    if style == "percent":
        return f"{_fixed(100 * value, 2 if 0 < abs(value) < 0.01 else 1)}%"
    size = abs(value)
    if style == "count":
        return _fixed(value, 0 if size >= 10 or size == round(size) else 1)
    if style == "money" and not 0 < size < 0.1:
        return _fixed(value, 0 if size >= 1000 else 2)
    if 0 < size < _PLAIN_BETWEEN[0]:
        return "0.00" if style == "money" else f"{value:.1e}".replace("-", _MINUS)
    digits = 3 if size < 1 else 4
    text = _fixed(value, max(digits - 1 - math.floor(math.log10(size)), 0) if size else 0)
    if "." not in text or "e" in text:
        return text
    whole, _, decimals = text.rstrip("0").partition(".")
    return f"{whole}.{decimals.ljust(2, '0')}" if style == "money" else f"{whole}.{decimals}".rstrip(".")


def signed(value: float, style: Style) -> str:
    text = written(value, style).replace("%", " points")
    return f"+{text}" if value > 0 and re.search("[1-9]", text) else text


def span(figure: Figure) -> str:
    """A figure's range, or nothing if it has none."""
    if figure.low is None or figure.high is None:
        return ""
    return f"{written(figure.low, figure.style)} to {written(figure.high, figure.style)}"


def tick_labels(ticks: list[float], style: Style) -> list[str]:
    """As short as they can be while all telling their values exactly, with one suffix between them."""
    largest = max(map(abs, ticks))
    unit, suffix = next(((unit, suffix) for unit, suffix in _SUFFIXES if largest >= 10 * unit), (1, ""))
    if style == "percent":
        unit, suffix = 0.01, "%"
    values = [tick / unit for tick in ticks]
    if not _PLAIN_BETWEEN[0] < largest < _PLAIN_BETWEEN[1] * 10:
        return [f"{tick:.4g}".replace("-", _MINUS) for tick in ticks]
    step = values[1] - values[0]
    places = next((n for n in range(12) if abs(step - round(step, n)) < step * 1e-3), 12)
    return [_fixed(value, places) + suffix if value else "0" for value in values]


def _fixed(value: float, places: int) -> str:
    text = f"{value:.2e}" if abs(value) >= _PLAIN_BETWEEN[1] else f"{value:z,.{places}f}"
    return text.replace("-", _MINUS)


def label(name: str) -> str:
    """`max_price_change` as `Max price change`."""
    words = _ACRONYMS.sub(lambda found: found[0].upper(), name.replace("_", " "))
    return words[:1].upper() + words[1:]


def axis_title(axis: Axis) -> str:
    return f"{axis.label} ({axis.unit})" if axis.unit else axis.label


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}\N{HORIZONTAL ELLIPSIS}"


def flattened(body: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
    """Options or settings as (label, value), exactly as given. What is null is left out."""
    if isinstance(body, dict):
        for name, value in body.items():
            yield from flattened(value, (*path, label(name)))
    elif isinstance(body, list) and any(isinstance(item, dict | list) for item in body):
        for position, item in enumerate(body, 1):
            if isinstance(item, dict) and isinstance(item.get("name"), str) and len(item) > 1:
                rest = {name: value for name, value in item.items() if name != "name"}
                yield from flattened(rest, (*path, item["name"]))
            else:
                yield from flattened(item, (*path, str(position)))
    elif body is not None and body != []:
        yield " / ".join(filter(None, path)), exact(body)


def exact(value: Any) -> str:
    if isinstance(value, list):
        more = f" and {len(value) - _ITEMS_LISTED:,} more" if len(value) > _ITEMS_LISTED else ""
        return "; ".join(map(exact, value[:_ITEMS_LISTED])) + more
    if isinstance(value, float):
        return f"{value:,.12g}"
    return written(value) if isinstance(value, bool | None) else str(value)
