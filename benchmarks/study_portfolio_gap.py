"""The decomposition's gap to the joint optimum: `python -m benchmarks.study_portfolio_gap`.

Prints the table in `docs/portfolio.md`. The joint problem is solved by brute force, on 25 states, 25 efforts
and 13 prices or mass spends for two customers, and on 13 states, 9 efforts and 13 prices for three. The
decomposition is given the same efforts as a menu, and 2,000 paths.
"""

import numpy as np

from tests.portfolio.solve_joint import joint_case, joint_optimum
from tests.portfolio.solve_support import outcome_of

CASES = {
    "Price, paid on next sales": {"price": "next"},
    "Price, paid on current sales": {"price": "current"},
    "Budget": {"budget": 12},
    "Price and budget": {"price": "next", "budget": 12},
    "Mass spend and churn": {"mass": True, "churn": True},
    "Budget and churn": {"budget": 12, "churn": True},
}
GRIDS = {2: (25, np.arange(25.0)), 3: (13, np.array([0.0, 1, 2, 4, 6, 8, 12, 18, 24]))}


def gap(count: int, case: dict) -> float:
    parameters, settings = joint_case(count, **case)
    states, efforts = GRIDS[count]
    settings |= {"effort": {"menu": efforts.tolist()}, "simulation": {"paths": 2000}}
    found = outcome_of(parameters, settings).result
    assert found.converged, case
    return 1 - found.total_value / joint_optimum(parameters, settings, states, efforts, 13)


if __name__ == "__main__":
    print("| Problem | 2 customers | 3 customers |\n|---|---|---|")
    for name, case in CASES.items():
        print(f"| {name} | {gap(2, case):.2%} | {gap(3, case):.2%} |", flush=True)
