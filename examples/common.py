"""What the examples share: their command line, and how they print a result."""

import argparse
import os
from pathlib import Path

from outlay import Client, Model, Scenario


def file_and_client(description: str) -> tuple[Path, Client]:
    """Read `FILE --url URL`. The key, if the service needs one, comes from OUTLAY_KEY."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", type=Path)
    parser.add_argument("--url", default="http://127.0.0.1:8000")
    asked = parser.parse_args()
    return asked.file, Client(asked.url, os.environ.get("OUTLAY_KEY"))


def report(title: str, work: Model | Scenario, said: Model | None = None) -> None:
    print(f"\n{title}\n  {work['result']['summary']}")
    show_doubts(work, said)


def show_doubts(work: Model | Scenario, said: Model | None = None) -> None:
    """A scenario repeats its model's, which are left out if the model is `said` already."""
    known = {check["message"] for check in said["checks"]} if said else set()
    for check in work["checks"]:
        if check["status"] != "pass" and check["message"] not in known:
            print(f"  {check['status']}: {check['message']}")
