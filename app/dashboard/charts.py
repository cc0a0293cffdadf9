"""Lay out a view's blocks, leaving the templates only to write them down as SVG and HTML."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, groupby, repeat, zip_longest

from app.dashboard.scales import CHARACTER_WIDTH, Scale, Tick, finite, labelled_domain, numeric_domain
from app.dashboard.views.contract import Axis, BarChart, Bars, Block, Line, LineChart, Numbers, Table, Value
from app.dashboard.wording import axis_title, written

WIDTH = 520
COLOURS = 8
SHADES = 5
MAX_ROWS = 200
MAX_CATEGORIES = 40

_LINE_HEIGHT = 290
_TOP, _RIGHT, _BOTTOM = 26, 22, 46
_BAR_GAP = 12
_LINE_SPACING = 13
_CATEGORY_LENGTH = 22
_NARROW_COLUMNS = 4


@dataclass(frozen=True)
class Cell:
    text: str
    shade: int = 0


@dataclass(frozen=True)
class Grid:
    headers: list[str]
    numeric: list[bool]
    rows: list[list[Cell]]
    left_out: int


@dataclass(frozen=True)
class Shape:
    """An SVG path. Its `role` is its CSS class."""

    role: str
    colour: int
    path: str
    hint: str = ""


@dataclass(frozen=True)
class Key:
    name: str
    colour: int
    role: str


@dataclass(frozen=True)
class Plot:
    x: Scale
    height: float
    y_ticks: list[Tick]
    x_title: str
    y_title: str
    shapes: list[Shape]
    legend: list[Key]
    horizontal: bool
    values: list[tuple[float, float, str]] = field(default_factory=list)
    width: int = WIDTH
    top: int = _TOP

    @property
    def bottom(self) -> float:
        return self.height - _BOTTOM


@dataclass(frozen=True)
class Drawing:
    """A chart with its numbers, or a table alone."""

    title: str
    caption: str
    grid: Grid
    plot: Plot | None = None

    @property
    def wide(self) -> bool:
        return not self.plot and len(self.grid.headers) > _NARROW_COLUMNS


def draw_all(blocks: Sequence[Block]) -> list[Drawing]:
    return [drawing for block in blocks if (drawing := draw(block))]


def draw(block: Block, beside: Block | None = None) -> Drawing | None:
    """None if it holds no data. A chart drawn `beside` another shares its axis of values."""
    if isinstance(block, Table):
        return Drawing(block.title, block.caption, _grid(block)) if block.rows else None
    if not (values := _values(block)):
        return None
    if isinstance(beside, LineChart | BarChart):
        values += _values(beside)
    if isinstance(block, LineChart):
        return Drawing(block.title, block.caption, _grid(_line_table(block)), _line_plot(block, values))
    caption = block.caption
    if len(block.categories) > MAX_CATEGORIES:
        caption += f" The first {MAX_CATEGORIES} of {len(block.categories):,} are drawn."
    return Drawing(block.title, caption, _grid(_bar_table(block)), _bar_plot(block, values))


def _grid(table: Table) -> Grid:
    axes = [Axis(column) if isinstance(column, str) else column for column in table.columns]
    rows = [list(row[: len(axes)]) + [None] * (len(axes) - len(row)) for row in table.rows[:MAX_ROWS]]
    largest = max((abs(size) for row in rows for size in finite(map(_number, row))), default=0)

    def cell(value: Value, axis: Axis) -> Cell:
        sizes = finite([_number(value)]) if table.shaded and largest else []
        return Cell(written(value, axis.style), math.ceil(SHADES * abs(sizes[0]) / largest) if sizes else 0)

    return Grid(
        headers=[axis_title(axis) for axis in axes],
        numeric=[any(_number(row[column]) is not None for row in rows) for column in range(len(axes))],
        rows=[list(map(cell, row, axes)) for row in rows],
        left_out=len(table.rows) - len(rows),
    )


def _number(value: Value) -> float | None:
    return None if isinstance(value, str | bool) else value


def _values(chart: LineChart | BarChart) -> list[float]:
    """All that its axis of values must hold; nothing, if it has only intervals or gaps."""
    series: Sequence[Line | Bars] = chart.lines if isinstance(chart, LineChart) else chart.series
    rows = [row for one in series for row in _rows(one) if row[0] is not None]
    return finite(value for row in rows for value in row)


def _rows(series: Line | Bars) -> list[tuple[float | None, float | None, float | None]]:
    """(value, low, high), with None for whatever is absent or not finite."""
    values = series.y[: len(series.x)] if isinstance(series, Line) else series.values

    def clean(numbers: Numbers | None) -> list[float | None]:
        return [
            None if n is None or not math.isfinite(n) else n for n in (() if numbers is None else numbers)
        ]

    return list(zip_longest(clean(values), clean(series.low), clean(series.high)))[: len(values)]


def _line_table(chart: LineChart) -> Table:
    columns: list[Axis] = []
    cells: dict[float | str, dict[int, float | None]] = {}
    for line in chart.lines:
        named = _columns(line, chart.y)
        xs: Sequence[float | str] = line.x
        for x, row in zip(xs, _rows(line), strict=False):
            cells.setdefault(x, {}).update(enumerate(row[: len(named)], len(columns)))
        columns += named
    order = list(cells) if any(isinstance(x, str) for x in cells) else sorted(cells)
    rows = [[x, *(cells[x].get(column) for column in range(len(columns)))] for x in order]
    return Table(chart.title, [chart.x, *columns], rows)


def _bar_table(chart: BarChart) -> Table:
    rows: list[list[Value]] = [[category] for category in chart.categories]
    columns = [chart.category]
    for bars in chart.series:
        named = _columns(bars, chart.value)
        columns += named
        for row, numbers in zip(rows, chain(_rows(bars), repeat((None, None, None))), strict=False):
            row.extend(numbers[: len(named)])
    return Table(chart.title, columns, rows)


def _columns(series: Line | Bars, axis: Axis) -> list[Axis]:
    suffixes = [""] if series.low is None or series.high is None else ["", ", low", ", high"]
    return [Axis(series.name + suffix, style=axis.style) for suffix in suffixes]


def _line_plot(chart: LineChart, values: list[float]) -> Plot:
    y = Scale(numeric_domain(values, chart.y.style), _LINE_HEIGHT - _BOTTOM, _TOP + 6)
    left = max(map(len, y.domain.labels)) * CHARACTER_WIDTH + 12
    xs: list[float | str] = list(dict.fromkeys(x for line in chart.lines for x in line.x))
    if any(isinstance(x, str) for x in xs):
        places: dict[float | str, float] = {x: position for position, x in enumerate(xs)}
        domain = labelled_domain([str(x) for x in xs], WIDTH - left - _RIGHT)
    else:
        places = {x: float(x) for x in xs}
        domain = numeric_domain(finite(places.values()), chart.x.style, tight=True)
    x = Scale(domain, left, WIDTH - _RIGHT)
    owners = list(dict.fromkeys(line.colour_of or line.name for line in chart.lines))
    shapes: list[Shape] = []
    legend: list[Key] = []
    for line in chart.lines:
        colour = owners.index(line.colour_of or line.name) % COLOURS
        shapes += _line_shapes(line, colour, [x(places[place]) for place in line.x], y)
        legend.append(Key(line.name, colour, line.stroke))
    shapes.sort(key=lambda shape: shape.role != "band")
    return Plot(x, _LINE_HEIGHT, y.ticks, axis_title(chart.x), axis_title(chart.y), shapes, legend, False)


def _line_shapes(line: Line, colour: int, across: list[float], y: Scale) -> Iterator[Shape]:
    rows = list(zip(across, _rows(line), strict=False))
    edges = [None if None in row else (at, *finite(row[1:])) for at, row in rows]
    for run in _runs(edges):
        outline = [f"{at},{y(low)}" for at, low, _ in run] + [f"{at},{y(high)}" for at, _, high in run[::-1]]
        if len(run) == 1 or line.stroke == "points":
            yield Shape("solid thin", colour, "".join(f"M{at},{y(low)}V{y(high)}" for at, low, high in run))
        else:
            yield Shape("band", colour, f"M{' '.join(outline)}Z")
    for run in _runs([None if row[0] is None else (at, row[0]) for at, row in rows]):
        points = [f"{at},{y(value)}" for at, value in run]
        if len(run) == 1 or line.stroke == "points":
            yield Shape("points", colour, "".join(f"M{point}h0" for point in points), line.name)
        else:
            yield Shape(line.stroke, colour, f"M{' '.join(points)}", line.name)


def _runs(points: Sequence[tuple[float, ...] | None]) -> list[list[tuple[float, ...]]]:
    """The stretches between gaps."""
    return [[point for point in run if point] for present, run in groupby(points, key=bool) if present]


def _bar_plot(chart: BarChart, values: list[float]) -> Plot:
    names = [
        textwrap.wrap(name, _CATEGORY_LENGTH, max_lines=2, placeholder="\N{HORIZONTAL ELLIPSIS}")
        for name in chart.categories[:MAX_CATEGORIES]
    ]
    style, count = chart.value.style, len(chart.series)
    thickness = 22 if count == 1 else 14
    pitch = count * (thickness + 2) + _BAR_GAP
    left = max((len(line) for lines in names for line in lines), default=0) * CHARACTER_WIDTH + 12
    room = max(len(written(value, style)) for value in values) * CHARACTER_WIDTH + 8
    x = Scale(numeric_domain([0, *values], style), left, WIDTH - max(room, _RIGHT))
    if (x.end - x.start) / len(x.ticks) < max(map(len, x.domain.labels)) * CHARACTER_WIDTH:
        x = replace(x, domain=replace(x.domain, ticks=x.domain.ticks[::2], labels=x.domain.labels[::2]))
    height = _TOP + pitch * len(names) + _BOTTOM
    shapes, labels = [Shape("zero", 0, f"M{x(0)},{_TOP}V{height - _BOTTOM}")], []
    for position, bars in enumerate(chart.series):
        for row, (value, low, high) in enumerate(_rows(bars)[: len(names)]):
            if value is None:
                continue
            top = _TOP + row * pitch + _BAR_GAP / 2 + position * (thickness + 2) + 1
            middle, text = top + thickness / 2, written(value, style)
            hint = f"{chart.categories[row]}, {bars.name}: {text}"
            if low is not None and high is not None:
                hint += f" ({written(low, style)} to {written(high, style)})"
                caps = "".join(f"M{x(end)},{middle - 4}v8" for end in (low, high))
                shapes.append(Shape("interval", 0, f"M{x(low)},{middle}H{x(high)}{caps}"))
            shapes.append(
                Shape("bar", position % COLOURS, f"M{x(0)},{top}H{x(value)}v{thickness}H{x(0)}Z", hint)
            )
            labels.append((x(max(0, value, high or 0)) + 6, middle, text))
    shapes.sort(key=lambda shape: shape.role != "bar")
    return Plot(
        x=x,
        height=height,
        y_ticks=[
            Tick(_TOP + (row + 0.5) * pitch + (number - (len(lines) - 1) / 2) * _LINE_SPACING, line)
            for row, lines in enumerate(names)
            for number, line in enumerate(lines)
        ],
        x_title=axis_title(chart.value),
        y_title=axis_title(chart.category),
        shapes=shapes,
        legend=[Key(bars.name, position % COLOURS, "bar") for position, bars in enumerate(chart.series)],
        horizontal=True,
        values=labels,
    )
