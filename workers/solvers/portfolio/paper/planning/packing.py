"""Thin each customer's tables to the fewest states that still give them back.

Effort is read by linear interpolation, and value by a cubic through the four nearest entries.
"""

from functools import cache

import numpy as np

from workers.solvers.numerics.arrays import Arrays, Bools, Floats, Ints
from workers.solvers.portfolio.paper.planning.customers import Solved

_EFFORT_ERROR = 1e-3
"""As a share of the customer's largest effort."""
_VALUE_ERROR = 2e-4
"""As a share of the range of the customer's value."""


@cache
def _reader(entries: int, points: int, order: int) -> Floats:
    """(entries, points): interpolates a table at even points, through `order` entries at a time."""
    order = order if entries >= order else 2
    reader = np.zeros((entries, points))
    for point, place in enumerate(np.linspace(0, entries - 1, points)):
        first = min(max(int(place) + 1 - order // 2, 0), entries - order)
        used = range(first, first + order)
        for entry in used:
            reader[entry, point] = np.prod(
                [(place - other) / (entry - other) for other in used if other != entry]
            )
    return reader


def _kept(tables: Floats, errors: Floats, order: int) -> Bools:
    """Which entries to keep: every so many, as few as reproduce the rest within `errors`."""
    states = tables.shape[1]
    kept, waiting = np.ones(tables.shape, np.bool_), np.arange(len(tables))
    for stride in (step for step in range(states - 1, 1, -1) if (states - 1) % step == 0):
        thinned = np.ascontiguousarray(tables[:, ::stride])
        misses = np.abs(thinned @ _reader(thinned.shape[1], states, order) - tables).max(1) > errors
        kept[waiting[~misses]] = np.arange(states) % stride == 0
        if not misses.all():
            tables, errors, waiting = tables[misses], errors[misses], waiting[misses]
    return kept


def pack(solved: Solved, efforts: Floats, values: Floats, points: int) -> Arrays:
    """The `counts`, `entries` and `functions` of `Decisions`."""
    problem, largest = solved.problem, efforts.max(1)
    keep_effort = _kept(efforts, _EFFORT_ERROR * largest, 2)
    uncapped = largest <= problem.effort_ceiling(solved.stored_states)[:, 0]
    keep_effort[uncapped & (np.ptp(efforts, axis=1) <= _EFFORT_ERROR * largest)] = False
    keep_value = _kept(values, _VALUE_ERROR * np.ptp(values, axis=1), 4)
    states = efforts.shape[1]
    capped = np.minimum(efforts, problem.effort_ceiling(solved.nodes))
    shown = shown_nodes(states, points)
    return {
        "counts": np.stack([keep_effort.sum(1), keep_value.sum(1)], axis=1).astype(np.int16),
        "entries": np.hstack([efforts, values], dtype=np.float32)[np.hstack([keep_effort, keep_value])],
        "functions": np.stack([capped[:, shown], values[:, shown]], dtype=np.float32),
    }


def pack_lines(
    grids: Floats, states: int, stored_states: Floats, efforts: Floats, slope: float, points: int
) -> Arrays:
    """As `pack`, for a steady effort, which needs no table, and a straight value, which needs its ends."""
    nodes = grids[:, :1] + grids[:, 1:] * shown_nodes(states, points)
    functions = np.empty((2, *nodes.shape), np.float32)
    functions[0], functions[1] = efforts[:, None], slope * (nodes - stored_states[:, None])
    return {
        "counts": np.tile(np.array([0, 2], np.int16), (len(grids), 1)),
        "entries": functions[1][:, [0, -1]].ravel(),
        "functions": functions,
    }


def shown_nodes(states: int, points: int) -> Ints:
    """The nodes of a grid at which the reduced functions are reported."""
    return np.linspace(0, states - 1, min(points, states)).round().astype(np.int64)
