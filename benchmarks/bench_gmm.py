"""Dynamic-panel GMM against pydynpd.

Two-step system GMM with Windmeijer errors and the Hansen and AR tests, on a simulated panel of 10,000
customers and 24 periods: value on its lag, lagged effort and lagged mass spend, with lags 2 to 4 collapsed.
Each side starts from a table in memory and takes the best of three runs. That leaves out compiling, which
is done once. The whole fit adds common-shock errors, each customer's intercept, the backtest and the
checks, which pydynpd does not compute.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from app.engines.portfolio.options import PortfolioOptions
from benchmarks.harness import Figure, best_seconds, peer_python
from benchmarks.portfolio_cases import fit_simulated, stored_panel
from workers.jobs.portfolio.fitting.paper.terms import build_terms
from workers.jobs.portfolio.history import read_history
from workers.solvers.portfolio.paper.estimation import gmm
from workers.solvers.portfolio.paper.simulate import Market, simulate

MARKET = Market(customers=10_000, periods=24, mass=4)
TARGET = 30

PEER = """
import contextlib, io, json, sys, time
import numpy, pandas
from pydynpd import regression

table = pandas.read_csv(sys.argv[1])
table["le"], table["lm"] = numpy.log1p(table["effort"]), numpy.log1p(table["mass"])
command = "value L1.value L1.le L1.lm | gmm(value, 2:4) gmm(le, 2:4) iv(L1.lm) | collapse"
seconds = []
for _ in range(3):
    copy, started = table.copy(), time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        found = regression.abond(command, copy, ["customer", "period"]).models[0].regression_table
    seconds.append(time.perf_counter() - started)
print(json.dumps({"seconds": min(seconds), "figures": [*found["coefficient"], *found["std_err"]]}))
"""


def run() -> list[Figure]:
    panel, options = stored_panel(MARKET, simulate(MARKET)), PortfolioOptions(dynamics="paper")
    python = peer_python("pydynpd", "pydynpd==0.2.2", "numpy==1.26.4", "pandas==2.2.3")
    with tempfile.TemporaryDirectory() as folder:
        panel.frame.write_csv(path := Path(folder) / "panel.csv")
        peer = json.loads(subprocess.run([python, "-c", PEER, path], check=True, capture_output=True).stdout)

    def estimate() -> None:
        gmm.estimate(build_terms(read_history(panel, options), options).design, options.steps)

    alone, whole = best_seconds(estimate), best_seconds(lambda: fit_simulated(panel, options))
    found = fit_simulated(panel, options).result.coefficients
    ours = [found[name] for name in ("persistence", "effort", "mass", "constant")]
    figures = np.array([*(one.estimate for one in ours), *(one.std_error for one in ours)])
    gap = float(np.max(np.abs(figures / peer["figures"] - 1)))
    ratio = peer["seconds"] / alone
    return [
        Figure("pydynpd 0.2.2", f"{peer['seconds']:.2f} s"),
        Figure("Outlay, the same estimator", f"{alone * 1000:.0f} ms"),
        Figure("Times faster", f"{ratio:.0f}", f"at least {TARGET}", ratio >= TARGET),
        Figure(
            "Largest relative difference in a coefficient or error", f"{gap:.0e}", "under 1e-6", gap < 1e-6
        ),
        Figure("Outlay, the whole fit", f"{whole * 1000:.0f} ms"),
    ]
