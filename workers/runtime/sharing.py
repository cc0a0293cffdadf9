"""Split a job's independent parts between workers.

The job's own worker computes parts too, and redoes any that another is slow to deliver. So a job never
waits for a free worker, and loses only time when one dies.
"""

import io
import secrets
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from app.broker.dispatch import RUN_PARTS, Dispatcher
from app.store import job_pieces, workers
from app.store.database import Database
from workers.jobs import engine_jobs
from workers.solvers.numerics.arrays import Arrays
from workers.solvers.numerics.threads import together

ResultT = TypeVar("ResultT")

_POLL_SECONDS = 0.02
_PATIENCE = 2  # times the longest that a part, or its own work, took here


def map_parts(
    database: Database,
    dispatcher: Dispatcher,
    inputs: Sequence[Arrays],
    checkpoint: Callable[[], None],
    own_work: Callable[[], None] | None,
    *,
    engine: str,
    function: str,
    lease: str,
) -> list[Arrays]:
    """`own_work` is done here once the parts are on offer, so that the others need not wait for it."""
    seconds = [0.0]

    def timed(work: Callable[[], ResultT]) -> ResultT:
        checkpoint()
        started = time.monotonic()
        result = work()
        seconds.append(time.monotonic() - started)
        return result

    def compute(position: int) -> Arrays:
        return timed(lambda: engine_jobs(engine).parts[function](inputs[position]))

    def compute_all() -> list[Arrays]:
        return [compute(position) for position in range(len(inputs))]

    helpers = min(_other_workers(database, dispatcher), len(inputs) - (own_work is None))
    if helpers < 1:
        return together(own_work, compute_all)[1] if own_work else compute_all()

    batch, outputs = secrets.token_hex(8), dict[int, Arrays]()

    def collect(positions: range) -> list[int]:
        """Take what others have delivered of these, and give the rest."""
        if wanted := set(positions) - outputs.keys():
            with database.read() as connection:
                delivered = job_pieces.outputs(connection, batch, wanted)
            outputs.update((position, _decode(output)) for position, output in delivered.items())
        return sorted(wanted - outputs.keys())

    try:
        for position, arrays in enumerate(inputs):
            checkpoint()
            part = {"engine": engine, "function": function, "lease": lease, "input": _encode(arrays)}
            with database.write_bulk() as connection:
                job_pieces.offer(connection, batch=batch, position=position, **part)
            if position < helpers:
                dispatcher.send(RUN_PARTS, batch)
        if own_work:
            timed(own_work)
        while (claimed := _claim(database, batch)) is not None:
            outputs[claimed] = compute(claimed)
            # Now, while the others are busy, and not all at the end, when they would be idle.
            collect(range(claimed))
        deadline = time.monotonic() + _PATIENCE * max(seconds)
        while missing := collect(range(len(inputs))):
            if time.monotonic() > deadline:
                outputs[missing[0]] = compute(missing[0])
            else:
                checkpoint()
                time.sleep(_POLL_SECONDS)
    finally:
        with database.write_bulk() as connection:
            job_pieces.remove(connection, batch)
    return [outputs[position] for position in range(len(inputs))]


def help_with(database: Database, batch: str) -> None:
    """Compute another worker's parts until none is left."""
    while (position := _claim(database, batch)) is not None:
        with database.read() as connection:
            if (part := job_pieces.read(connection, batch, position)) is None:
                return
        output = _encode(engine_jobs(part["engine"]).parts[part["function"]](_decode(part["input"])))
        with database.write_bulk() as connection:
            job_pieces.deliver(connection, batch, position, output)


def _other_workers(database: Database, dispatcher: Dispatcher) -> int:
    if not dispatcher.has_broker:
        return 0
    with database.read() as connection:
        return workers.count_alive(connection, dispatcher.settings.lease_seconds) - 1


def _claim(database: Database, batch: str) -> int | None:
    with database.write_bulk() as connection:
        return job_pieces.claim(connection, batch)


def _encode(arrays: Arrays) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def _decode(content: bytes) -> Arrays:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return dict(arrays)
