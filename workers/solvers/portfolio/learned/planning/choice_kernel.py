"""One customer's subproblem in one direct channel, compiled.

In a period the customer earns (worth + fatigue * (stock - their stock now)) * push(amount) - price *
cost(amount), and the stock moves to carry * stock + (1 - carry) * pressure(amount). With no fatigue periods
do not interact, and the best amount for this one is the whole answer.
"""

from typing import NamedTuple

import numpy as np

from workers.solvers.numerics.arrays import Floats, inner_kernel, kernel


class Menu(NamedTuple):
    """The amounts compared, ascending from 0, and what each does."""

    amounts: Floats
    pushes: Floats
    costs: Floats
    pressures: Floats
    exact: bool
    """Only these may be chosen."""


class Memory(NamedTuple):
    carry: float
    most: float
    """Values are tabled on stocks from 0 to this, evenly spaced in their root."""
    discount: float


@inner_kernel
def _ahead(values: Floats, row: int, memory: Memory, stock: float, pressure: float) -> float:
    last = values.shape[1] - 1
    place = np.sqrt(min((memory.carry * stock + (1 - memory.carry) * pressure) / memory.most, 1.0)) * last
    cell = min(int(place), last - 1)
    return float(
        memory.discount * (values[row, cell] + (place - cell) * (values[row, cell + 1] - values[row, cell]))
    )


@kernel
def choose(
    menu: Menu, memory: Memory, price: float, worth: Floats, stock: Floats, least: Floats, most: Floats,
    values: Floats, amounts: Floats, gains: Floats,
) -> None:  # fmt: skip
    """Fill in each customer's best amount, and what it gains over their least.

    values  (customers, stocks) from `solve_values`, or (customers, 0) where periods do not interact
    """
    count = len(menu.amounts)
    earned = np.empty(count)
    for row in range(len(worth)):
        low, high = least[row], most[row]
        if high <= low:
            amounts[row], gains[row] = low, 0.0
            continue
        for option in range(count):
            earned[option] = worth[row] * menu.pushes[option] - price * menu.costs[option]
        if values.shape[1]:
            for option in range(count):
                earned[option] += _ahead(values, row, memory, stock[row], menu.pressures[option])
        first = 0 if low <= 0 else np.searchsorted(menu.amounts, low)
        last = (
            count - 1 if high >= menu.amounts[-1] else np.searchsorted(menu.amounts, high, side="right") - 1
        )
        base = _between(menu.amounts, earned, first - 1, low)
        amount, top, best = low, base, -1
        for option in range(first, last + 1):
            if earned[option] > top:
                amount, top, best = menu.amounts[option], earned[option], option
        if not menu.exact:
            at_most = _between(menu.amounts, earned, last, high) if last + 1 < count else -np.inf
            if at_most > top:
                amount, top = high, at_most
            elif best > first and best > 1 and best < last:
                amount = _summit(menu.amounts, earned, best)
        amounts[row], gains[row] = amount, top - base


@inner_kernel
def _between(amounts: Floats, earned: Floats, cell: int, amount: float) -> float:
    if cell < 0:
        return float(earned[0])
    share = (amount - amounts[cell]) / (amounts[cell + 1] - amounts[cell])
    return float(earned[cell] + share * (earned[cell + 1] - earned[cell]))


@inner_kernel
def _summit(amounts: Floats, earned: Floats, best: int) -> float:
    """Of the parabola through the best option and its neighbours."""
    left, right = amounts[best] - amounts[best - 1], amounts[best + 1] - amounts[best]
    rise, fall = (earned[best] - earned[best - 1]) / left, (earned[best] - earned[best + 1]) / right
    return float(amounts[best] - left / 2 + (left + right) / 2 * rise / (rise + fall))


@kernel
def solve_values(
    menu: Menu, memory: Memory, price: float, worth: Floats, fatigue: Floats, stock: Floats, least: Floats,
    most: Floats, sweeps: int, values: Floats,
) -> None:  # fmt: skip
    """Fill `values` (customers, stocks), relative to a stock of 0, by relative value iteration.

    Half steps make it settle where the best policy is a cycle of contact and rest.
    """
    stocks = values.shape[1]
    updated = np.empty(stocks)
    for row in range(len(worth)):
        values[row] = 0
        for _ in range(sweeps):
            for node in range(stocks):
                level, top = memory.most * (node / (stocks - 1)) ** 2, -np.inf
                here = worth[row] + fatigue[row] * (level - stock[row])
                for option in range(len(menu.amounts)):
                    if least[row] <= menu.amounts[option] <= most[row]:
                        earned = here * menu.pushes[option] - price * menu.costs[option]
                        top = max(top, earned + _ahead(values, row, memory, level, menu.pressures[option]))
                updated[node] = top if top > -np.inf else 0.0
            change, size = 0.0, 0.0
            for node in range(stocks):
                step = 0.7 * (updated[node] - updated[0] - values[row, node])
                values[row, node] += step
                change, size = max(change, abs(step)), max(size, abs(values[row, node]))
            if change <= 1e-3 * size:
                break
