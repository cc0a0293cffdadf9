"""Axes: where a value falls on the page, and where the ticks go."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from app.dashboard.views.contract import Style
from app.dashboard.wording import shortened, tick_labels

CHARACTER_WIDTH = 6.8

_FLAT = 1e-6


@dataclass(frozen=True)
class Tick:
    at: float
    label: str


@dataclass(frozen=True)
class Domain:
    low: float
    high: float
    ticks: list[float]
    labels: list[str]


@dataclass(frozen=True)
class Scale:
    domain: Domain
    start: float
    end: float

    def __call__(self, value: float) -> float:
        share = (value - self.domain.low) / (self.domain.high - self.domain.low)
        return round(self.start + share * (self.end - self.start), 1)

    @property
    def ticks(self) -> list[Tick]:
        return [
            Tick(self(tick), text) for tick, text in zip(self.domain.ticks, self.domain.labels, strict=True)
        ]


def finite(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None and math.isfinite(value)]


def numeric_domain(values: Sequence[float], style: Style, *, tight: bool = False) -> Domain:
    """Round ticks. The axis runs out to the nearest ones, unless it is to fit the values tightly."""
    low, high = min(values), max(values)
    size = max(abs(low), abs(high))
    # A constant must look flat, not be magnified until its rounding shows.
    if high - low <= _FLAT * size or size < 1e-100:
        low, high = (low - size / 10, high + size / 10) if size >= 1e-100 else (0, 1)
    rough = (high - low) / 6
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(multiple * power for multiple in (1, 2, 5, 10) if multiple * power >= rough * 0.999)
    if high - low >= 1 and (tight or style == "count") and all(value == round(value) for value in values):
        step = max(step, 1)
    first, last = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
    ticks = [position * step for position in range(first, last + 1)]
    labels = tick_labels(ticks, style)
    if not tight:
        return Domain(ticks[0], ticks[-1], ticks, labels)
    inside = [n for n, tick in enumerate(ticks) if low - step * 1e-6 <= tick <= high + step * 1e-6]
    return Domain(low, high, [ticks[n] for n in inside], [labels[n] for n in inside])


def labelled_domain(labels: Sequence[str], width: float) -> Domain:
    """Labels at 0, 1, 2..., of which as many are written as fit."""
    short = [shortened(text, 14) for text in labels]
    room = max(int(width / (max(map(len, short)) * CHARACTER_WIDTH + 24)), 1)
    shown = range(0, len(labels), math.ceil(len(labels) / room))
    return Domain(-0.5, len(labels) - 0.5, list(shown), [short[position] for position in shown])
