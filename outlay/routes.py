"""A method for each route, written once: `AsyncClient` inherits them, and `Client` runs them blocking."""

import os
import tempfile
import time
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import ExitStack, suppress
from itertools import islice
from pathlib import Path
from typing import Any, cast

import httpx

from . import frames
from .errors import ClientError, JobFailedError
from .notebook import Report, Result
from .paths import Ref, id_of, path_of, segment
from .replies import (
    Collection,
    Format,
    Job,
    Json,
    Model,
    Panel,
    Policies,
    Publication,
    Readout,
    Run,
    Scenario,
    Schedule,
    Watcher,
)
from .sending import Requests, refusal

_IDS_IN_BODIES = ("contacts", "media", "attributes", "scenario", "publication")


class Routes(Requests):
    # Panels

    async def upload(
        self, /, source: Any, kind: str | None = None, name: str | None = None, **options: Any
    ) -> Panel:
        """Upload a path, bytes, or a Polars or pandas frame. `options` are the query of `POST /panels`.

        `kind` is by default `customers`, or that of the panel appended to.
        """
        with ExitStack() as stack:
            if isinstance(source, bytes):
                body: bytes | Path = source
            elif isinstance(source, str | os.PathLike):
                # A pipe has no size, and can be read only once.
                body = path if (path := Path(source)).is_file() else await self._compute(path.read_bytes)
            else:
                body = path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "frame.csv")
                await self._compute(lambda: frames.write(source, path))
            query = {"kind": kind, "name": name, **options}
            headers = {"Content-Length": str(len(body) if isinstance(body, bytes) else body.stat().st_size)}
            return cast(Panel, await self.post("/panels", content=body, params=query, headers=headers))

    async def join(self, /, orders: Ref, name: str, **body: Any) -> Panel:
        """Join uploaded tables into a `customers` panel. Keywords: the rest of `POST /panels/join`."""
        body = {"orders": id_of(orders), "name": name, **_with_ids(body)}
        return cast(Panel, await self.post("/panels/join", json=body))

    async def rows(self, panel: Ref, format: Format | None = None) -> Any:
        """The panel as it was understood: a data frame, or bytes in a `format`."""
        return await _table(self, f"{path_of(panel, 'panels')}/rows", format, {})

    # Models and scenarios

    async def engines(self) -> list[Json]:
        """Each engine's name, its question and its kind of panel."""
        return cast(list[Json], await self.get("/engines"))

    async def fit(
        self,
        /,
        engine: str,
        panel: Ref,
        options: Json | None = None,
        name: str | None = None,
        *,
        watch: Watcher | None = None,
        **body: Any,
    ) -> Model:
        """Fit a panel, wait, and give the model. A further keyword is `time_limit`."""
        body = {"engine": engine, "panel": id_of(panel), "options": options, "name": name, **body}
        return cast(Model, await _make(self, "models", body, watch))

    async def supply(
        self, engine: str, parameters: Json, name: str | None = None, *, watch: Watcher | None = None
    ) -> Model:
        """Make a model from known parameters, wait, and give it."""
        body = {"engine": engine, "parameters": parameters, "name": name}
        return cast(Model, await _make(self, "models", body, watch))

    async def suggested_settings(self, model: Ref) -> Json:
        """Settings to start from, with the model's own brands, firms or plans filled in."""
        return await self.get(f"{path_of(model, 'models')}/suggested-settings")

    async def solve(
        self,
        /,
        model: Ref,
        settings: Json | None = None,
        name: str | None = None,
        *,
        watch: Watcher | None = None,
        **body: Any,
    ) -> Scenario:
        """Solve a model, by default with its suggested settings, wait, and give the scenario."""
        settings = await self.suggested_settings(model) if settings is None else settings
        body = {"model": id_of(model), "settings": settings, "name": name, **body}
        return cast(Scenario, await _make(self, "scenarios", body, watch))

    async def decisions(self, /, scenario: Ref, format: Format | None = None, **query: Any) -> Any:
        """Every decision: a data frame, or bytes in a `format`. Keywords: `customer` and `market`."""
        return await _table(self, f"{path_of(scenario)}/decisions", format, query)

    async def save_decisions(self, /, scenario: Ref, file: str | Path, **query: Any) -> Path:
        """Stream the decisions to a file: Parquet or JSON Lines if its name ends so, else CSV."""
        path = f"{path_of(scenario, 'scenarios')}/decisions"
        return await self.download(path, file, **_format_of(file) | query)

    async def table(self, /, owner: Ref, name: str, format: Format | None = None, **query: Any) -> Any:
        """One of the `tables` of a model or scenario: a data frame, or bytes in a `format`."""
        return await _table(self, f"{path_of(owner)}/tables/{segment(name)}", format, query)

    async def headline(self, owner: Ref) -> Json:
        """A model's, scenario's or read-out's finding, main figures and checks, in words."""
        return await self.get(f"{path_of(owner)}/headline")

    async def report(self, owner: Ref) -> str:
        """A model's, scenario's or read-out's report as HTML, which Jupyter shows."""
        return Report((await self.request("GET", f"{path_of(owner)}/report")).text)

    async def save_report(self, owner: Ref, file: str | Path) -> Path:
        """Save a model's, scenario's or read-out's report, which is one self-contained HTML file."""
        return await self.download(f"{path_of(owner)}/report", file)

    # Jobs

    async def wait(self, job: Ref, timeout: float | None = None, *, watch: Watcher | None = None) -> Job:
        """Give the job once it has succeeded, or raise. `watch` is shown it a few times a second."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while True:
            hold = min(0.3 if watch else 5, max(deadline - time.monotonic(), 0))
            found = cast(Job, await self.get(path_of(job, "jobs"), wait=round(hold, 3)))
            if watch:
                watch(found)
            if found["status"] == "succeeded":
                return found
            if found["status"] not in ("queued", "running"):
                raise JobFailedError(found)
            if time.monotonic() >= deadline:
                raise TimeoutError(f"Job {id_of(job)} is still {found['status']}.")

    async def cancel(self, job: Ref) -> Job:
        return cast(Job, await self.post(f"{path_of(job, 'jobs')}/cancel"))

    # What is live

    async def publish(self, /, scenario: Ref, **body: Any) -> Publication:
        """Make a scenario live. Keywords: `market`, `force`, `holdout`, `explore` and the rest."""
        return cast(Publication, await self.post(f"{path_of(scenario, 'scenarios')}/publish", json=body))

    async def withdraw(self, publication: Ref) -> Publication:
        """Leave nothing live for the publication's market and engine."""
        return cast(Publication, await self.post(f"{path_of(publication, 'publications')}/withdraw"))

    async def policy(self, /, customer: str, **query: Any) -> Json:
        """What to do for one customer. Keywords: `market`, `state`, `segment` and `scenario`."""
        return await self.get(f"/policy/{segment(customer)}", **_with_ids(query))

    async def policies(
        self, /, customers: Iterable[str | Json], batch: int = 10_000, **body: Any
    ) -> Policies:
        """Any number of ids, or of `{customer, state}`, asked in batches. Keywords: `market`, `scenario`."""
        asked = (one if isinstance(one, dict) else {"customer": str(one)} for one in customers)
        found: Policies = {"policies": [], "unknown": []}
        while some := list(islice(asked, batch)):
            reply = await self.post("/policy", json={"customers": some, **_with_ids(body)})
            found["policies"] += reply["policies"]
            found["unknown"] += reply["unknown"]
        return found

    # Experiments

    async def suggested_shares(self, scenario: Ref) -> Json:
        """A `holdout` and an `explore` to publish with, what each could detect, and by when."""
        return await self.get(f"{path_of(scenario, 'scenarios')}/suggested-shares")

    async def assignments(
        self, /, market: str = "default", format: Format | None = None, **query: Any
    ) -> Any:
        """Who was told what: a data frame, or bytes in a `format`.

        Keywords: `period`, `customer`, `publication`, `engine` and `stopgaps`.
        """
        return await _table(self, f"/markets/{segment(market)}/assignments", format, _with_ids(query))

    async def save_assignments(self, /, market: str, file: str | Path, **query: Any) -> Path:
        """Stream them to a file, in the format that its name asks for."""
        path = f"/markets/{segment(market)}/assignments"
        return await self.download(path, file, **_format_of(file) | _with_ids(query))

    async def readout(self, /, panel: Ref, *, watch: Watcher | None = None, **body: Any) -> Readout:
        """Measure a `market`, or a test with `arm`, `control` and `start`; wait, and give the read-out."""
        return cast(Readout, await _make(self, "readouts", {"panel": id_of(panel), **_with_ids(body)}, watch))

    # Schedules

    async def schedule(self, /, scenario: Ref, cron: str, **body: Any) -> Schedule:
        """Refit, solve and publish at set times. Keywords: `timezone`, `publish`, `market`, `tolerance`."""
        body = {"scenario": id_of(scenario), "cron": cron, **body}
        return cast(Schedule, await self.post("/schedules", json=body))

    async def run(self, schedule: Ref, *, watch: Watcher | None = None) -> Run:
        """Run a schedule now, wait, and give the run."""
        accepted = await self.post(f"{path_of(schedule, 'schedules')}/run")
        await self.wait(accepted["job"], watch=watch)
        return next(one for one in await self.runs(schedule) if one["id"] == accepted["id"])

    async def runs(self, /, schedule: Ref, **filters: Any) -> list[Run]:
        """A schedule's runs, newest first."""
        path = f"{path_of(schedule, 'schedules')}/runs"
        return [cast(Run, one) async for one in _paged(self, path, filters)]

    async def pause(self, schedule: Ref) -> Schedule:
        return cast(Schedule, await self.post(f"{path_of(schedule, 'schedules')}/pause"))

    async def resume(self, schedule: Ref) -> Schedule:
        return cast(Schedule, await self.post(f"{path_of(schedule, 'schedules')}/resume"))

    # Anything stored

    def items(self, /, collection: Collection, **filters: Any) -> AsyncIterator[Json]:
        """Everything that matches, newest first, fetched a page at a time."""
        return _paged(self, f"/{collection}", filters)

    async def read(self, resource: Ref) -> Json:
        """Whatever has this id."""
        return await self._showable(await self.get(path_of(resource)))

    async def delete(self, resource: Ref) -> None:
        await self.request("DELETE", path_of(resource))

    # Operating the service

    async def erase(self, customer: str, *, watch: Watcher | None = None) -> Json:
        """Remove a customer from everything stored, wait, and give the record of it."""
        return await _make(self, "erasures", {"customer": customer}, watch)

    async def prune(self, older_than_days: float) -> Json:
        """Delete old results that nothing uses, and give their counts."""
        return await self.post("/prune", json={"older_than_days": older_than_days})

    async def resend(self, webhook: Ref) -> Json:
        """Queue a webhook's delivery again."""
        return await self.post(f"{path_of(webhook, 'webhooks')}/resend")

    async def alive(self) -> bool:
        """Whether the process answers, asked once."""
        return await _answers(self, "/healthz", None)

    async def ready(self, need: str | None = None) -> bool:
        """Whether it can serve and run jobs, asked once. With `need="reads"`, whether it can serve."""
        return await _answers(self, "/readyz", {"need": need} if need else None)

    async def metrics(self) -> str:
        """In Prometheus' text format."""
        return (await self.request("GET", "/metrics")).text

    async def _showable(self, reply: Json) -> Json:
        """A finished result as one that a notebook can show; any other reply as it is."""
        if not (reply.get("result") and "checks" in reply):
            return reply
        result = Result(reply)
        if self.reports:
            # Now, since a notebook shows a value only after its cell, and any `with` in it, has ended.
            with suppress(ClientError):
                result.report = Report(await self.report(result))
        return result


