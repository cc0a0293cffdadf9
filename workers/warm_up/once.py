"""Warm a cache once, however many workers share it and however often they start."""

import fcntl
import hashlib
import logging
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from llvmlite import binding

SOURCES = Path(__file__).parents[1]

log = logging.getLogger(__name__)


def unless_warm(cache: Path, compile_all: Callable[[], bool]) -> bool:
    """Whether the cache is warm now. `compile_all` says if it got through."""
    mark = cache / f"outlay-warm-{fingerprint()}"
    with (cache / "outlay-warm.lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if mark.exists():
            log.info("The solvers are compiled already", extra={"cache": str(cache)})
            return True
        log.info("Compiling the solvers", extra={"cache": str(cache)})
        started = time.monotonic()
        if not compile_all():
            return False
        mark.touch()
    log.info("The solvers are compiled", extra={"seconds": round(time.monotonic() - started)})
    return True


def fingerprint() -> str:
    """Of all that would make Numba compile again."""
    processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    digest = hashlib.sha256(repr((SOURCES, sys.version_info[:2], version("numba"), processor)).encode())
    for source in sorted(SOURCES.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]
