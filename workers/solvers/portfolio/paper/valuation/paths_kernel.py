"""Simulate the whole portfolio, compiled: under a policy that clears the budget, or under a script."""

from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from workers.solvers.numerics.arrays import Floats, inner_kernel, kernel
from workers.solvers.portfolio.curves import amount_costing, cost_of, response_to, stay_chance
from workers.solvers.portfolio.paper.planning.problem import Mass, People, Price, Rules

CURVES_CHECKSUM = 4142707663  # Changes with `curves.py`, so that the kernels here are compiled again.

ACTIVE, SALES, DIRECT, MASS, PRICE, REVENUE, MASS_WORTH, PRICE_WORTH, MASS_BEND, CLEARING = range(
    SERIES := 10
)
"""What is recorded of each period. DIRECT is the cost of effort, MASS the amount of mass spend, and CLEARING
the log of 1 plus the price at which the period met its budget."""


class Policy(NamedTuple):
    """Tables of each control on a ladder of weights on cost. A rung is the log of a weight over the
    middle one. The last of several rungs spends the least allowed."""

    grids: Floats
    rungs: Floats
    efforts: Floats
    """(rungs, customers, states)"""
    worth: Floats
    """(customers, states): what a unit of next period's state is worth."""
    bend: Floats
    price_slopes: Floats
    """(customers,): next period's state per unit of log price."""
    mean_low: float
    mean_step: float
    mass_rungs: Floats
    masses: Floats
    """(mass rungs, mean states)"""
    prices: Floats
    tilts: Floats
    """(mean states,): the log of how much more than usual sales are worth. It moves effort's rung."""
    usual_mass_worth: float
    """Mass spend moves along its ladder as its worth departs from this. With 0, it does not."""
    free_rung: float
    """Where money has no shadow price."""


class World(NamedTuple):
    rules: Rules
    mass: Mass
    price: Price
    budget: float
    menu: Floats
    discounts: Floats


class Crowd(NamedTuple):
    """The customers, in one period of one future."""

    state: Floats
    present: Floats
    """1 or 0; or the chance of being there, where churn is not drawn."""
    cell: npt.NDArray[np.int64]
    share: Floats


@inner_kernel
def _locate(rungs: Floats, position: float) -> tuple[int, float]:
    rung = 0
    while rung < len(rungs) - 1 and rungs[rung + 1] <= position:
        rung += 1
    if rung == len(rungs) - 1 or position <= rungs[0]:
        return rung, 0.0
    return rung, (position - rungs[rung]) / (rungs[rung + 1] - rungs[rung])


@inner_kernel
def _between(table: Floats, rung: int, up: float, place: float) -> float:
    cell = min(int(place), table.shape[1] - 2)
    level = table[rung, cell] + (place - cell) * (table[rung, cell + 1] - table[rung, cell])
    if up > 0:
        level += up * (
            table[rung + 1, cell]
            + (place - cell) * (table[rung + 1, cell + 1] - table[rung + 1, cell])
            - level
        )
    return float(level)


@inner_kernel
def _ceiling(person: Any, rules: Rules, state: float) -> float:
    if rules.share == np.inf:
        return float(person.most)
    return float(max(min(person.most, rules.share * state), person.least))


@inner_kernel
def _allocate(
    people: People, world: World, policy: Policy, crowd: Crowd, position: float, efforts: Floats
) -> float:
    """Fill `efforts` from one place on the ladder, and give their cost."""
    rung, up = _locate(policy.rungs, position)
    tables, menu, total = policy.efforts, world.menu, 0.0
    for row in range(len(people)):
        cell, share, person = crowd.cell[row], crowd.share[row], people[row]
        effort = tables[rung, row, cell] + share * (tables[rung, row, cell + 1] - tables[rung, row, cell])
        if up > 0:
            left, right = tables[rung + 1, row, cell], tables[rung + 1, row, cell + 1]
            effort += up * (left + share * (right - left) - effort)
        ceiling = _ceiling(person, world.rules, crowd.state[row])
        effort = min(effort, ceiling)
        if len(menu) and person.most > person.least:
            item = 0
            while (
                item < len(menu) - 1
                and menu[item + 1] <= ceiling
                and menu[item] + menu[item + 1] < 2 * effort
            ):
                item += 1
            effort = menu[item]
        efforts[row] = effort
        total += person.weight * crowd.present[row] * cost_of(world.rules.effort, effort)
    return total


