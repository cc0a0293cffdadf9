"""Warm up beside a worker, in a process of its own: the compiler holds the GIL and takes much memory."""

import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from app.config.settings import Settings

_LOWEST_PRIORITY = 19

log = logging.getLogger(__name__)


@contextmanager
def warming_up(settings: Settings) -> Iterator[None]:
    """What it has compiled when the worker ends is kept, and the next start goes on from there."""
    if not settings.warm_up:
        yield
        return
    command = [sys.executable, "-P", "-m", "workers.warm_up", "--attached"]
    environment = os.environ | {"OUTLAY_THREADS": "1", "POLARS_MAX_THREADS": "1"}
    # The pipe closes if this process is killed. A group of its own keeps a terminal's Ctrl-C from it.
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, process_group=0) as child:
        with suppress(AttributeError, OSError):
            os.setpriority(os.PRIO_PROCESS, child.pid, _LOWEST_PRIORITY)
        leaving = threading.Event()
        threading.Thread(target=_report_failure, args=(child, leaving), daemon=True).start()
        try:
            yield
        finally:
            leaving.set()
            child.kill()


def _report_failure(child: subprocess.Popen[bytes], leaving: threading.Event) -> None:
    if child.wait() and not leaving.is_set():
        log.warning(
            "The warm-up failed, so jobs compile what they need", extra={"exit_code": child.returncode}
        )
