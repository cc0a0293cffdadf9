"""`python -m workers.warm_up` is what `outlay warm-up` becomes. A worker starts it with `--attached`."""

import os
import sys
import threading

from app.config import logs
from app.config.settings import Settings
from workers.runtime import kernel_cache
from workers.warm_up import once


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _compile() -> bool:
    # Only now, so that a start with a warm cache loads neither Numba nor an engine.
    from workers.warm_up import cases, rehearsal

    return rehearsal.rehearse_all(cases.every_case())


if __name__ == "__main__":
    if "--attached" in sys.argv:
        threading.Thread(target=_end_with_parent, daemon=True).start()
    logs.configure(Settings().log_level)
    sys.exit(0 if once.unless_warm(kernel_cache.ensure_folder(), _compile) else 1)
