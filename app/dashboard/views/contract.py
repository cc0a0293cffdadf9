"""What an engine gives the dashboard: plain data, which the pages and the report draw.

Every string is shown as text, never as markup. Give numbers unrounded: the pages format them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from app.engines.contract import Json

Style = Literal["number", "money", "count", "percent"]
"""How to write a number. `percent` takes a fraction; `money` has no sign, as the currency is the panel's."""

Z95 = 1.959964
"""Standard errors on either side of an estimate, for a 95% interval."""

Value = float | str | None
Numbers = Sequence[float | None]


@dataclass(frozen=True)
class Figure:
    """One headline number, or a short text. Two scenarios are compared by figures of the same label."""

    label: str
    value: Value
    style: Style = "number"
    low: float | None = None
    high: float | None = None
    note: str = ""
    """Its unit and what the range is, such as "per period; 95% interval"."""
    draws: Sequence[float] = ()
    """The value under draws of the fit that a model's scenarios share, which gives a difference its range."""


@dataclass(frozen=True)
class Axis:
    label: str
    unit: str = ""
    """Shown in brackets after the label, such as "currency per period"."""
    style: Style = "number"


@dataclass(frozen=True)
class Line:
    """A series. None leaves a gap, and `low` with `high` draws a band."""

    name: str
    x: Sequence[float] | Sequence[str]
    """Numbers, or labels such as dates, which are spaced evenly in the order first met."""
    y: Numbers
    low: Numbers | None = None
    high: Numbers | None = None
    stroke: Literal["solid", "dashed", "points"] = "solid"
    colour_of: str | None = None
    """Take the colour of the line of this name, as a forecast does of its history."""


@dataclass(frozen=True)
class LineChart:
    """Up to eight colours are told apart."""

    title: str
    x: Axis
    y: Axis
    lines: Sequence[Line]
    caption: str = ""
    """How to read it, in a sentence."""


@dataclass(frozen=True)
class Bars:
    """A series, with one value for each category; `low` with `high` draws intervals."""

    name: str
    values: Numbers
    low: Numbers | None = None
    high: Numbers | None = None


@dataclass(frozen=True)
class BarChart:
    """Horizontal bars from zero, grouped by category."""

    title: str
    category: Axis
    value: Axis
    categories: Sequence[str]
    series: Sequence[Bars]
    caption: str = ""


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[Axis | str]
    rows: Sequence[Sequence[Value]]
    caption: str = ""
    shaded: bool = False
    """Tint each number by its size, as suits a matrix of flows."""


Block = LineChart | BarChart | Table


@dataclass(frozen=True)
class View:
    """The page adds the result's `summary` and its checks. A block with no data is left out."""

    figures: Sequence[Figure] = ()
    """Three to six. A scenario's begin with the expected gain and its range, then the recommendation."""
    blocks: Sequence[Block] = ()
    text: str = ""
    """A few plain sentences: for a customer, what they get and why."""


@dataclass(frozen=True)
class CustomerFacts:
    """What is known of one customer under one scenario. The page itself says when they are held out."""

    part: Json
    """The engine's part of `/policy`."""
    scenario: Any
    """The scenario's result."""
    model: Any
    """Its model's result."""
    scenario_rows: Callable[[str], list[Json]]
    """The customer's rows in the scenario's table of this name; none if there is no such table."""
    model_rows: Callable[[str], list[Json]]
    """Likewise for the model."""


@dataclass(frozen=True)
class Views:
    """`app/dashboard/views/<engine>.py` defines one as `VIEWS`. What it leaves out is shown generically.

    Results arrive as the engine's own Pydantic classes, from fitted and from supplied models alike.
    """

    model: Callable[[Any], View] | None = None
    scenario: Callable[[Any], View] | None = None
    customer: Callable[[CustomerFacts], View] | None = None
    suggest_settings: Callable[[Any], Json] | None = None
    """From a model's result: settings that solve as they are, with its brands, firms or plans filled in.
    They prefill the scenario form, and `outlay run` starts from them."""
    unused: Callable[[Any, Any | None], set[str]] | None = None
    """From a model's result and any scenario's: the options and settings that played no part, to hide."""
