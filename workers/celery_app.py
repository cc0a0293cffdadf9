"""The cluster's worker. Celery only hands the runner a job id; the job table decides what happens."""

import os
import signal
import sys
import threading
from contextlib import suppress
from functools import cache
from typing import Any

from celery import signals

from app.broker.connection import make_celery
from app.broker.dispatch import RUN_JOB, RUN_PARTS
from app.config import logs
from app.config.settings import Settings
from app.store.database import OUTAGES
from workers.runtime import sharing
from workers.runtime.readiness import Readiness
from workers.runtime.runner import Runner
from workers.upkeep.rounds import Upkeep
from workers.warm_up.background import warming_up

settings = Settings()
celery = make_celery(settings)
# Or Celery makes a default of its own, which reads a `celeryconfig.py` in the current folder.
celery.set_default()
celery.conf.update(
    # Polars and Numba hang or die in a forked child.
    worker_pool_start_method="spawn",
    worker_proc_alive_timeout=60,
    # A short job must not wait behind a long one while another worker is idle.
    worker_disable_prefetch=True,
    # No second limit: it would count for ever a message whose acknowledgement failed, and idle the worker.
    worker_prefetch_multiplier=0,
    worker_enable_remote_control=False,
    broker_connection_retry_on_startup=True,
    broker_connection_max_retries=None,
)


@cache
def runner() -> Runner:
    return Runner(settings)


@celery.task(name=RUN_JOB)
def run_job(job_id: str) -> None:
    # A service manager may signal every process; the default would end this one in mid-job.
    before = signal.signal(signal.SIGTERM, _drain)
    try:
        runner().run(job_id)
    finally:
        signal.signal(signal.SIGTERM, before)


@celery.task(name=RUN_PARTS)
def run_parts(batch: str) -> None:
    with suppress(*OUTAGES):
        sharing.help_with(runner().database, batch)


def _drain(*_: object) -> None:
    runner().leave_soon()


@signals.setup_logging.connect
def _log_as_json(**_: Any) -> None:
    logs.configure(settings.log_level)


@signals.worker_process_init.connect
def _prepare_child(**_: Any) -> None:
    logs.configure(settings.log_level)
    signal.signal(signal.SIGUSR2, _drain)


def main(concurrency: int) -> None:
    logs.configure(settings.log_level)
    readiness = Readiness(runner().dispatcher)
    celery.steps["consumer"].add(readiness.consumer_step())
    upkeep = Upkeep(runner(), slots=concurrency, can_work=readiness)
    worker: Any = celery.Worker(concurrency=concurrency, quiet=True, without_heartbeat=True)

    @signals.worker_shutting_down.connect
    def drain_children(**_: Any) -> None:
        for pid in worker.pool.info["processes"]:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGUSR2)

    upkeep.start()
    threading.Thread(target=readiness.watch_broker, daemon=True).start()
    try:
        with warming_up(settings):
            worker.start()
    finally:
        upkeep.stop()
    sys.exit(1 if readiness.refused else worker.exitcode)
