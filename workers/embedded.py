"""The worker for a service with no broker: it polls the job table."""

import logging
import os
import signal
import sys
import threading

from app.config import logs
from app.config.settings import Settings
from app.store import jobs
from app.store.database import OUTAGES
from workers.runtime.runner import Runner
from workers.upkeep.rounds import Upkeep
from workers.warm_up.background import warming_up

POLL_SECONDS = 0.05

log = logging.getLogger(__name__)


def poll(runner: Runner, stopping: threading.Event) -> None:
    while not stopping.is_set():
        try:
            with runner.database.read() as connection:
                job_id = jobs.next_ready(connection)
        except OUTAGES:
            log.warning("The database is out of reach")
            stopping.wait(1)
            continue
        if job_id:
            runner.run(job_id)
        else:
            stopping.wait(POLL_SECONDS)


def main(supervised_as: str | None = None) -> None:
    """`supervised_as` is the name that `outlay serve` watches for; it also holds our standard input open."""
    runner, stopping = Runner(Settings()), threading.Event()
    logs.configure(runner.settings.log_level)

    def drain(*_: object) -> None:
        stopping.set()
        runner.leave_soon()

    def leave_with_the_service() -> None:
        os.read(sys.stdin.fileno(), 1)
        stopping.set()
        runner.leave.set()

    signal.signal(signal.SIGTERM, drain)
    signal.signal(signal.SIGINT, drain)
    if supervised_as:
        threading.Thread(target=leave_with_the_service, daemon=True).start()
    upkeep = Upkeep(runner, name=supervised_as)
    upkeep.start()
    try:
        with warming_up(runner.settings):
            poll(runner, stopping)
    finally:
        upkeep.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
