"""The Python client."""

import io
import time
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import httpx

Json = dict[str, Any]


class ServiceError(Exception):
    """The service refused a request."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status
        self.detail = detail


class JobFailedError(Exception):
    """A job ended without a result."""

    def __init__(self, job: Json) -> None:
        super().__init__(job["error"] or f"The job was {job['status']}.")
        self.job = job


class Client:
    def __init__(self, url: str = "http://127.0.0.1:8000", key: str | None = None) -> None:
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        self.http = httpx.Client(base_url=url, headers=headers, timeout=600, trust_env=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.http.close()

    def upload(self, source: Any, kind: str = "customers", name: str | None = None, **options: Any) -> Json:
        """Upload a path, bytes or a Polars data frame."""
        if hasattr(source, "write_csv"):
            buffer = io.BytesIO()
            source.write_csv(buffer)
            source = buffer.getvalue()
        content = source if isinstance(source, bytes) else Path(source).read_bytes()
        return self.post("/panels", content=content, params={"kind": kind, "name": name, **options})

    def fit(self, engine: str, panel: str, options: Json | None = None, name: str | None = None) -> Json:
        """Fit a panel, wait, and give the model."""
        return self._make("/models", {"engine": engine, "panel": panel, "options": options, "name": name})

    def supply(self, engine: str, parameters: Json, name: str | None = None) -> Json:
        """Make a model from known parameters, wait, and give it."""
        return self._make("/models", {"engine": engine, "parameters": parameters, "name": name})

    def solve(self, model: str, settings: Json, name: str | None = None) -> Json:
        """Solve a model, wait, and give the scenario."""
        return self._make("/scenarios", {"model": model, "settings": settings, "name": name})

    def wait(self, job: str, timeout: float | None = None) -> Json:
        """Give the job once it has succeeded, or raise."""
        deadline = time.monotonic() + (timeout or float("inf"))
        while (found := self.get(f"/jobs/{job}", wait=5))["status"] in ("queued", "running"):
            if time.monotonic() > deadline:
                raise TimeoutError(f"Job {job} is still {found['status']}.")
        if found["status"] != "succeeded":
            raise JobFailedError(found)
        return found

    def publish(self, scenario: str, **body: Any) -> Json:
        return self.post(f"/scenarios/{scenario}/publish", json=body)

    def policy(self, customer: str, **query: Any) -> Json:
        return self.get(f"/policy/{quote(customer, safe='')}", **query)

    def decisions(self, scenario: str, format: str = "csv") -> bytes:
        return self.request("GET", f"/scenarios/{scenario}/decisions", params={"format": format}).content

    def table(self, owner: str, name: str, format: str = "csv") -> bytes:
        """One of the tables of a model or scenario."""
        path = f"/{owner.partition('_')[0]}s/{owner}/tables/{name}"
        return self.request("GET", path, params={"format": format}).content

    def get(self, path: str, **query: Any) -> Json:
        body: Json = self.request("GET", path, params=query).json()
        return body

    def post(self, path: str, **arguments: Any) -> Json:
        body: Json = self.request("POST", path, **arguments).json()
        return body

    def request(self, method: str, path: str, params: Json | None = None, **arguments: Any) -> httpx.Response:
        query = {name: value for name, value in (params or {}).items() if value is not None}
        response = self.http.request(method, path, params=query, **arguments)
        if response.is_error:
            is_problem = "json" in response.headers.get("content-type", "")
            raise ServiceError(
                response.status_code, response.json()["detail"] if is_problem else response.text
            )
        return response

    def _make(self, path: str, body: Json) -> Json:
        accepted = self.post(path, json=body)
        self.wait(accepted["job"])
        return self.get(f"{path}/{accepted['id']}")