@inner_kernel
def _top_up(
    people: People, world: World, crowd: Crowd, generous: Floats, share: float, money: float, efforts: Floats
) -> None:
    """Move `share` of the way to `generous` in cost; on a menu, the whole way while `money` lasts."""
    curve = world.rules.effort
    for row in range(len(people)):
        if generous[row] != efforts[row]:
            cost = cost_of(curve, efforts[row])
            extra = cost_of(curve, generous[row]) - cost
            outlay = people[row].weight * crowd.present[row] * extra
            if len(world.menu) == 0:
                efforts[row] = amount_costing(curve, cost + share * extra)
            elif outlay <= money * (1 + 1e-12):
                efforts[row] = generous[row]
                money -= outlay


@inner_kernel
def _follow(
    people: People, world: World, policy: Policy, crowd: Crowd, rung: int, offers: Floats, record: Floats
) -> int:
    """Put this period's efforts in `offers[0]`, and its mass spend and price in `record`.

    Walks the ladder from `rung` to the two rungs between which the budget runs out, and gives the upper.
    """
    nodes, last = policy.efforts.shape[2], len(policy.rungs) - 1
    for row in range(len(people)):
        place = min(max((crowd.state[row] - policy.grids[row, 0]) / policy.grids[row, 1], 0.0), nodes - 1.0)
        cell = min(int(place), nodes - 2)
        crowd.cell[row], crowd.share[row] = cell, place - cell
        if policy.worth.shape[0]:
            count, mass = people[row].weight * crowd.present[row], people[row].mass
            worth, bend = policy.worth[row, cell], policy.bend[row, cell]
            worth += (place - cell) * (policy.worth[row, cell + 1] - worth)
            bend += (place - cell) * (policy.bend[row, cell + 1] - bend)
            record[MASS_WORTH] += count * mass * worth
            record[PRICE_WORTH] += count * policy.price_slopes[row] * worth
            record[MASS_BEND] += count * mass * mass * bend
    mean = record[SALES] / max(record[ACTIVE], 1e-200)
    place = min(max((mean - policy.mean_low) / policy.mean_step, 0.0), len(policy.tilts) - 1.0)
    cell = min(int(place), len(policy.tilts) - 2)
    prices = policy.prices[len(policy.prices) // 2]
    if abs(prices[cell + 1] - prices[cell]) > (world.price.most - world.price.least) / 4:
        # Where the price jumps, one in between would be worse than either.
        place = np.floor(place + 0.5)
    tilt = policy.tilts[cell] + (place - cell) * (policy.tilts[cell + 1] - policy.tilts[cell])
    fading = 0.0
    if policy.usual_mass_worth > 0:
        fading = -np.log(max(record[MASS_WORTH] / policy.usual_mass_worth, 1e-30))
    mass_ceiling = world.mass.most
    if world.mass.share < np.inf:
        mass_ceiling = max(min(mass_ceiling, world.mass.share * record[SALES]), world.mass.least)

    first = _locate(policy.rungs, policy.free_rung - tilt)[0]
    rung = first if world.budget == np.inf else min(max(rung, first), last)
    frugal, generous, settled = (np.nan, 0.0, 0.0, 0.0), (np.nan, 0.0, 0.0, 0.0), 0
    while True:
        position = policy.free_rung - tilt if rung == first else policy.rungs[rung]
        mass_rung, up = _locate(
            policy.mass_rungs, np.inf if rung == last > first else position + tilt + fading
        )
        mass = min(_between(policy.masses, mass_rung, up, place), mass_ceiling)
        spend = _allocate(people, world, policy, crowd, position, offers[2]) + cost_of(world.mass.curve, mass)
        offer, fits = (
            (spend, mass, _between(policy.prices, mass_rung, up, place), position),
            spend <= world.budget,
        )
        if fits or rung == last:
            frugal, settled = offer, rung
        else:
            generous = offer
        for row in range(len(people)):
            offers[0 if fits or rung == last else 1, row] = offers[2, row]
        if not (np.isnan(frugal[0]) or np.isnan(generous[0])) or rung == (first if fits else last):
            break
        rung += -1 if fits else 1
    spend, mass, price, position = frugal
    if spend < world.budget < generous[0]:
        share = (world.budget - spend) / (generous[0] - spend)
        before = cost_of(world.mass.curve, mass)
        extra = share * (cost_of(world.mass.curve, generous[1]) - before)
        _top_up(people, world, crowd, offers[1], share, world.budget - spend - extra, offers[0])
        mass = amount_costing(world.mass.curve, before + extra) if extra else mass
        price += share * (generous[2] - price)
        position += share * (generous[3] - position)
    record[CLEARING] = max(position - (policy.free_rung - tilt), 0.0) if settled > first else 0.0
    record[MASS], record[PRICE] = mass, price
    return settled


@inner_kernel
def _recite(
    people: People, world: World, crowd: Crowd, amounts: Floats, direct: float, efforts: Floats
) -> None:
    """`amounts` are the efforts; or, given a `direct` spend, the proportions in which it is split."""
    curve, menu, present, state = world.rules.effort, world.menu, crowd.present, crowd.state
    total, owed = 1e-300, 0.0
    for row in range(len(people)):
        efforts[row] = amounts[row]
        total += people[row].weight * present[row] * amounts[row]
    if np.isnan(direct):
        return
    for row in range(len(people)):
        person, due = people[row], min(direct * amounts[row] / total, 1e30)
        count, ceiling = person.weight * present[row], _ceiling(person, world.rules, state[row])
        effort = amount_costing(curve, due)
        if len(menu) and count > 0:
            # What rounding down to the menu leaves over goes to the next customer.
            owed, effort = owed + count * due, person.least
            for item in range(len(menu)):
                if effort < menu[item] <= ceiling and count * cost_of(curve, menu[item]) <= owed * (1 + 1e-9):
                    effort = menu[item]
            owed -= count * cost_of(curve, effort)
        efforts[row] = max(min(effort, ceiling), person.least)


@kernel
def run_path(
    people: People, world: World, policy: Policy, script: Floats, amounts: Floats,
    shocks: npt.NDArray[np.float32], exits: Floats, series: Floats, totals: Floats,
) -> None:  # fmt: skip
    """One future.

    script  (periods, SERIES)     MASS and PRICE, and DIRECT for `amounts`. With no rows, follow `policy`
    amounts (turns, customers)    for `_recite`, a row a period. With no rows, effort follows `policy`
    shocks  (periods, customers)  standardised noise
    exits   (customers,)          each leaves when its chance of having stayed falls to this; with no
                                  entries, it is weighted by that chance instead
    series  (periods, SERIES)     out, from zeros
    totals  (customers, 2)        out, from zeros: discounted margin and cost of effort
    """
    count, rules = len(people), world.rules
    crowd = Crowd(np.zeros(count), np.ones(count), np.zeros(count, np.int64), np.zeros(count))
    survival, offers, rung = np.ones(count), np.zeros((3, count)), len(policy.rungs) // 2
    for row in range(count):
        crowd.state[row] = people[row].state
    for period in range(len(series)):
        record, discount = series[period], world.discounts[period]
        for row in range(count):
            record[ACTIVE] += people[row].weight * crowd.present[row]
            record[SALES] += people[row].weight * crowd.present[row] * crowd.state[row]
        if len(amounts):
            _recite(people, world, crowd, amounts[period % len(amounts)], script[period, DIRECT], offers[0])
        else:
            rung = _follow(people, world, policy, crowd, rung, offers, record)
        if len(script):
            record[MASS], record[PRICE] = script[period, MASS], script[period, PRICE]
        mass_response, margin = (
            response_to(world.mass.curve, record[MASS]),
            record[PRICE] - world.price.unit_cost,
        )
        power, powered, effort, response, price = 1.0, record[PRICE], np.nan, 0.0, record[PRICE]
        direct, revenue = 0.0, 0.0
        for row in range(count):
            person, state, present = people[row], crowd.state[row], crowd.present[row]
            if present == 0:
                continue
            if person.price_power != power:
                power, powered = person.price_power, price**person.price_power
            if offers[0, row] != effort:
                effort, response = offers[0, row], response_to(rules.effort, offers[0, row])
            following = rules.persistence * state + person.intercept + person.noise_sd * shocks[period, row]
            following += (person.effort + person.effort_by_state * state) * response
            following = max(following + person.mass * mass_response + person.price * powered, rules.floor)
            crowd.state[row] = following
            if rules.churns:
                survival[row] *= stay_chance(person, state, response)
                # Chances too small to matter would slow the arithmetic as they underflow.
                stays = survival[row] > (exits[row] if len(exits) else 1e-30)
                crowd.present[row] = (1.0 if len(exits) else survival[row]) if stays else 0.0
            sold = (
                rules.discount * crowd.present[row] * following
                if world.price.paid_on_next
                else present * state
            )
            cost = present * cost_of(rules.effort, effort)
            totals[row, 0] += discount * margin * sold
            totals[row, 1] += discount * cost
            revenue += person.weight * margin * sold
            direct += person.weight * cost
        record[DIRECT], record[REVENUE] = direct, revenue
