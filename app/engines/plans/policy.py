"""The `plans` part of `/policy`.

A stored record is little-endian doubles, with NaN for null: `CUSTOMER_FIELDS`, then for each option from
the best its position in the menu and `OPTION_FIELDS`. The current plan's name follows in UTF-8.
"""

from struct import Struct
from typing import NamedTuple

from app.engines.contract import Json, Policy, PolicyPart, PolicyQuery
from app.vocabulary.schema import Schema


class PlansOption(Schema):
    """One plan for one customer, per cycle."""

    name: str
    """The plan's name."""
    expected_cost: float | None
    """The bill plus the money value of usage given up. Null for a hard cap that cuts the usage of a
    customer with no price sensitivity: see `lost_usage`."""
    expected_utility: float
    """The paper's total reward, less `eta` times the fee."""
    expected_usage: float
    """In the panel's unit."""
    expected_bill: float
    """Fee, overage and top-ups, in money."""
    overage_probability: float
    """The chance of passing the quota."""
    lost_usage: float
    """Usage given up to the overage price or the cap."""
    expected_top_ups: float
    """Packs bought."""
    expected_margin: float
    """The bill less the firm's cost of the usage, in money."""
    past_bill: float | None
    """The mean of the customer's own whole cycles re-priced on this plan, in money; null with none."""
    past_bill_low: float | None
    """The 5th percentile of those bills."""
    past_bill_high: float | None
    """The 95th percentile of those bills."""
    past_overage_share: float | None
    """The share of those cycles whose usage passed this plan's quota."""
    eta_lower: float | None
    """The least `eta` at which this plan beats the menu's dearer ones on utility; null with none."""
    eta_upper: float | None
    """The greatest `eta` at which it beats the cheaper ones; null with none."""


class PlansPart(PolicyPart):
    plan: str | None
    """The recommended plan. Null for a held-out customer."""
    current_plan: str | None
    """Their plan today, where known."""
    saving: float | None
    """Expected cost on the current plan less that on the recommended one, in money per cycle."""
    saving_low: float | None = None
    """The 5th percentile of that saving, averaged over the scenario's horizon; null with no whole cycle."""
    saving_high: float | None = None
    """Its 95th percentile."""
    saving_chance: float | None = None
    """The chance that it is above zero; null for a customer who stays."""
    offer: str | None
    """The plan that raises the firm's margin most and leaves them no worse off; null if none does."""
    offer_fee: float | None
    """That plan's fee per cycle, after any discount."""
    offer_gain: float | None
    """The margin that the offer adds, in money per cycle."""
    options: list[PlansOption]
    """Every plan of the menu, best first. Empty for a held-out customer."""


OPTION_FIELDS = tuple(PlansOption.model_fields)[1:]
CUSTOMER_FIELDS = ("saving", "offer", "offer_fee", "offer_gain", "saving_low", "saving_high", "saving_chance")
_FEWEST_FIELDS = 4
"""Scenarios that do not say how many of those they store have only the first four."""
DECIDED_FIELDS = (
    "expected_cost",
    "expected_usage",
    "expected_bill",
    "past_bill",
    "past_bill_low",
    "past_bill_high",
)
"""The recommended option's figures that `decisions` repeats."""

_OPTION_WIDTH = 1 + len(OPTION_FIELDS)


class _Menu(NamedTuple):
    names: list[str]
    own_fields: tuple[str, ...]
    numbers: Struct


def _prepare(serving: Json) -> _Menu:
    names, own = serving["plans"], CUSTOMER_FIELDS[: serving.get("customer_fields", _FEWEST_FIELDS)]
    return _Menu(names, own, Struct(f"<{len(own) + len(names) * _OPTION_WIDTH}d"))


def _decide(record: bytes | None, menu: _Menu, query: PolicyQuery) -> Json | None:
    if record is None:
        return None
    numbers = menu.numbers.unpack_from(record)
    values = [number if number == number else None for number in numbers]
    options = [
        {"name": menu.names[int(numbers[at])], **dict(zip(OPTION_FIELDS, values[at + 1 :], strict=False))}
        for at in range(len(menu.own_fields), len(values), _OPTION_WIDTH)
    ]
    own = dict(zip(menu.own_fields, values, strict=False))
    return {
        "plan": options[0]["name"],
        "current_plan": record[menu.numbers.size :].decode() or None,
        **own,
        "offer": None if own["offer"] is None else menu.names[int(own["offer"])],
        "options": options,
    }


POLICY = Policy(
    part=PlansPart,
    decide=_decide,
    prepare=_prepare,
    withheld={"plan": None, "options": [], **dict.fromkeys((*CUSTOMER_FIELDS, *DECIDED_FIELDS))},
)
