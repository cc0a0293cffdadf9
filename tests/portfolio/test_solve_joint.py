"""The decomposition against the whole problem solved by brute force."""

import pytest

from tests.portfolio.solve_joint import joint_case, joint_optimum
from tests.portfolio.solve_support import outcome_of

MENU = [0, 2, 4, 8, 12, 24]


@pytest.mark.parametrize(
    ("count", "case"),
    [
        (2, {"price": "next"}),
        (2, {"price": "current"}),
        (2, {"budget": 12}),
        (2, {"price": "next", "budget": 12}),
        (2, {"mass": True, "churn": True}),
        (2, {"budget": 12, "churn": True}),
        (3, {"price": "next"}),
        (3, {"budget": 12}),
    ],
    ids=str,
)
def test_the_gap_is_under_one_percent(count, case):
    parameters, settings = joint_case(count, **case)
    best = joint_optimum(parameters, settings, 17 if count == 2 else 13, MENU, 10 if count == 2 else 7)

    found = outcome_of(
        parameters, settings | {"effort": {"menu": MENU}, "simulation": {"paths": 1000}}
    ).result

    assert found.converged
    assert found.total_value == pytest.approx(best, rel=0.01)
    if found.budget and "price" not in case:
        assert best < found.budget.upper_bound * 1.001
        assert found.budget.optimality_gap < 0.05
