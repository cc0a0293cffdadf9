"""The amounts that an explored customer may be given in a channel, and the chance of each.

Contrasts are measured on a concave curve, `log(1 + amount / unit)`. A draw teaches in proportion to its
squared contrast with the plan, and costs what the curve loses if the plan is at its best. Chances rise
steeply with the ratio of the two, and fall with the loss itself, which spares the best customers the harshest
cuts. The curve only sets chances: the draws are a valid experiment whatever the true response is.

Past assignments are rebuilt with this code, so a new rule must leave the old one for stored publications.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import exp, expm1, log, log1p

import numpy as np
import numpy.typing as npt

from app.engines.portfolio.policy import Direct, Leeway
from app.vocabulary.schema import Schema

Floats = npt.NDArray[np.float64]

# Smaller steps from the plan, as a share of the customer's whole range, would be lost in the noise. The step
# down to the least amount may be smaller, since whether to spend at all rests on it.
_LEAST_CONTRAST = 0.25
_PREFERENCE = 6
_CELLS = 64
_REMEMBERED = 4096


class ExploredChannel(Schema):
    """How one direct channel is explored."""

    name: str
    """Its column."""
    amounts: list[float]
    """What may be drawn, cut to each customer's limits: its menu, or amounts typical of the panel."""
    unit: float
    """The amount around which returns are taken to start falling."""
    dearer: float = 1
    """Below 1, draws that cost more than the plan are made this much rarer, to keep the budget."""

    @property
    def width(self) -> int:
        """The most places in a lottery: the plan's amount, the least, and these."""
        return len(self.amounts) + 2


class Exploration(Schema):
    """What exploring is expected to take in each period. It is the model's estimate."""

    customers: float
    """Customers whose effort is drawn."""
    share: float
    """Their share of those outside the control group: `explore`, less any whom limits leave no choice."""
    cost: float
    """The profit given up against the plan, in currency, with later effects."""
    spend_change: float
    """What the draws add to the plan's spend, in currency; negative if they save."""
    spend_variance: float
    """The variance of that change, which is what the draws teach by."""
    channels: list[ExploredChannel]
    """The direct channels."""


@dataclass(frozen=True, eq=False, slots=True)
class Lottery:
    """Place 0 is the plan's amount, whose chance is 0 unless the budget or limits leave no other."""

    others: tuple[float, ...]
    """The amounts at the places from 1."""
    chances: tuple[float, ...]

    def pick(self, uniform: float) -> int:
        for place, chance in enumerate(self.chances):
            if (uniform := uniform - chance) < 0:
                return place
        return max(range(len(self.chances)), key=self.chances.__getitem__)


_NO_CHOICE = Lottery((), (1.0,))


def tabled(lotteries: Sequence[Lottery], planned: Sequence[float], width: int) -> tuple[Floats, Floats]:
    """The amounts and their chances, a row for each customer, padded with 0."""
    numbers: dict[Lottery, int] = {}
    kinds = np.array([numbers.setdefault(lottery, len(numbers)) for lottery in lotteries], np.int64)
    amounts, chances = np.zeros((2, len(numbers), width))
    for row, lottery in enumerate(numbers):
        amounts[row, 1 : len(lottery.chances)], chances[row, : len(lottery.chances)] = (
            lottery.others,
            lottery.chances,
        )
    amounts = amounts[kinds]
    amounts[:, 0] = planned
    return amounts, chances[kinds]


def cost_of(channel: Direct, amount: float) -> float:
    return float(channel.cost_scale * amount**channel.cost_power)


def break_even_slope(channel: Direct, unit: float, planned: float) -> float:
    """The worth of one step along the curve, at which the planned amount would be the best."""
    at = planned or unit
    return channel.cost_power * cost_of(channel, at) / at * (unit + planned)


class Lotteries:
    """One channel's lotteries. Plans that are close share one, so that few need working out."""

    def __init__(self, channel: Direct, design: ExploredChannel) -> None:
        self._channel, self._design, self._unit = channel, design, design.unit
        self._remembered = lru_cache(_REMEMBERED)(self._lottery)
        self._allowed = lru_cache(_REMEMBERED)(self._within)

    def of(self, leeway: Leeway) -> Lottery:
        _, planned, least, most = leeway
        rungs, bottom, cell = self._allowed(least, most)
        return (
            self._remembered(rungs, round((log1p(planned / self._unit) - bottom) / cell))
            if cell
            else _NO_CHOICE
        )

    def _within(self, least: float, most: float) -> tuple[tuple[float, ...], float, float]:
        """The amounts, the height of the least on the curve, and that of one cell of their range."""
        if self._channel.menu:
            amounts = {least, *(amount for amount in self._design.amounts if least <= amount <= most)}
        else:
            amounts = {least, *(min(max(amount, least), most) for amount in self._design.amounts)}
            if len(amounts) == 1:
                amounts.add(min(most, 2 * least + self._unit))
        bottom = log1p(least / self._unit)
        return tuple(sorted(amounts)), bottom, (log1p(max(amounts) / self._unit) - bottom) / _CELLS

    def _lottery(self, rungs: tuple[float, ...], cell: int) -> Lottery:
        heights = [log1p(amount / self._unit) for amount in rungs]
        reach = heights[-1] - heights[0]
        here, step = heights[0] + reach * cell / _CELLS, _LEAST_CONTRAST * reach
        amounts, merits, is_dearer = [], [], []
        for amount, height in zip(rungs, heights, strict=True):
            if (contrast := height - here) and abs(contrast) >= (step / 4 if amount == rungs[0] else step):
                # Under a linear cost, in units of what one step along the curve is worth to this customer.
                lost = expm1(contrast) - contrast
                taught_per_loss = contrast**2 / lost if abs(contrast) > 1e-4 else 2.0
                amounts.append(amount)
                merits.append(_PREFERENCE * log(taught_per_loss) - lost * exp(here) / 2)
                is_dearer.append(contrast > 0)
        # So that a dearer draw is never the only one left by underflow, where a budget forbids it.
        weights = [exp(max(merit - max(merits), -30)) for merit in merits]
        thinned = [
            weight * self._design.dearer**dearer for weight, dearer in zip(weights, is_dearer, strict=True)
        ]
        stay = sum(weights) - sum(thinned) if all(is_dearer) else 0.0
        if not (total := stay + sum(thinned)):
            return _NO_CHOICE
        return Lottery(tuple(amounts), tuple(weight / total for weight in (stay, *thinned)))