async def _make(client: Routes, collection: str, body: Json, watch: Watcher | None) -> Json:
    accepted = await client.post(f"/{collection}", json=body)
    await client.wait(accepted["job"], watch=watch)
    return await client._showable(await client.get(path_of(accepted, collection)))


async def _table(client: Routes, path: str, format: Format | None, query: Json) -> Any:
    if format:
        return (await client.request("GET", path, params={"format": format, **query})).content
    library, suited = frames.choose(client.frames)
    content = await _table(client, path, suited, query)
    return await client._compute(lambda: frames.read(content, library, suited))


async def _paged(client: Routes, path: str, filters: Json) -> AsyncIterator[Json]:
    while True:
        page = await client.get(path, **filters)
        for item in page["items"]:
            yield item
        if not page["next"]:
            return
        filters = {**filters, "cursor": page["next"]}


async def _answers(client: Routes, path: str, query: Json | None) -> bool:
    try:
        response = await client._send("GET", path, params=query)
    except httpx.TransportError:
        return False
    if response.is_client_error:
        raise refusal(response)
    return response.is_success


def _with_ids(fields: Json) -> Json:
    return fields | {
        name: id_of(fields[name]) for name in _IDS_IN_BODIES if isinstance(fields.get(name), Mapping)
    }


def _format_of(file: str | Path) -> Json:
    formats = {".parquet": "parquet", ".jsonl": "jsonl", ".ndjson": "jsonl"}
    return {"format": formats.get(Path(file).suffix.lower(), "csv")}
