"""`python -m benchmarks.study_plans_samples`: how noisy is one customer's fit? (The paper's section 4.2.)

The paper's customer is simulated many times and fitted with the reference known. Each cell is the standard
deviation of the estimates over the true value, with the median reported standard error in brackets.
"""

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.plans.estimation.estimate import Method, estimate
from workers.solvers.plans.estimation.groups import Groups
from workers.solvers.plans.simulate import PAPER_HABIT, PAPER_REFERENCE, simulate_history

DESIGNS = ((10, 1000), (100, 400), (1000, 100))
"""Months of history, and runs."""
TRUE_REWARD = PAPER_HABIT[:5] - np.append(PAPER_REFERENCE[:4], 0)


def study(months: int, runs: int, seed: int = 0) -> tuple[Floats, Floats, Floats]:
    """For each reward parameter: the relative spread, the relative standard error and the 95% coverage."""
    history = simulate_history(np.tile(PAPER_HABIT, (runs, 1)), months, np.random.default_rng(seed))
    found = estimate(Groups.separate(history), Method(reference=PAPER_REFERENCE))
    assert found.converged.all()
    misses, errors = (found.habits - PAPER_HABIT)[:, :5], found.errors[:, :5]
    covered = np.mean(np.abs(misses) <= 1.96 * errors, axis=0)
    return misses.std(axis=0, ddof=1) / TRUE_REWARD, np.nanmedian(errors, axis=0) / TRUE_REWARD, covered


def main() -> None:
    print("| Months | Runs | mu | beta | gamma | eta | kappa | 95% intervals cover |\n" + "|---" * 8 + "|")
    for months, runs in DESIGNS:
        spread, error, covered = study(months, runs)
        cells = " | ".join(f"{one:.3f} ({other:.3f})" for one, other in zip(spread, error, strict=True))
        print(f"| {months} | {runs} | {cells} | {covered.min():.0%} to {covered.max():.0%} |", flush=True)


if __name__ == "__main__":
    main()
