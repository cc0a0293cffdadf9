"""The routes under `/ui`."""
