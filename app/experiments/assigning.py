"""What a publication tells one customer: the plan's answer, a control group's, or a random draw.

It follows from the customer's id, the publication and the period, so `/policy` writes nothing and any past
answer can be rebuilt.
"""

from functools import cached_property
from hashlib import blake2b
from math import prod
from typing import Any

from xxhash import xxh3_64_intdigest

from app.engines.contract import Json, Policy, PolicyQuery
from app.engines.portfolio.exploration import Exploration, Lotteries, Lottery
from app.engines.portfolio.policy import Leeway, Serving, has_leeway, leeway
from app.experiments.holdout import is_held_out
from app.experiments.terms import Terms

EXPLORING_ENGINE = "portfolio"

_HASHES = 2**64
_REASONS = {
    "nothing": "In the control group, which gets no direct effort so that the plan's gain can be measured.",
    "current_practice": "In the control group: treat this customer as you would have without the plan.",
    "explored": "Drawn at random for this period, to measure what effort does.",
}


class Assigner:
    """One publication in one period. With no publication, the plan as it was solved."""

    def __init__(
        self, policy: Policy, serving: Any, scenario: str, publication: Json | None, draw: int
    ) -> None:
        self.policy, self.serving, self._scenario = policy, serving, scenario
        self.terms = Terms.of(publication or {})
        stored = publication and publication["exploration"]
        self.explorer = (
            Explorer(serving, Exploration.model_validate(stored), self.terms, draw) if stored else None
        )

    def answer(self, customer: str, record: bytes | None, query: PolicyQuery) -> Json | None:
        if (part := self.policy.decide(record, self.serving, query)) is None:
            return None
        if held_out := is_held_out(customer, self.terms.holdout, self.terms.holdout_seed):
            part = self._held_out(part)
        elif self.explorer:
            self.explorer.amend(part, customer, record, query.state)
        return {"scenario": self._scenario, "holdout": held_out, **part}

    @cached_property
    def withheld(self) -> Json:
        """What the control group gets instead, by field of the part or column of `decisions`."""
        if not isinstance(self.serving, Serving):
            return dict(self.policy.withheld)
        amount = 0.0 if self.terms.holdout_gets == "nothing" else None
        names = (
            "effort",
            "added_sales",
            "added_sales_now",
            *(channel.name for channel in self.serving.channels),
        )
        return {**self.policy.withheld, **dict.fromkeys(names, amount)}

    def _held_out(self, part: Json) -> Json:
        instead = self.withheld
        part = {name: instead.get(name, value) for name, value in part.items()}
        if isinstance(self.serving, Serving):
            part["channels"] = {name: instead.get(name, value) for name, value in part["channels"].items()}
            part["reasons"] = [_REASONS[self.terms.holdout_gets]]
            part["probability"] = self.terms.holdout if self.explorer else None
        return part


class Explorer:
    """One hash picks the customers of a period, and one more for each channel picks their amounts."""

    def __init__(self, serving: Serving, design: Exploration, terms: Terms, draw: int) -> None:
        self._serving, self._share, self._treated = serving, terms.explore, 1 - terms.holdout
        self._salt, *self._salts = (
            int.from_bytes(blake2b(f"{terms.explore_seed}:{draw}:{name}".encode(), digest_size=8).digest())
            for name in ("", *(channel.name for channel in serving.channels))
        )
        self._below = int(terms.explore * _HASHES)
        self._lotteries = list(map(Lotteries, serving.channels, design.channels))
        # Where anyone with leeway would be moved if picked, the others' chance needs no lottery.
        self._always_moves = all(own.dearer == 1 for own in design.channels) and not any(
            channel.menu and (channel.share is not None or len(set(channel.menu)) > len(own.amounts))
            for channel, own in zip(serving.channels, design.channels, strict=True)
        )
        self._unpicked = self._treated * (1 - terms.explore)

    def amend(self, part: Json, customer: str, record: bytes | None, state: float | None) -> None:
        if record is None:
            part["probability"] = self._treated
        elif self._always_moves and xxh3_64_intdigest(customer.encode(), self._salt) >= self._below:
            part["probability"] = self._unpicked if has_leeway(record, self._serving) else self._treated
        else:
            self._draw_into(part, customer, record, state)

    def lotteries(self, rooms: list[Leeway]) -> list[Lottery]:
        return list(map(Lotteries.of, self._lotteries, rooms))

    def places(self, customer: str, lotteries: list[Lottery]) -> list[int]:
        """What the customer gets, by its place in each channel's lottery."""
        if xxh3_64_intdigest(key := customer.encode(), self._salt) >= self._below:
            return [0] * len(lotteries)
        return [
            own.pick(xxh3_64_intdigest(key, salt) / _HASHES)
            for own, salt in zip(lotteries, self._salts, strict=True)
        ]

    def _draw_into(self, part: Json, customer: str, record: bytes, state: float | None) -> None:
        lotteries = self.lotteries(rooms := leeway(record, self._serving))
        places, chance, effort = self.places(customer, lotteries), self._share, 0.0
        if not any(places):
            chance *= prod([lottery.chances[0] for lottery in lotteries])
            part["probability"] = self._treated * min(1 - self._share + chance, 1.0)
            return
        for room, lottery, place in zip(rooms, lotteries, places, strict=True):
            amount = lottery.others[place - 1] if place else room.planned
            part["channels"][room.channel.name] = amount = _capped(amount, room, state)
            chance, effort = chance * lottery.chances[place], effort + amount
        part["explored"], part["probability"] = True, self._treated * chance
        part["effort"], part["reasons"] = effort, [_REASONS["explored"]]


def _capped(amount: float, room: Leeway, state: float | None) -> float:
    """A draw holds at any state, unless a cap on the share of that state forbids it."""
    channel = room.channel
    if state is None or channel.share is None or amount <= (cap := max(room.least, channel.share * state)):
        return amount
    return max((one for one in channel.menu if one <= cap), default=cap)
