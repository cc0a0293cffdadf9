"""What `pricing`, `brand`, `plans` and `coupons` earn on simulated businesses.

Each business is played over HTTP with default options. A score is the true gain over the firm's habit, as a
share of an informed planner's, as the mean of seeds 200 to 204. Coverage is how often the stated 90% range
holds the true gain over seeds 200 to 249; for that, `plans` has 80 customers, and `coupons` has 150
households and tries two segments. Rows with a name are our own businesses, in
`benchmarks/*_businesses.py`; the others are the arena's. Nothing was tuned on these seeds.
`OUTLAY_ARENA_ENGINES` picks the engines to play again, and `python -m benchmarks.engines_arena` plays one
business with other figures.
"""

import os

from benchmarks.engines_arena import Games, play, service
from benchmarks.harness import Figure
from benchmarks.report import PAGE

SCORED, COVERED = range(200, 205), range(200, 250)
TARGETS = {"pricing": 0.6, "brand": 0.7, "plans": 0.85, "coupons": 0.85}
SMALLER = {
    "plans": {"customers": 80},
    "coupons": {"households": 150, "tastes": "auto", "max_segments": 2, "starts": 3},
}
OWN = {
    "pricing": ("straight_line", "shared_shelf", "new_range", "foresight"),
    "brand": ("flights", "expanding"),
    "plans": ("life_events",),
    "coupons": ("long_memory",),
}


def _score(what: str, games: Games, target: float | None = None) -> Figure:
    least, claim = min(row["score"] for row in games.rows), sum(row["claim"][1] for row in games.rows)
    measured = (
        f"{games.mean('score'):.2f} (least {least:.2f}); claimed {claim / len(games.rows):,.1f} for a true "
        f"{games.mean('truth'):,.1f}, in range {games.covered:.0%}"
    )
    return (
        Figure(what, measured, f"at least {target}", games.mean("score") >= target)
        if target
        else Figure(what, measured)
    )


def figures(url: str, engine: str):
    many = play(url, engine, COVERED, **SMALLER.get(engine, {}))
    scored = play(url, engine, SCORED) if engine in SMALLER else Games(many.rows[: len(SCORED)])
    yield _score(f"`{engine}`", scored, TARGETS[engine])
    held = f"{many.covered:.0%} of {len(many.rows)} seeds, with a mean score of {many.mean('score'):.2f}"
    yield Figure(f"`{engine}`: coverage", held, "at least 80%", many.covered >= 0.8)
    if engine == "pricing":
        yield _score(
            "`pricing`, elasticity 2", play(url, engine, SCORED, elasticity=2, cost=5.5), TARGETS[engine]
        )
    if engine == "brand":
        right = play(url, engine, SCORED, budget=4000)
        change = (
            f"{right.mean('share'):+.2%} of profit (worst {min(row['share'] for row in right.rows):+.2%})"
        )
        yield Figure("`brand`, budget already right", change, "loses under 1%", right.mean("share") > -0.01)
    if engine == "plans":
        simple = scored.mean("score_repricing_3")
        measured = f"{simple:.2f}; of those we move, {scored.mean('movers_worse_off'):.0%} pay more"
        yield Figure(
            "`plans`: re-pricing three months",
            measured,
            "no higher than ours",
            simple <= scored.mean("score"),
        )
    for name in OWN[engine]:
        yield _score(f"`{engine}`: `{name}`", play(url, f"{engine}.{name}", SCORED))


def _recorded(engine: str) -> list[Figure]:
    """An engine's rows as the page has them, so that playing one engine again keeps the others'."""
    section = PAGE.read_text().partition("<!-- engines_arena -->")[2].partition("<!-- /")[0]
    lines = [line for line in section.splitlines() if line.startswith(f"| `{engine}`")]
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    return [Figure(*row[:3], row[3] == "met" if row[3] else None) for row in cells]


def run() -> list[Figure]:
    engines = os.environ.get("OUTLAY_ARENA_ENGINES", " ".join(TARGETS)).split()
    with service() as url:
        played = {engine: list(figures(url, engine)) for engine in engines}
    return [figure for engine in TARGETS for figure in played.get(engine) or _recorded(engine)]
