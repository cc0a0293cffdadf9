"""What targeting is worth, from each owner's profit in every combination of who targets."""

from collections.abc import Mapping, Sequence
from itertools import combinations

from workers.solvers.numerics.arrays import Floats

Group = tuple[int, ...]
"""The owners who target, in rising order."""


def groups(candidates: Sequence[int]) -> list[Group]:
    """Every combination, from nobody to all."""
    return [group for size in range(len(candidates) + 1) for group in combinations(sorted(candidates), size)]


def without(group: Group, owner: int) -> Group:
    return tuple(other for other in group if other != owner)


def worth_to(owner: int, profits: Mapping[Group, Floats]) -> tuple[float, float, float]:
    """Its gain when rivals do not target, when they do, and when it has the data or else they do."""
    everyone = max(profits, key=len)
    alone, left_out = profits[(owner,)][owner], profits[without(everyone, owner)][owner]
    return alone - profits[()][owner], profits[everyone][owner] - left_out, alone - left_out


def seller_revenues(profits: Mapping[Group, Floats]) -> list[tuple[Group, float]]:
    """For every set of buyers, best first.

    An exclusive buyer who refuses sees the data go to its rivals; one of several is just left out.
    """

    def revenue(buyers: Group) -> float:
        if len(buyers) == 1:
            return worth_to(buyers[0], profits)[2]
        return float(sum(profits[buyers][buyer] - profits[without(buyers, buyer)][buyer] for buyer in buyers))

    return sorted(((buyers, revenue(buyers)) for buyers in profits if buyers), key=lambda offer: -offer[1])
