"""Numba refuses to import a cached kernel unless it has somewhere to write."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


def ensure_folder() -> None:
    """Where none of Numba's own places will do, use a private folder for as long as this process lives."""
    places = (
        os.environ.get("NUMBA_CACHE_DIR"),
        Path(__file__).parents[1] / "__pycache__",
        Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba"),  # noqa: PTH111
    )
    if not any(place and _is_writable(Path(place)) for place in places):
        folder = os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="outlay-kernels-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
