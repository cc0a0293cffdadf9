"""Give each household one option so as to gain most within a budget: a multiple-choice knapsack.

A price `nu` on spend splits the problem by household, and gives the upper bound

    sum_i max_o (gain_io - nu spend_io) + nu budget.

Bisection finds the `nu` at which the budget binds, and the rest of it is filled greedily. An assignment
falls short of the bound by at least the sum of its options' losses against their households' maxima, so only
options that lose less than the gap can improve on it. A dynamic programme over those, cheapest loss first,
proves the optimum unless it outgrows its allowance (an expanding core, as in Pisinger's algorithms).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.threads import blocks

_CELLS_AT_ONCE = 2**18
_BISECTIONS = 100
_GREEDY_PASSES = 4
_EXACT = 1e-9
_CORE_HOUSEHOLDS = 5000
_CORE_STATES = 4_000_000


@dataclass(frozen=True)
class Assignment:
    """`gap` is the most that a better assignment could add; it is 0 once the optimum is proved."""

    choice: Ints
    gap: float
    shadow_price: float


@dataclass(frozen=True)
class Knapsack:
    """Household i gains `mass[i] @ gain[:, o]` from option o, and spends `mass[i] @ spend[:, o]`.

    Option 0 gains and spends nothing. No table of households by options is ever held whole, unless
    `mass` is None: `gain` and `spend` then have a row for each household.
    """

    mass: Floats | None
    gain: Floats
    spend: Floats
    tick: Callable[[], None] = lambda: None

    @property
    def households(self) -> int:
        return len(self.gain if self.mass is None else self.mass)

    def _rows(self, table: Floats, rows: Ints | slice | int) -> Floats:
        return table[rows] if self.mass is None else self.mass[rows] @ table

    def _chosen(self, table: Floats, choice: Ints) -> Floats:
        if self.mass is None:
            return table[np.arange(len(choice)), choice]
        chosen: Floats = np.einsum("ik,ki->i", self.mass, table[:, choice])
        return chosen

    def gains(self, choice: Ints) -> Floats:
        return self._chosen(self.gain, choice)

    def spends(self, choice: Ints) -> Floats:
        return self._chosen(self.spend, choice)

    def for_everyone(self) -> Floats:
        """(2, options): the gain and spend of giving all households the same."""
        sizes = np.ones(self.households) if self.mass is None else self.mass.sum(axis=0)
        return np.array([sizes @ self.gain, sizes @ self.spend])

    def solve(self, budget: float | None) -> Assignment:
        free = self._best(0.0, np.arange(self.households))
        if budget is None or self.spends(free).sum() <= budget:
            return Assignment(free, 0.0, 0.0)
        nu, base = self._bisect(free, budget)
        if budget == 0:
            return Assignment(base, 0.0, nu)
        bound = self.gains(base).sum() + nu * (budget - self.spends(base).sum())
        choice = self._fill(base, budget)
        choice, proved = self._search_core(base, choice, nu, budget, bound)
        return Assignment(choice, 0.0 if proved else max(bound - self.gains(choice).sum(), 0.0), nu)

    def _blocks(self, count: int) -> Iterator[slice]:
        for block in blocks(count, max(1, _CELLS_AT_ONCE // self.gain.shape[1])):
            self.tick()
            yield block

    def _best(self, nu: float, rows: Ints) -> Ints:
        net = self.gain - nu * self.spend
        return np.concatenate(
            [self._rows(net, rows[block]).argmax(axis=1) for block in self._blocks(len(rows))]
        )

    def _bisect(self, free: Ints, budget: float) -> tuple[float, Ints]:
        """The price of spend, and an assignment within the budget that is best at that price."""
        paying = self.spend > 0
        low, high = 0.0, 2 * float((self.gain[paying] / self.spend[paying]).max())
        over, under = free, np.zeros_like(free)
        for _ in range(_BISECTIONS):
            if high - low <= 1e-13 * high:
                break
            # A household that chooses alike at both ends does so in between.
            middle, undecided, trial = (low + high) / 2, np.flatnonzero(over != under), under.copy()
            trial[undecided] = self._best(middle, undecided)
            if self.spends(trial).sum() <= budget:
                high, under = middle, trial
            else:
                low, over = middle, trial
        extra = np.cumsum(self.spends(over) - self.spends(under))
        return high, np.where(extra <= budget - self.spends(under).sum(), over, under)

    def _fill(self, base: Ints, budget: float) -> Ints:
        """Take affordable upgrades, those that gain most for their cost first."""
        choice = base.copy()
        for _ in range(_GREEDY_PASSES):
            spends = self.spends(choice)
            left, upgrade = budget - spends.sum(), choice.copy()
            for block in self._blocks(len(choice)):
                affordable = self._rows(self.spend, block) <= (spends[block] + left)[:, None]
                upgrade[block] = np.where(affordable, self._rows(self.gain, block), -np.inf).argmax(axis=1)
            more, dearer = self.gains(upgrade) - self.gains(choice), self.spends(upgrade) - spends
            rows = np.flatnonzero(more > 0)
            rows = rows[np.argsort(dearer[rows] / more[rows], kind="stable")]
            if not len(rows := rows[np.cumsum(dearer[rows]) <= left]):
                break
            choice[rows] = upgrade[rows]
        return choice

    def _least_losses(self, base: Ints, nu: float) -> Floats:
        """What each household gives up, at the price `nu`, by its next best option."""
        least, net = np.empty(len(base)), self.gain - nu * self.spend
        for block in self._blocks(len(base)):
            values = self._rows(net, block)
            own = np.arange(len(values)), base[block]
            best, values[own] = values[own], -np.inf
            least[block] = best - values.max(axis=1)
        return least

    def _search_core(
        self, base: Ints, best: Ints, nu: float, budget: float, bound: float
    ) -> tuple[Ints, bool]:
        """Improve on `best`, and say whether the result is proved optimal.

        A state is a whole assignment, held as its change in spend and gain from `base`.
        """
        base_gain, slack = self.gains(base).sum(), budget - self.spends(base).sum()
        record, ceiling = self.gains(best).sum() - base_gain, bound * (1 - _EXACT) - base_gain
        least = self._least_losses(base, nu)
        spend, gain = np.zeros(1), np.zeros(1)
        stages: list[_Stage] = []
        states = 0
        for row in np.argsort(least, kind="stable"):
            self.tick()
            gap = ceiling - record
            if gap <= max(least[row], 0):
                break
            costs, values = self._rows(self.spend, row), self._rows(self.gain, row)
            costs, values = costs - costs[base[row]], values - values[base[row]]
            options = np.flatnonzero(nu * costs - values < gap)
            states += len(spend) * len(options)
            if states > _CORE_STATES or len(stages) == _CORE_HOUSEHOLDS:
                return best, False
            spend, gain = (
                np.add.outer(spend, costs[options]).ravel(),
                np.add.outer(gain, values[options]).ravel(),
            )
            kept = _undominated(spend, gain, np.flatnonzero(nu * spend - gain < gap), _EXACT * 1e-4 * bound)
            spend, gain = spend[kept], gain[kept]
            stages.append(_Stage(row, kept // len(options), options[kept % len(options)]))
            richest = int(np.searchsorted(spend, slack, side="right")) - 1
            if richest >= 0 and gain[richest] > record:
                record, best = gain[richest], _trace(base, stages, richest)
        return best, True


@dataclass(frozen=True)
class _Stage:
    """For each state: the state that it grew from, and the option that the household `row` took."""

    row: int
    parent: Ints
    option: Ints


def _undominated(spend: Floats, gain: Floats, states: Ints, rounding: float) -> Ints:
    """In order of spend, the states that gain more than every cheaper one."""
    states = states[np.argsort(spend[states], kind="stable")]
    to_beat = np.concatenate([[-np.inf], np.maximum.accumulate(gain[states])[:-1]])
    kept: Ints = states[gain[states] > to_beat + rounding]
    return kept


def _trace(base: Ints, stages: list[_Stage], state: int) -> Ints:
    choice = base.copy()
    for stage in reversed(stages):
        choice[stage.row], state = stage.option[state], stage.parent[state]
    return choice
