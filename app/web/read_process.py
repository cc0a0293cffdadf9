"""Read a large file in a process of its own, at low priority.

In a thread it would take turns with `/policy` for the interpreter, and running out of memory would end both.
"""

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from app.config import logs
from app.config.settings import Settings
from app.engines import engines
from app.processes.allocator import reusing_memory
from app.store import uploads  # noqa: F401  (loaded while the file is still arriving)
from app.store.database import OUTAGES, Database
from app.vocabulary.errors import OutlayError, SetupError

ResultT = TypeVar("ResultT")

_NICENESS = 10
_HUGE_PAGES = {"POLARS_THP": "1", "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}
"""They spare most page faults, where Linux offers them on request."""


class ReadProcess:
    """It serves one call. Starting takes about a second, so it can be started ahead."""

    def __init__(self, settings: Settings, *, spare_a_core: bool) -> None:
        self._settings, self._spare_a_core = settings, spare_a_core
        self._child: subprocess.Popen[bytes] | None = None

    def start(self) -> subprocess.Popen[bytes]:
        if self._child is None:
            # -P keeps a user's own `app` folder off the path.
            command = [sys.executable, "-P", "-m", "app.web.read_process"]
            self._child = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=_HUGE_PAGES | os.environ
            )
            with suppress(AttributeError, OSError):
                own = os.getpriority(os.PRIO_PROCESS, 0)
                os.setpriority(os.PRIO_PROCESS, self._child.pid, own + _NICENESS)
                # Whatever its priority, a thread that has a core keeps it until the scheduler's next tick.
                if self._spare_a_core and (cores := sorted(os.sched_getaffinity(0))[1:]):
                    os.sched_setaffinity(self._child.pid, cores)
        return self._child

    def call(self, work: Callable[[Database], ResultT]) -> ResultT:
        child, settings = self.start(), self._settings
        assert child.stdin is not None
        assert child.stdout is not None
        try:
            pickle.dump((work, settings.store_url, settings.log_level, logs.request_id.get()), child.stdin)
            child.stdin.flush()
            outcome: ResultT | Exception = pickle.load(child.stdout)
        except (BrokenPipeError, EOFError):
            raise SetupError(
                "The process that read the data was ended, most likely for lack of memory. "
                "Give the service more, or append the data in parts."
            ) from None
        finally:
            self.stop()
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def stop(self) -> None:
        if child := self._child:
            self._child = None
            with suppress(BrokenPipeError), child:
                child.kill()


def _serve() -> None:
    # The web process may be draining, and decides when this one ends.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    engines()
    try:
        work, url, level, request_id = pickle.load(sys.stdin.buffer)
    except EOFError:
        return
    threading.Thread(target=_end_with_parent, daemon=True).start()
    logs.configure(level)
    logs.request_id.set(request_id)
    try:
        outcome = work(Database(url))
    except (OutlayError, OSError, *OUTAGES) as error:
        outcome = error
    except BaseException as error:  # A panic in Polars is no `Exception`.
        logging.getLogger(__name__).exception("Unexpected error in reading a file")
        outcome = RuntimeError(type(error).__name__)
    pickle.dump(outcome, sys.stdout.buffer)
    sys.stdout.flush()


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    with reusing_memory():
        _serve()
