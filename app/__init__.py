"""The web process: HTTP and storage. It never loads Numba."""

__version__ = "0.1.0"
