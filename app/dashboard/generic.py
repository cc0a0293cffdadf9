"""A plain view of any result, for an engine that gives none of its own."""

from app.dashboard.views.contract import Block, Figure, Table, Value, View
from app.dashboard.wording import flattened, label
from app.engines.contract import Json

_FIGURES = 6
_SHOWN_ELSEWHERE = frozenset({"summary", "scenario", "holdout"})


def generic_view(result: Json) -> View:
    """Its first numbers as figures, each list of records as a table, and the rest in one table."""
    figures: list[Figure] = []
    blocks: list[Block] = []
    rest: Json = {}
    for name, value in result.items():
        if name in _SHOWN_ELSEWHERE:
            continue
        if type(value) in (int, float, str) and len(figures) < _FIGURES:
            figures.append(Figure(label(name), value))
        elif _are_records(value):
            blocks.append(records_table(label(name), value))
        elif isinstance(value, dict) and _are_records(list(value.values())):
            blocks.append(records_table(label(name), [{"name": key, **row} for key, row in value.items()]))
        else:
            rest[name] = value
    return View(figures, [*blocks, Table("Details", ["Item", "Value"], list(flattened(rest)))])


def records_table(title: str, records: list[Json]) -> Table:
    names = list(dict.fromkeys(name for record in records for name in record))
    rows = [[_cell(record.get(name)) for name in names] for record in records]
    return Table(title, [label(name) for name in names], rows)


def _are_records(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)


def _cell(value: object) -> Value:
    if isinstance(value, int | float | str | None):
        return value
    return "; ".join(": ".join(filter(None, pair)) for pair in flattened(value))
