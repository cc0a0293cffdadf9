"""Fit and solve a case with no database. Numba compiles for the types that it meets in real calls."""

import io
import logging
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl
from numba.core.dispatcher import Dispatcher

from app.config.settings import Settings
from app.engines import engines
from app.panels.limits import Limits
from app.panels.reader import read_panel
from app.panels.table import Panel
from workers.jobs import engine_jobs
from workers.jobs.contract import EngineJobs, Model
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Arrays
from workers.warm_up.cases import Case

log = logging.getLogger(__name__)


def rehearse_all(cases: Iterable[Case]) -> bool:
    """Whether none met an unexpected error. The others are compiled all the same."""
    whole = True
    for case in cases:
        try:
            rehearse(case)
        except SolverError as error:
            # Such as a missing `piqp`. Another try would end the same way.
            log.warning("A solver is left uncompiled", extra={"engine": case.engine, "reason": str(error)})
        except Exception:
            log.exception("Unexpected error in compiling a solver", extra={"engine": case.engine})
            whole = False
    return whole


def rehearse(case: Case) -> None:
    engine, jobs = engines()[case.engine], engine_jobs(case.engine)
    _remove_outdated_code()
    panel, options, context = _as_uploaded(case), engine.options.model_validate(case.options), _Alone(jobs)
    fitted = jobs.fit(panel, options, context)
    model = Model(
        options=options,
        parameters=None,
        result=fitted.result,
        checks=list(fitted.checks),
        data=fitted.data,
        table=lambda name: _as_stored(fitted.tables[name]),
        panel=lambda: panel,
    )
    for settings in case.scenarios:
        for _ in jobs.solve(model, engine.settings.model_validate(settings), context).policies:
            pass


@dataclass(frozen=True)
class _Alone:
    """The `JobContext` of a job with no service around it."""

    jobs: EngineJobs

    def progress(self, fraction: float, stage: str) -> None:
        """No one is watching."""

    def panel(self, panel_id: str) -> Panel:
        raise LookupError("A case cannot name another panel.")

    def draws(self, market: str, panel: Panel) -> pl.DataFrame:
        raise LookupError("A case cannot name a market.")

    def map(
        self, part: str, inputs: Sequence[Arrays], own_work: Callable[[], None] | None = None
    ) -> list[Arrays]:
        if own_work:
            own_work()
        return [self.jobs.parts[part](arrays) for arrays in inputs]


def _as_uploaded(case: Case) -> Panel:
    with tempfile.TemporaryDirectory(prefix="outlay-") as folder:
        case.panel.write_csv(file := Path(folder, "panel.csv"))
        # The defaults, since an operator's limits are for users' files.
        limits = Limits.of(Settings.model_construct())
        reading = read_panel(file, engines()[case.engine].panel, limits=limits)
    return Panel(_as_stored(pl.concat(reading.pieces)), reading.layout, reading.warnings)


def _as_stored(table: pl.DataFrame) -> pl.DataFrame:
    table.write_parquet(stored := io.BytesIO())
    return pl.read_parquet(stored.getvalue())


def _remove_outdated_code() -> None:
    """Numba writes a kernel's index before its code. In between, a job would load an earlier release's."""
    for name, module in list(sys.modules.items()):
        for kernel in list(vars(module).values()) if name.startswith("workers.") else ():
            if isinstance(kernel, Dispatcher) and (folder := kernel.stats.cache_path):
                source = Path(kernel.py_func.__code__.co_filename)
                for code in Path(folder).glob(f"{source.stem}.*.nbc"):
                    if code.stat().st_mtime < source.stat().st_mtime:
                        code.unlink(missing_ok=True)
