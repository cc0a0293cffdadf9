"""One command's dealings with a service, and the exit code for each way that they can end."""

import re
import signal
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import typer

from app.cli import display
from app.cli.options import Json

if TYPE_CHECKING:
    from outlay import Client, Job, Watcher

QUEUED_PATIENCE_SECONDS = 10


class Exit(IntEnum):
    LOCAL_FAULT = 1
    REFUSED = 3
    JOB_FAILED = 4
    CHECK_FAILED = 5
    UNREACHABLE = 6


@dataclass(frozen=True)
class Session:
    client: "Client"
    as_json: bool
    quiet: bool

    @property
    def for_people(self) -> bool:
        return not (self.as_json or self.quiet)

    def answer(self, body: Mapping[str, Any], describe: Callable[[], None]) -> None:
        """Print the command's result in the form that was asked for."""
        if self.as_json:
            display.print_json(body)
        elif self.quiet:
            typer.echo(body["id"])
        else:
            describe()

    @contextmanager
    def step(self, name: str) -> Iterator["Watcher"]:
        """Show progress. Ctrl-C cancels the job that is being watched."""
        import httpx

        watched: set[str] = set()
        with self._progress(name, silent=not self.for_people) as show:

            def watch(job: "Job") -> None:
                watched.add(job["id"])
                show(job)

            try:
                yield watch
            except KeyboardInterrupt:
                for job in watched:
                    with suppress(httpx.HTTPError):
                        self.client.http.post(f"/jobs/{job}/cancel", timeout=2)
                raise

    def follow(self, job: str) -> "Job":
        """Wait for a job that something else began: Ctrl-C leaves it running."""
        with self._progress("Waiting", silent=True) as show:
            return self.client.wait(job, watch=show)

    @contextmanager
    def _progress(self, name: str, *, silent: bool) -> Iterator["Watcher"]:
        """Says, once, why a job stays in the queue if the service cannot run any."""
        import httpx

        ask_at = time.monotonic() + QUEUED_PATIENCE_SECONDS

        def watch(job: "Job") -> None:
            nonlocal ask_at
            show(job)
            if self.as_json or job["status"] != "queued" or time.monotonic() < ask_at:
                return
            ask_at = time.monotonic() + QUEUED_PATIENCE_SECONDS
            with suppress(httpx.HTTPError, ValueError, KeyError):
                if (reply := self.client.http.get("/readyz")).is_server_error:
                    display.say(f"Still waiting. {reply.json()['detail']}", "yellow", stderr=True)
                    ask_at = float("inf")

        with display.progress(name, silent=silent) as show:
            yield watch

    def find(self, reference: str, *nouns: str) -> Json:
        """What has this id, or else the newest that has this name."""
        from outlay import ServiceError

        if reference.partition("_")[0] in nouns:
            with suppress(ServiceError):
                return self.client.read(reference)
        for noun in nouns:
            if named := self.client.get(f"/{noun}s", name=reference, limit=1)["items"]:
                return self.client.read(named[0]["id"])
        raise ServiceError(404, f"There is no {' or '.join(nouns)} with the id or name {reference!r}.")

    def engine(self, *, name: str | None = None, kind: str | None = None) -> Json:
        every = self.client.engines()
        for engine in every:
            if name == engine["name"] or kind == engine["kind"]:
                return engine
        known = ", ".join(engine["name"] for engine in every)
        raise typer.BadParameter(f"There is no engine {name or kind!r}. Choose from: {known}.")

    def upload(self, file: Path, kind: str | None, name: str | None, query: Json) -> Json:
        from outlay import ServiceError

        try:
            with self.step("Reading the file"):
                return dict(self.client.upload(file, kind, name or file.stem, **query))
        except ServiceError as error:
            # The service names its query parameters, as in `decimal=comma`, and not our options.
            if re.search(r"\w=", error.detail):
                error.detail += "\nGive such a parameter as --read NAME=VALUE."
            if "column=" in error.detail:
                error.detail += (
                    " If the file is for another engine, say so with --engine, or --kind on upload."
                )
            raise


def has_failed(checked: Mapping[str, Any]) -> bool:
    return any(check["status"] == "fail" for check in checked["checks"])


@contextmanager
def session(url: str | None, key: str | None, as_json: bool, quiet: bool = False) -> Iterator[Session]:
    """With no `url`, a temporary service lasts as long as the session."""
    import httpx

    from outlay import Client, JobFailedError, ServiceError, UnreachableError, local

    def fail(code: Exit, message: str, **details: Any) -> NoReturn:
        if as_json:
            display.print_json({"error": message, **details}, stderr=True)
        else:
            display.say(f"Error: {message}", "red", stderr=True)
        raise typer.Exit(code)

    if key and not (key.strip().isascii() and key.strip().isprintable()):
        raise typer.BadParameter("The key holds characters that no key has. Copy it again.")
    if url and not url.startswith(("http://", "https://")):
        raise typer.BadParameter(f"The address {url!r} must begin with http:// or https://.")
    try:
        with ExitStack() as stack:
            if url:
                client = Client(url, key, reports=False)
            else:
                stack.enter_context(_exiting_on_sigterm())
                with display.progress("Starting a temporary service", silent=as_json or quiet):
                    client = local(warm_up=False, reports=False)
            yield Session(stack.enter_context(client), as_json, quiet)
    except ServiceError as error:
        code = Exit.UNREACHABLE if error.status >= 500 or error.status == 429 else Exit.REFUSED
        hint = " Give it with --key or OUTLAY_KEY." if error.status == 401 else ""
        fail(code, error.detail + hint, status=error.status, errors=error.errors)
    except JobFailedError as error:
        fail(Exit.JOB_FAILED, str(error), job=error.job)
    except UnreachableError as error:
        fail(Exit.UNREACHABLE, f"{error}. Start it with `outlay serve`, or give its address with --url.")
    except httpx.InvalidURL as error:
        raise typer.BadParameter(f"The address {url!r} cannot be used: {error}") from None
    except BrokenPipeError:
        raise
    except OSError as error:
        fail(Exit.LOCAL_FAULT, str(error))


@contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """By default SIGTERM skips every `finally`, and temporary files would stay."""
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
