"""What some tests need from the machine. Without it they skip with a reason; in CI they fail."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def unavailable(reason):
    if os.environ.get("OUTLAY_REQUIRE_ALL"):
        pytest.fail(reason)
    pytest.skip(reason)


def shared_folder():
    folder = ROOT / os.environ.get("OUTLAY_SHARED", "../shared")
    if not (folder / "reference").is_dir():
        unavailable("the reference data is absent: set OUTLAY_SHARED to its folder")
    return folder.resolve()
