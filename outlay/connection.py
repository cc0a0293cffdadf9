"""What both clients are made from."""

import os
from typing import Any, get_args

import httpx

from . import notebook
from .frames import Library
from .replies import Json

DEFAULT_URL = "http://127.0.0.1:8000"
BLOCK_BYTES = 2**20


class Connection:
    def __init__(
        self,
        url: str | None = None,
        key: str | None = None,
        *,
        retries: int = 4,
        frames: Library | None = None,
        reports: bool | None = None,
        **http: Any,
    ) -> None:
        """`url` and `key` default to `OUTLAY_URL` and `OUTLAY_KEY`; unnamed keywords go to httpx.

        `frames` is the library that tables come in: by default Polars, or else pandas. With `reports`, each
        result is fetched with its report, to show it; by default only in Jupyter.
        """
        if frames not in (None, *get_args(Library)):
            raise ValueError(f"`frames` must be 'polars' or 'pandas', not {frames!r}.")
        self.url = (url or os.environ.get("OUTLAY_URL") or DEFAULT_URL).rstrip("/")
        self.retries, self.frames = retries, frames
        self.reports = notebook.is_running() if reports is None else reports
        defaults: Json = {"timeout": httpx.Timeout(600, connect=10), "trust_env": False}
        opened = self._open(base_url=self.url, **(defaults | http))
        if key := key or os.environ.get("OUTLAY_KEY"):
            opened.headers["Authorization"] = f"Bearer {key.strip()}"

    def __repr__(self) -> str:
        return f"<outlay.{type(self).__name__} of {httpx.URL(self.url).copy_with(userinfo=b'')}>"

    def _open(self, **options: Any) -> httpx.Client | httpx.AsyncClient:
        raise NotImplementedError
