"""The client whose calls are awaited."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import httpx

from .connection import BLOCK_BYTES
from .replies import Json
from .routes import Routes

if TYPE_CHECKING:
    from typing_extensions import Self

T = TypeVar("T")


class AsyncClient(Routes):
    """`Client` for asyncio. Files and data frames are read and written on threads."""

    http: httpx.AsyncClient

    async def __aenter__(self) -> "Self":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        await self.http.aclose()

    def _open(self, **options: Any) -> httpx.AsyncClient:
        self.http = httpx.AsyncClient(**options)
        return self.http

    async def _send(self, method: str, path: str, **arguments: Any) -> httpx.Response:
        if isinstance(file := arguments.get("content"), Path):
            async with aclosing(_blocks(file)) as blocks:
                arguments["content"] = blocks
                return await self.http.request(method, path, **arguments)
        return await self.http.request(method, path, **arguments)

    async def _receive(self, path: str, params: Json | None, file: Path) -> httpx.Response:
        async with self.http.stream("GET", path, params=params) as response:
            if response.is_success:
                with file.open("wb") as output:
                    async for block in response.aiter_bytes(BLOCK_BYTES):
                        await asyncio.to_thread(output.write, block)
            else:
                await response.aread()
        return response

    async def _pause(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def _compute(self, work: Callable[[], T]) -> T:
        return await asyncio.to_thread(work)


async def _blocks(path: Path) -> AsyncGenerator[bytes, None]:
    with path.open("rb") as file:
        while block := await asyncio.to_thread(file.read, BLOCK_BYTES):
            yield block
