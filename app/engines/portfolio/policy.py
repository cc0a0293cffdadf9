"""The portfolio part of `/policy`, and the stored record that it is read from.

A record is `HEADER`, then the effort table, then the value table, both as 32-bit floats on evenly spaced
states from `low` to `high`. The value table is relative to the value at the stored state. With no effort
table, the stored decision holds at every state.
"""

import struct
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from typing import Any

from app.engines.contract import Json, Policy, PolicyPart, PolicyQuery

HEADER = struct.Struct("<7d2H")
"""state, effort, value, low, high, least effort, most effort, entries in each of the two tables"""
DEPARTED = b"d"
"""The record of a customer who has churned."""
NOT_CONTACTED = b"n"
"""The record of a customer who is not in the model and must not be contacted."""

_PAIR, _FOUR = struct.Struct("<2f"), struct.Struct("<4f")
_ENTRY_BYTES = 4


class PortfolioPolicyPart(PolicyPart):
    """What to spend on one customer in the coming period."""

    state: float
    """The state that the answer is for: the one asked, or else the last one stored."""
    effort: float
    """Direct effort on this customer."""
    value: float
    """The customer's expected discounted margin less its own effort cost, in currency."""
    mass: float | None
    """Mass spend in the coming period, for all customers together; null where the model has none."""
    price: float | None
    """The price in the coming period; null where it is not a control."""
    extrapolated: bool
    """The state is outside the range solved for, so effort is that of the nearest state inside it."""
    basis: str
    """`customer`: its own policy. `segment`: that of its segment's average customer. `departed`: it has
    churned, so it gets no effort."""


@dataclass(frozen=True, slots=True)
class Serving:
    """What all of a scenario's answers share."""

    mass: float | None
    price: float | None
    share: float | None
    menu: list[float] | None
    segments: dict[str, bytes]


def prepare(stored: Json) -> Serving:
    segments = {name: bytes.fromhex(record) for name, record in stored["segments"]}
    return Serving(stored["mass"], stored["price"], stored["share"], stored["menu"], segments)


def decide(record: bytes | None, serving: Serving, query: PolicyQuery) -> Json | None:
    if record == DEPARTED:
        return _answer(serving, (query.state or 0.0, 0.0, 0.0, False), "departed")
    if record is not None and record != NOT_CONTACTED:
        return _answer(serving, read(record, serving, query.state), "customer")
    if query.state is None or query.segment is None or query.segment not in serving.segments:
        return None
    answer = _answer(serving, read(serving.segments[query.segment], serving, query.state), "segment")
    return answer if record is None else {**answer, "effort": 0.0}


def read(record: bytes, serving: Serving, state: float | None) -> tuple[float, float, float, bool]:
    """The state, effort and value, and whether they are extrapolated."""
    stored, effort, value, low, high, least, most, efforts, values = HEADER.unpack_from(record)
    if state is None or state == stored:
        return stored, effort, value, False
    position = (state - low) / (high - low)
    inside = min(max(position, 0.0), 1.0)
    if efforts:
        effort = _interpolate(record, HEADER.size, efforts, inside)
    if serving.share is not None:
        most = max(least, min(most, serving.share * state))
    effort = min(max(effort, least), most)
    if serving.menu and most > least:
        effort = _nearest(serving.menu, effort, most)
    curve = _interpolate_cubic if values >= 4 and position == inside else _interpolate
    value += curve(record, HEADER.size + _ENTRY_BYTES * efforts, values, position)
    return state, effort, value, position != inside


def _interpolate(record: bytes, start: int, entries: int, position: float) -> float:
    place = position * (entries - 1)
    cell = min(max(int(place), 0), entries - 2)
    left, right = _PAIR.unpack_from(record, start + _ENTRY_BYTES * cell)
    return float(left + (right - left) * (place - cell))


def _interpolate_cubic(record: bytes, start: int, entries: int, position: float) -> float:
    place = position * (entries - 1)
    first = min(max(int(place) - 1, 0), entries - 4)
    a, b, c, d = _FOUR.unpack_from(record, start + _ENTRY_BYTES * first)
    t = place - first
    return float(a + t * (b - a + (t - 1) / 2 * (c - 2 * b + a + (t - 2) / 3 * (d - 3 * (c - b) - a))))


def _nearest(menu: list[float], effort: float, most: float) -> float:
    above = min(bisect_left(menu, effort), bisect_right(menu, most) - 1)
    below = max(above - 1, 0)
    return menu[below] if effort - menu[below] <= menu[above] - effort else menu[above]


def _answer(serving: Serving, found: tuple[float, float, float, bool], basis: str) -> dict[str, Any]:
    state, effort, value, extrapolated = found
    return {
        "state": state,
        "effort": effort,
        "value": value,
        "mass": serving.mass,
        "price": serving.price,
        "extrapolated": extrapolated,
        "basis": basis,
    }


POLICY = Policy(PortfolioPolicyPart, decide, prepare, withheld={"effort": 0.0})
