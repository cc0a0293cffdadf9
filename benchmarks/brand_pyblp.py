"""Fit Nevo's cereal data with PyBLP, in PyBLP's own environment, and print the result as JSON.

Price is instrumented by its fitted value on the 20 bundled instruments, and by the square of that. The
panel is written to the file named on the command line, so that both sides fit the same numbers.
"""

import json
import sys
import time

import numpy as np
import pyblp

REPEATS = 3


def fit(data: dict[str, np.ndarray]) -> pyblp.ProblemResults:
    formulations = (pyblp.Formulation("0 + prices", absorb="C(product_ids)"), pyblp.Formulation("0 + prices"))
    problem = pyblp.Problem(formulations, data, integration=pyblp.Integration("product", 9))
    return problem.solve(
        sigma=[[10.0]], method="1s", optimization=pyblp.Optimization("l-bfgs-b", {"gtol": 1e-8})
    )


def main() -> None:
    pyblp.options.verbose = False
    rows = np.genfromtxt(
        pyblp.data.NEVO_PRODUCTS_LOCATION, delimiter=",", names=True, dtype=None, encoding="utf-8"
    )
    dummies = rows["product_ids"][:, None] == np.unique(rows["product_ids"])
    known = np.column_stack([dummies, *(rows[f"demand_instruments{n}"] for n in range(20))])
    fitted = known @ np.linalg.lstsq(known, rows["prices"], rcond=None)[0]
    data = {name: rows[name] for name in ("market_ids", "product_ids", "shares", "prices")}
    data |= {"demand_instruments0": fitted, "demand_instruments1": fitted**2}
    times = []
    for _ in range(REPEATS):
        started = time.process_time()
        results = fit(data)
        times.append(time.process_time() - started)
    np.savez(sys.argv[1], city=rows["city_ids"], quarter=rows["quarter"], **data)
    estimates = {"price_coefficient": results.beta.item(), "price_sd": results.sigma.item()}
    print(json.dumps({"seconds": min(times), **estimates}))


if __name__ == "__main__":
    main()
