"""What the portfolio's plans earn in the arena.

The arena's `play` runs each business against an embedded service over HTTP: every month the history is
uploaded, fitted at default options, solved, published and obeyed. A score is the gain over the firm's habit,
as a share of what a planner who knows the business gains. The last five businesses are those of
`benchmarks/businesses.py`. Runs last 6 months, and 12 with exploration on `tipped_off`. `OUTLAY_ARENA` names
some of the rows to run alone. Seeds are 101 to 103. A score passes 1 where the informed planner's grid of
amounts is coarse, or its limits on media are narrower than the range seen.
"""

import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.businesses import ARENA, DIRECT, OWN, play
from benchmarks.harness import Figure
from tests.support.processes import deployment

FIRST_SEED = int(os.environ.get("OUTLAY_FIRST_SEED", "101"))
SEEDS = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("OUTLAY_SEEDS", "3")))
TARGETS = {
    **dict.fromkeys(DIRECT, 0.8),
    "paper": 0.97,
    "christmas": 0.7,
    "three_media": 0.85,
    "tipped_off, exploring": 0.4,
    "catalogue, exploring": None,
    **dict.fromkeys(OWN, 0.7),
    "everything": 0.8,
}
MEAN_TARGET, MOST_COST = 0.92, 0.12


def scores(url: str, row: str) -> list[float]:
    name, _, exploring = row.partition(", ")
    found = []
    for seed in SEEDS:
        business, months = replace((ARENA | OWN)[name], seed=seed), 12 if name == "tipped_off" else 6
        played = play.play(url, row.replace(", ", "-"), business, months, 0.1 if exploring else 0)
        print(seed, played, file=sys.stderr, flush=True)
        found.append(played["score"])
    return found


def run() -> list[Figure]:
    rows, means, figures = os.environ.get("OUTLAY_ARENA", ";".join(TARGETS)).split(";"), {}, []
    with tempfile.TemporaryDirectory() as folder, deployment("embedded", Path(folder)) as service:
        for row in rows:
            found, target = scores(service.url, row), TARGETS[row]
            means[row] = mean = float(np.mean(found))
            measured = f"{mean:.2f} ({', '.join(f'{each:.2f}' for each in found)})"
            figures.append(
                Figure(f"`{row}`", measured, f"{target or ''}", mean >= target if target else None)
            )
    if means.keys() >= set(DIRECT):
        mean = float(np.mean([means[name] for name in DIRECT]))
        figures.append(
            Figure("Mean of the first eight", f"{mean:.2f}", f"{MEAN_TARGET}", mean >= MEAN_TARGET)
        )
    if means.keys() >= {"catalogue", "catalogue, exploring"}:
        cost = means["catalogue"] - means["catalogue, exploring"]
        figures.append(
            Figure(
                "Cost of exploring on `catalogue`", f"{cost:.2f}", f"at most {MOST_COST}", cost <= MOST_COST
            )
        )
    return figures
