"""How well each learner forecasts sensitivity: `python -m benchmarks.study_pricing_forecasts [METHOD...]`.

For six patterns and each seed, fit 120 periods and score the next 30 against the truth, one step ahead
and all at once. Scores are mean squared errors, as ratios to the reference figures in the shared folder.
"""

import argparse
import json
import sys
import time

import numpy as np

from benchmarks.harness import SHARED
from workers.solvers.pricing.estimation import sensitivity_draws
from workers.solvers.pricing.estimation.learners import learn
from workers.solvers.pricing.estimation.sensitivity import Sampling
from workers.solvers.pricing.simulate import PATTERNS, pattern_trial

FITTED, HELD_OUT = 120, 30
COLUMNS = {"auto": "pick_by_bic", "far": "far2", "ar2": "ar2_mean"}
TARGETS = {"auto": 1.15, "far": 1.3}


def score(pattern: str, method: str, seeds: int = 100, sampling: Sampling | None = None) -> dict[str, float]:
    """Both errors, the share of the truth inside the 90% band, and of fits whose chains disagree."""
    rows = []
    for seed in range(seeds):
        trial = pattern_trial(pattern, seed)
        learned = learn(trial.gap[:FITTED], trial.change[:FITTED], method, sampling or Sampling())
        truth = trial.sensitivity[FITTED:]
        forecasts = (
            learned.one_step(trial.gap[FITTED:], trial.change[FITTED:]),
            learned.outlook.mean(HELD_OUT),
        )
        others = sensitivity_draws.alternatives(trial.gap[:FITTED], trial.change[:FITTED], learned)
        paths = sensitivity_draws.paths(learned.outlook, others, HELD_OUT, 400, np.random.default_rng(seed))
        low, high = np.quantile(paths, [0.05, 0.95], axis=0)
        errors = [np.mean((forecast - truth) ** 2) for forecast in forecasts]
        unmixed = learned.mixing is not None and learned.mixing.r_hat > 1.1
        rows.append([*errors, np.mean((low <= truth) & (truth <= high)), unmixed])
    return dict(zip(("one_step", "thirty_step", "covered", "unmixed"), np.mean(rows, axis=0), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(TARGETS))
    parser.add_argument("--seeds", type=int, default=100, help="the reference figures are for 100")
    parser.add_argument("--draws", type=int, default=Sampling.draws)
    asked = parser.parse_args()
    reference = json.loads((SHARED / "reference/pricing/expected.json").read_text())["forecast_benchmark"]
    missed = False
    print("| method | pattern | one step | ratio | 30 steps | ratio | in band | R-hat > 1.1 | CPU ms |")
    for method in asked.methods:
        for pattern in PATTERNS:
            started = time.process_time()
            scores = score(pattern, method, asked.seeds, Sampling(draws=asked.draws))
            cells = [method, pattern]
            for name in ("one_step", "thirty_step"):
                ratio = scores[name] / reference[pattern][COLUMNS.get(method, method)][name]
                missed |= ratio > TARGETS.get(method, np.inf)
                cells += [f"{scores[name]:.3f}", f"{ratio:.2f}"]
            cells += [f"{scores['covered']:.0%}", f"{scores['unmixed']:.0%}"]
            cells += [f"{1000 * (time.process_time() - started) / asked.seeds:.0f}"]
            print(f"| {' | '.join(cells)} |", flush=True)
    sys.exit("A target was missed." if missed else 0)


if __name__ == "__main__":
    main()
