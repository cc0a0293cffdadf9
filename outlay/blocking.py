"""Run the shared coroutines as plain calls.

Everything that they await is then a blocking call, so they never suspend and need no event loop. That is why
`Client` works as well inside a running one.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from functools import wraps
from inspect import iscoroutinefunction
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from .routes import Routes

P = ParamSpec("P")
T = TypeVar("T")


def blocking(method: Callable[Concatenate[Routes, P], Awaitable[T]]) -> Callable[Concatenate[Any, P], T]:
    @wraps(method)
    def call(client: Any, /, *arguments: P.args, **keywords: P.kwargs) -> T:
        return _finish(method(cast(Routes, _Awaitable(client)), *arguments, **keywords))

    return call


def iterating(
    method: Callable[Concatenate[Routes, P], AsyncIterator[T]],
) -> Callable[Concatenate[Any, P], Iterator[T]]:
    @wraps(method)
    def call(client: Any, /, *arguments: P.args, **keywords: P.kwargs) -> Iterator[T]:
        items = method(cast(Routes, _Awaitable(client)), *arguments, **keywords)
        while True:
            try:
                yield _finish(anext(items))
            except StopAsyncIteration:
                return

    return call


class _Awaitable:
    """A blocking client as `Routes` expects its `self`. Calls go to the client's own methods."""

    def __init__(self, client: object) -> None:
        self._client = client

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._client, name)
        if not iscoroutinefunction(getattr(Routes, name, None)):
            return found

        async def call(*arguments: Any, **keywords: Any) -> Any:
            return found(*arguments, **keywords)

        return call


def _finish(work: Awaitable[T]) -> T:
    try:
        next(work.__await__())
    except StopIteration as end:
        return cast(T, end.value)
    raise RuntimeError("A method of `Routes` awaited something other than its own client.")
