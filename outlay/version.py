"""The one place that states the release. Both distributions read it when they are built."""

__version__ = "0.2.0"
