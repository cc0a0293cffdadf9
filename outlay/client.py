"""The client whose calls block."""

import time
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import httpx

from .blocking import blocking, iterating
from .connection import BLOCK_BYTES, Connection
from .replies import Json
from .routes import Routes

if TYPE_CHECKING:
    from typing_extensions import Self

T = TypeVar("T")


class Client(Connection):
    """Calls a running service, waits for its jobs, and retries safely."""

    http: httpx.Client

    get = blocking(Routes.get)
    post = blocking(Routes.post)
    request = blocking(Routes.request)
    download = blocking(Routes.download)
    upload = blocking(Routes.upload)
    join = blocking(Routes.join)
    rows = blocking(Routes.rows)
    engines = blocking(Routes.engines)
    fit = blocking(Routes.fit)
    supply = blocking(Routes.supply)
    suggested_settings = blocking(Routes.suggested_settings)
    solve = blocking(Routes.solve)
    decisions = blocking(Routes.decisions)
    save_decisions = blocking(Routes.save_decisions)
    table = blocking(Routes.table)
    headline = blocking(Routes.headline)
    report = blocking(Routes.report)
    save_report = blocking(Routes.save_report)
    wait = blocking(Routes.wait)
    cancel = blocking(Routes.cancel)
    publish = blocking(Routes.publish)
    withdraw = blocking(Routes.withdraw)
    policy = blocking(Routes.policy)
    policies = blocking(Routes.policies)
    suggested_shares = blocking(Routes.suggested_shares)
    assignments = blocking(Routes.assignments)
    save_assignments = blocking(Routes.save_assignments)
    readout = blocking(Routes.readout)
    schedule = blocking(Routes.schedule)
    run = blocking(Routes.run)
    runs = blocking(Routes.runs)
    pause = blocking(Routes.pause)
    resume = blocking(Routes.resume)
    read = blocking(Routes.read)
    delete = blocking(Routes.delete)
    erase = blocking(Routes.erase)
    prune = blocking(Routes.prune)
    resend = blocking(Routes.resend)
    alive = blocking(Routes.alive)
    ready = blocking(Routes.ready)
    metrics = blocking(Routes.metrics)
    _showable = blocking(Routes._showable)
    items = iterating(Routes.items)

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.http.close()

    def _open(self, **options: Any) -> httpx.Client:
        self.http = httpx.Client(**options)
        return self.http

    def _send(self, method: str, path: str, **arguments: Any) -> httpx.Response:
        if isinstance(file := arguments.get("content"), Path):
            with closing(_blocks(file)) as blocks:
                arguments["content"] = blocks
                return self.http.request(method, path, **arguments)
        return self.http.request(method, path, **arguments)

    def _receive(self, path: str, params: Json | None, file: Path) -> httpx.Response:
        with self.http.stream("GET", path, params=params) as response:
            if response.is_success:
                with file.open("wb") as output:
                    output.writelines(response.iter_bytes(BLOCK_BYTES))
            else:
                response.read()
        return response

    def _pause(self, seconds: float) -> None:
        time.sleep(seconds)

    def _compute(self, work: Callable[[], T]) -> T:
        return work()


def _blocks(path: Path) -> Generator[bytes, None, None]:
    with path.open("rb") as file:
        while block := file.read(BLOCK_BYTES):
            yield block
