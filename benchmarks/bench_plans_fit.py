"""Plans: one fit of 30,000 days.

The paper's customer over 1,000 cycles, with the reference known, in CPU time on one thread with compilation
excluded. Ours is the whole estimate, with its start, standard errors and tests. The peer is the fastest of
`scipy.optimize.minimize`'s BFGS and L-BFGS-B, on raw parameters and on the scaling of the paper's eq. 3, that
comes within 0.01 of the best log-likelihood. It has a NumPy likelihood and numeric gradients.
"""

from functools import partial
from itertools import product

import numpy as np
from scipy.optimize import minimize

from benchmarks.harness import Figure
from benchmarks.jobs import cpu_seconds
from benchmarks.plans_likelihood import Likelihood
from workers.solvers.numerics.arrays import Floats
from workers.solvers.plans.cycles import History
from workers.solvers.plans.estimation.estimate import Method, estimate
from workers.solvers.plans.estimation.groups import Groups
from workers.solvers.plans.simulate import PAPER_HABIT, PAPER_REFERENCE, simulate_history

CYCLES = 1_000
CLOSE_ENOUGH = 0.01
TARGET = 10


def _ours(history: History) -> Floats:
    habit = estimate(Groups.separate(history), Method(reference=PAPER_REFERENCE)).habits[0]
    return habit[:5] - np.append(PAPER_REFERENCE[:4], 0)


def _peer(likelihood: Likelihood, method: str, scaled: bool) -> Floats:
    scale = np.abs(likelihood.mean_features) if scaled else np.ones(5)
    return minimize(lambda theta: likelihood(theta / scale), np.zeros(5), method=method).x / scale


def run() -> list[Figure]:
    history = simulate_history(PAPER_HABIT[None], CYCLES, np.random.default_rng(0))
    likelihood, days = Likelihood(history.days, PAPER_REFERENCE), len(history.days.usage)
    seconds, reward = cpu_seconds(partial(_ours, history), 6)
    peers = []
    for method, scaled in product(("BFGS", "L-BFGS-B"), (False, True)):
        taken, found = cpu_seconds(partial(_peer, likelihood, method, scaled), 2)
        if (shortfall := days * (likelihood(found) - likelihood(reward))) < CLOSE_ENOUGH:
            peers.append((taken, f"{method}, {'scaled' if scaled else 'raw'}", shortfall))
    peer_seconds, peer, shortfall = min(peers)
    ratio = peer_seconds / seconds
    return [
        Figure("Ours", f"{seconds * 1e3:.1f} ms"),
        Figure(f"SciPy ({peer})", f"{peer_seconds * 1e3:.0f} ms"),
        Figure("Times faster", f"{ratio:.1f}", f"at least {TARGET}", ratio >= TARGET),
        Figure("Our log-likelihood less SciPy's", f"{shortfall:.1e}", "not below 0", shortfall > -1e-6),
    ]
