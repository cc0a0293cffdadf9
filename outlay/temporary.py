"""A whole service on loopback that lasts as long as its client, for `local()` and the command line."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import weakref
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

from .client import Client

_STOP_SECONDS = 30
_LOG_SHOWN = 2000
# Any of these would make it a part of the user's real service.
_NOT_INHERITED = frozenset(
    f"OUTLAY_{name}" for name in ("DATABASE_URL", "BROKER_URL", "DATA", "WEBHOOK_URLS", "ROOT_PATH")
)


class LocalClient(Client):
    _stop: "weakref.finalize[..., LocalClient]"

    def close(self) -> None:
        try:
            super().close()
        finally:
            self._stop()


def local(data: str | os.PathLike[str] | None = None, *, warm_up: bool = True, **options: Any) -> Client:
    """Start a service of your own, and give its client. Further keywords are those of `Client`.

    It stops when the client is closed or dropped, or when this process ends in any way. What it stored goes
    with it, unless `data` names a folder to keep it in. Without `warm_up`, only its jobs compile solvers.
    """
    if not find_spec("outlay_command"):
        raise ModuleNotFoundError(
            "local() needs the whole service, and only the client is installed. With Python 3.11 or later, "
            "run `pip install .` at the top of Outlay's repository. Or call a running one: Client(url)."
        )
    with ExitStack() as stack:
        client = LocalClient(_start(stack, data, warm_up), **{"reports": True, **options})
        client._stop = weakref.finalize(client, _close, stack.pop_all(), os.getpid())
    return client


def _close(stack: ExitStack, owner: int) -> None:
    # A forked child has a copy of the client, but the service is its parent's.
    if os.getpid() == owner:
        stack.close()


def _start(stack: ExitStack, data: str | os.PathLike[str] | None, warm_up: bool) -> str:
    """Give the address. `stack` gets all that is to be undone."""
    # -P keeps the user's own `app` and `workers` off the path.
    command = [sys.executable, "-P", "-m", "outlay_command", "serve-attached"]
    if data is None:
        log: IO[bytes] = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    else:
        folder = Path(data).expanduser().resolve()
        folder.mkdir(parents=True, exist_ok=True)
        log = stack.enter_context((folder / "service.log").open("w+b"))
        command += ["--data", str(folder)]
    environment = {name: value for name, value in os.environ.items() if name.upper() not in _NOT_INHERITED}
    environment["OUTLAY_DRAIN_SECONDS"] = "0"
    if not warm_up:
        environment["OUTLAY_WARM_UP"] = "false"
    pipe, made = subprocess.PIPE, list[str]()
    # In a session of its own, so that interrupting a notebook's cell does not end it.
    process = subprocess.Popen(
        command, env=environment, stdin=pipe, stdout=pipe, stderr=log, start_new_session=True
    )
    stack.callback(_stop, process, made)
    for line in process.stdout or ():
        if line.startswith(b'{"url"'):
            started = json.loads(line)
            made += started["temporary"]
            return str(started["url"])
    process.wait()
    log.seek(0)
    said = log.read().decode(errors="replace")[-_LOG_SHOWN:].strip()
    raise ChildProcessError(f"The local service did not start. {said}")


def _stop(process: subprocess.Popen[bytes], folders: list[str]) -> None:
    with process:
        # A line, since a forked child of ours may keep the pipe from closing.
        with suppress(subprocess.TimeoutExpired):
            process.communicate(b"\n", _STOP_SECONDS)
        process.kill()
    # The service removes them itself, unless it was killed.
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
