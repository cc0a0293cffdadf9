"""The pages at `/ui`."""

from fastapi import FastAPI


def install(app: FastAPI) -> None:
    """Add the dashboard's routes."""
