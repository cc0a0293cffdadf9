"""`python -m benchmarks [NAME...] [--write]` runs each `bench_NAME.py` in a process of its own.

A benchmark's docstring is its title and method, and its `run()` gives `Figure`s. `--write` puts both
in that benchmark's section of `docs/performance.md`.
"""

import argparse
import os
import sys
import tempfile
import traceback
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.harness import ROOT
from benchmarks.report import section, write

NAMES = sorted(path.stem.removeprefix("bench_") for path in (ROOT / "benchmarks").glob("bench_*.py"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(NAMES)}")
    parser.add_argument("--write", action="store_true")
    parser.add_argument(
        "--warm", action="store_true", help="keep compiled kernels; compile times mean nothing"
    )
    asked = parser.parse_args()
    if unknown := set(asked.names) - set(NAMES):
        sys.exit(f"No such benchmark: {', '.join(unknown)}")
    failed = []
    with tempfile.TemporaryDirectory() as cache:
        if not asked.warm:
            os.environ["NUMBA_CACHE_DIR"] = cache
        for name in asked.names or NAMES:
            try:
                with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                    text = pool.submit(section, name).result()
            except Exception:  # A missing peer should not cost the other benchmarks their run.
                traceback.print_exc()
                failed.append(name)
                continue
            print(text, flush=True)
            if asked.write:
                write(name, text)
    if failed:
        sys.exit(f"Not measured: {', '.join(failed)}")


if __name__ == "__main__":
    main()
