"""The web process: HTTP and storage. It never loads Numba."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from outlay import __version__ as __version__
else:

    def __getattr__(name: str) -> str:
        # Only when asked for, since the client's package loads httpx, which would slow `outlay --help`.
        if name != "__version__":
            raise AttributeError(f"module 'app' has no attribute {name!r}")
        from outlay import __version__

        return __version__
