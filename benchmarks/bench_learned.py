"""The learned response against EconML.

Three simulated shops of 20,000 customers and 24 periods, and one of 100,000. `DynamicDML` gets the same first
stage: least squares on the columns of history that Outlay builds, for the periods that Outlay studies, with
two folds. It is also given the true curve, which Outlay has to learn. Outlay's time is the whole learned fit
from the panel, with its level, curve, differences between customers and intervals; the peer's leaves out
building its columns. Times are processor seconds on one thread. The errors are in the sales that a contact of
size 2 causes, whose truth is 7.4, 3.7 and then 0.
"""

import json
import os
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from app.engines.portfolio.options import PortfolioOptions
from benchmarks.harness import Figure, peer_python
from benchmarks.jobs import cpu_seconds
from benchmarks.portfolio_cases import LocalContext, as_panel
from workers.jobs.portfolio.demo import shop_panel
from workers.jobs.portfolio.fitting.learned import findings
from workers.jobs.portfolio.fitting.learned.ledger import Ledger
from workers.jobs.portfolio.history import read_history
from workers.solvers.numerics.threads import silent
from workers.solvers.portfolio.learned.books import summarise
from workers.solvers.portfolio.learned.estimation.targeting import known_before
from workers.solvers.portfolio.learned.estimation.walk import walk
from workers.solvers.portfolio.learned.simulate import Shop, saturating, trade

SHOP, SEEDS, TARGET = Shop(customers=20_000), (201, 202, 203), 10
PEER = """
import json, sys, time
import numpy
from econml.panel.dml import DynamicDML
from sklearn.linear_model import LinearRegression

given, started = dict(numpy.load(sys.argv[1])), time.process_time()
model = DynamicDML(model_y=LinearRegression(), model_t=LinearRegression(), cv=2, random_state=0)
model.fit(given["sales"], given["push"], W=given["history"], groups=given["customer"])
print(json.dumps({"seconds": time.process_time() - started, "lags": model.intercept_.ravel()[::-1].tolist()}))
"""


def race(shop: Shop, seed: int, python: Path) -> tuple[float, float, np.ndarray, np.ndarray]:
    """Our seconds and the peer's, then each one's error by lag."""
    panel, options = as_panel(shop_panel(shop, trade(shop, seed))), PortfolioOptions(segments=["tier"])

    def fit() -> tuple[findings.Pilot, findings.LearnedFindings]:
        pilot = findings.run_pilot(
            Ledger(read_history(panel, options), options, None), findings.PILOT_BLOCKS, silent
        )
        return pilot, findings.examine_all(pilot, LocalContext(), silent)

    seconds, (pilot, found) = cpu_seconds(fit, 2)
    response, (terms, scale) = found.model.responses[0], found.model.prospects(0, found.standing)
    ours = (
        response.effects
        @ (terms * scale).mean(axis=1)
        * response.amounts.read(response.curve, np.array([2.0]))
    )
    studied = slice(pilot.study.design.first, shop.periods)
    walks = [walk(pilot.ledger.books(block), pilot.dynamics) for block in range(pilot.ledger.blocks)]
    history = np.concatenate(
        [known_before(each, summarise(each.books.sales), studied, 12) for each in walks], axis=2
    )
    sales = np.hstack([each.books.sales[studied] for each in walks]) * found.model.unit
    push = saturating(np.hstack([each.books.effort[0, studied] for each in walks]))
    with tempfile.TemporaryDirectory() as folder:
        customer = np.repeat(np.arange(shop.customers), len(sales))
        given = {
            "sales": sales.T.ravel(),
            "push": push.T.ravel(),
            "history": history.T.reshape(len(customer), -1),
        }
        np.savez(
            path := Path(folder) / "panel.npz",
            customer=customer,
            **{name: each.astype(float) for name, each in given.items()},
        )
        peer = json.loads(subprocess.run([python, "-c", PEER, path], check=True, capture_output=True).stdout)
    truth = np.pad(shop.contacts[0].lifts, (0, len(ours) - 2)) * shop.rate * shop.basket
    return seconds, peer["seconds"], ours - truth, peer["lags"][: len(ours)] - truth


def _speed(customers: int, ours: float, theirs: float) -> Figure:
    measured = f"{ours:.1f} s against {theirs:.1f} s: {theirs / ours:.1f} times"
    return Figure(f"A fit of {customers:,}", measured, f"{TARGET} times", bool(theirs >= TARGET * ours))


def run() -> list[Figure]:
    os.environ["OUTLAY_THREADS"] = "1"
    python = peer_python("econml", "econml==0.17.1")
    ours, theirs, *errors = map(np.array, zip(*(race(SHOP, seed, python) for seed in SEEDS), strict=True))
    large = replace(SHOP, customers=100_000)
    figures = [
        _speed(SHOP.customers, ours.mean(), theirs.mean()),
        _speed(large.customers, *race(large, 204, python)[:2]),
    ]
    for what, parts in (("each lag", errors), ("their sum", [each.sum(axis=1) for each in errors])):
        own, peer = (float(np.sqrt(np.mean(each**2))) for each in parts)
        figures.append(
            Figure(
                f"Root mean squared error, {what}", f"{own:.2f} against {peer:.2f}", "no larger", own <= peer
            )
        )
    return figures
