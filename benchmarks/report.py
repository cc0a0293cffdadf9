"""Turn a benchmark into its section of `docs/performance.md`."""

import importlib
import re

from benchmarks.harness import ROOT

PAGE = ROOT / "docs" / "performance.md"


def section(name: str) -> str:
    importlib.import_module("workers")  # Limits BLAS threads as a worker does, before NumPy loads.
    benchmark = importlib.import_module(f"benchmarks.bench_{name}")
    title, _, method = (benchmark.__doc__ or name).strip().partition("\n")
    verdicts = {True: "met", False: "**missed**", None: ""}
    rows = [
        f"| {row.what} | {row.measured} | {row.target} | {verdicts[row.met]} |" for row in benchmark.run()
    ]
    table = "\n".join(["| What | Measured | Target | |", "|---|---|---|---|", *rows])
    return f"### {title.rstrip('.')}\n\n`python -m benchmarks {name}`. {method.strip()}\n\n{table}\n"


def write(name: str, text: str) -> None:
    page, marked = PAGE.read_text(), f"<!-- {name} -->\n{text}<!-- /{name} -->\n"
    existing = re.search(f"<!-- {name} -->\n.*<!-- /{name} -->\n", page, re.DOTALL)
    PAGE.write_text(page.replace(existing[0], marked) if existing else f"{page}\n{marked}")
