"""Claim, heartbeat, run, commit: the one way that a job runs."""

import logging
import threading
from collections.abc import Callable

from pydantic import ValidationError

from app.broker.dispatch import Dispatcher
from app.config import logs
from app.config.settings import Settings
from app.processes.allocator import reusing_memory
from app.store import jobs
from app.store.database import OUTAGES, Database
from app.store.records import Record
from app.vocabulary.errors import OutlayError
from workers.runtime.context import Context
from workers.runtime.lease import JobStopped, Lease, Stop
from workers.solvers.errors import SolverError
from workers.workflow import erasure, fit_and_solve, readouts, schedules

log = logging.getLogger(__name__)

WORK: dict[str, Callable[[Context], fit_and_solve.Commit]] = {
    "fit": fit_and_solve.run_fit,
    "solve": fit_and_solve.run_solve,
    "refresh": schedules.run_refresh,
    "erase": erasure.run_erase,
    "readout": readouts.run_readout,
}


class Runner:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.database = Database(settings.store_url)
        self.dispatcher = Dispatcher(settings, self.database)
        self.leave = threading.Event()
        """Set it to hand the running job back to the queue."""

    def leave_soon(self) -> None:
        """Give the running job its time to drain, then hand it back."""
        timer = threading.Timer(self.settings.drain_seconds, self.leave.set)
        timer.daemon = True
        timer.start()

    def run(self, job_id: str) -> None:
        """Run the job if it is ready and no one else has it, so a message may arrive any number of times."""
        token = logs.job_id.set(job_id)
        try:
            with self.database.write() as connection:
                job = jobs.claim(connection, job_id)
            if job:
                log.info("Job started", extra={"kind": job["kind"], "attempt": job["attempts"]})
                with reusing_memory():
                    self._attempt(job)
                self.dispatcher.announce()
        except OUTAGES:
            log.warning("The database is out of reach; the job will be taken up again")
        finally:
            logs.job_id.reset(token)

    def _attempt(self, job: Record) -> None:
        with Lease(self.database, self.settings, job, self.leave) as lease:
            context = Context(self.database, self.dispatcher, self.settings, job, lease.progress)
            try:
                self._commit(context, WORK[job["kind"]](context))
            except JobStopped as stopped:
                lease.record_stop(stopped.reason)
            except OUTAGES:
                with self.database.write() as connection:
                    jobs.release(connection, job, self.settings.max_attempts)
            except Exception as error:
                with self.database.write() as connection:
                    held = jobs.finish(connection, job, "failed", _explain(error)) is not None
                if held:
                    log.info("Job failed")
                else:
                    lease.record_stop(Stop.LEASE_LOST)

    def _commit(self, context: Context, commit: fit_and_solve.Commit) -> None:
        context.progress(1, "storing")
        with self.database.write() as connection:
            cancelled = jobs.finish(connection, context.job, "succeeded")
            if cancelled is not False:
                raise JobStopped(Stop.CANCELLED if cancelled else Stop.LEASE_LOST)
            commit(connection)
        log.info("Job succeeded")


def _explain(error: Exception) -> str:
    if isinstance(error, OutlayError | SolverError):
        return str(error).replace("\0", "").strip()
    if isinstance(error, MemoryError):
        return "The worker ran out of memory. Make the problem smaller or give the worker more."
    log.exception("Unexpected error in a job", exc_info=error)
    if isinstance(error, ValidationError) and error.errors()[0]["type"] == "finite_number":
        field = ".".join(map(str, error.errors()[0]["loc"]))
        return f"The calculation overflowed in `{field}`. Check the inputs for extreme values."
    return f"Internal error ({type(error).__name__}). The worker's log has the details under this job's id."
