"""One module or package per engine, named after it, that defines `JOBS`."""

import importlib

from workers.jobs.contract import EngineJobs


def engine_jobs(engine: str) -> EngineJobs:
    """Import on first use, so that a worker compiles only the solvers that it runs."""
    jobs: EngineJobs = importlib.import_module(f"{__name__}.{engine}").JOBS
    return jobs
