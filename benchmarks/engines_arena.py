"""Play one business many times over HTTP: `python -m benchmarks.engines_arena NAME [KEY=VALUE...]`.

NAME is one of the arena's four, or `ENGINE.FUNCTION` from `ENGINE_businesses.py` here. A key changes the
business, or else is an option of the fit. Values are JSON.
"""

import argparse
import importlib
import importlib.util
import json
import tempfile
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import workers  # noqa: F401  (limits BLAS threads before NumPy loads)
from app.config.settings import Settings
from benchmarks.harness import SHARED
from tests.support.service import running_service


def _arena():
    spec = importlib.util.spec_from_file_location("others", SHARED / "arena/others.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@contextmanager
def service() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder, running_service(Settings(data=Path(folder))) as outlay:
        yield outlay.url


@dataclass(frozen=True)
class Games:
    rows: list[dict]

    def mean(self, name: str) -> float:
        return float(np.mean([row[name] for row in self.rows]))

    @property
    def covered(self) -> float:
        """The share of games whose stated range holds the truth, to a millionth of the money at stake."""
        held = [
            row["claim"][0] - 1e-6 * row["base"] <= row["truth"] <= row["claim"][2] + 1e-6 * row["base"]
            for row in self.rows
        ]
        return float(np.mean(held))

    @property
    def warnings(self) -> Counter:
        return Counter(warning for row in self.rows for warning in set(row["warnings"]))


def play(url: str, name: str, seeds: Iterable[int], **changes) -> Games:
    arena, (engine, _, own) = _arena(), name.partition(".")
    home = importlib.import_module(f"benchmarks.{engine}_businesses") if own else arena

    class Outlay(arena.Outlay):
        def decide(self, *asked, **options):
            self.result, decisions = super().decide(*asked, **options)
            return self.result, decisions

    rows = []
    for seed in seeds:
        outlay = Outlay(url, f"{engine}-{seed}")
        with outlay.http:
            found = getattr(home, own or engine)(outlay, np.random.default_rng(seed), **changes)
        if engine == "plans" and (band := outlay.result.get("saving_range")):  # The arena does not read it.
            found["claim"] = [band["low"], found["claim"][1], band["high"]]
        shares = {"score": found["gain"] / found["informed"], "share": found["gain"] / found["base"]}
        rows.append({**shares, **found, "warnings": outlay.warnings})
    return Games(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("changes", nargs="*")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--each", action="store_true", help="print every game")
    asked = parser.parse_intermixed_args()
    changes = {key: json.loads(value) for key, value in (pair.split("=", 1) for pair in asked.changes)}
    with service() as url:
        games = play(url, asked.name, range(asked.first, asked.first + asked.seeds), **changes)
    for row in games.rows if asked.each else ():
        print({key: np.round(value, 2).tolist() for key, value in row.items() if key != "warnings"})
    print(
        f"{asked.name} {changes}: score {games.mean('score'):.2f} "
        f"(least {min(row['score'] for row in games.rows):.2f}), gain {games.mean('share'):+.2%} of base, "
        f"claim {np.mean([row['claim'][1] for row in games.rows]):.4g} for {games.mean('truth'):.4g}, "
        f"in range {games.covered:.0%}, {time.process_time():.0f} processor s, {dict(games.warnings)}"
    )


if __name__ == "__main__":
    main()
