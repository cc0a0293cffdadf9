"""The worker for a service with no broker: it polls the job table."""

import logging
import sys
import threading

from app.settings import Settings
from app.store import jobs
from app.store.database import OUTAGES
from workers.runner import Runner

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


if __name__ == "__main__":
    _stopping = threading.Event()
    threading.Thread(target=poll, args=(Runner(Settings()), _stopping), daemon=True).start()
    sys.stdin.read()
